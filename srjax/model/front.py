"""The front of accuracy against size, shown as a table."""

import html
from collections.abc import Callable
from typing import Any, Self

from srjax.model.model import Model
from srjax.model.text import WIDTH
from srjax.pickles import Pickled, State


class Front(Pickled, list[Model]):
    """A list of models that shows as a table of index, size, RMSE and equation."""

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        return Front(item) if isinstance(index, slice) else item

    def _pickled(self) -> State:
        return {"models": list(self)}

    @classmethod
    def _unpickled(cls, state: State) -> Self:
        return cls(state["models"])

    def _rows(self) -> list[tuple[str, str, str, str]]:
        return [
            (
                str(index),
                str(model.size),
                "-" if model.rmse is None else ", ".join(f"{each:.4g}" for each in model.rmse),
                model._text(WIDTH - 20),
            )
            for index, model in enumerate(self)
        ]

    def __repr__(self) -> str:
        rows = [("", "size", "RMSE", "equation"), *self._rows()]
        widths = [max(len(row[column]) for row in rows) for column in range(3)]
        lines = []
        for *cells, equation in rows:
            start = "".join(f"{cell:>{width}}  " for cell, width in zip(cells, widths, strict=True))
            lines.append(start + equation.replace("\n", "\n" + " " * len(start)))
        return "\n".join(lines)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        # Notebooks typeset nothing inside <pre>, so a name with dollar signs stays a name.
        body = "".join(
            f"<tr><th>{index}</th><td>{size}</td><td>{rmse}</td>"
            f'<td style="text-align: left"><pre style="margin: 0">{html.escape(equation)}</pre></td></tr>'
            for index, size, rmse, equation in self._rows()
        )
        head = '<tr><th></th><th>size</th><th>RMSE</th><th style="text-align: left">equation</th></tr>'
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def front_around(chosen: Model, models: list[Model], error: Callable[[Model], float]) -> Front:
    # A model that dominates the chosen one does so on the training rows only: the criterion rejected it.
    rivals = [model for model in models if model.size > chosen.size or error(model) > error(chosen)]
    front = Front()
    for model in sorted([chosen, *rivals], key=lambda model: (model.size, error(model))):
        if not front or error(model) < error(front[-1]):
            front.append(model)
    return front
