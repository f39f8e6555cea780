"""A model's errors on samples, as a table, as JSON and as pictures."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from srjax.cli.results import Job
from srjax.cli.roles import Roles
from srjax.cli.samples import Samples, affordable_window, held_out_part, joined, recordings
from srjax.cli.tables import DataFile
from srjax.files import require_writable
from srjax.model.text import format_table, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from srjax.dynamics.validation.report import Validation

_HEADINGS = {"prediction": "RMSE", "one_step": "one-step RMSE", "free_run": "free-run RMSE"}
_POINTS_DRAWN = 5000


@dataclass(frozen=True)
class Score:
    subject: str  # "held-out", "test" or "training"
    names: Sequence[str]
    measured: np.ndarray
    predicted: dict[str, np.ndarray]  # by the keys of _HEADINGS
    validation: "Validation | None" = None

    def errors(self) -> dict[str, dict[str, dict[str, float]]]:
        """For each kind of prediction and each output, the RMSE and the fit in percent."""
        errors, present = {}, ~np.isnan(self.measured)
        with np.errstate(all="ignore"):
            for kind, predicted in self.predicted.items():
                rmse = np.sqrt(np.mean(np.square(predicted - self.measured), axis=0, where=present))
                fit = np.where(rmse == 0, 100, 100 * (1 - rmse / self.measured.std(axis=0, where=present)))
                pairs = zip(self.names, rmse.tolist(), fit.tolist(), strict=True)
                errors[kind] = {name: {"rmse": error, "fit": share} for name, error, share in pairs}
        return errors

    def as_json(self) -> dict[str, Any]:
        return {"scored_on": self.subject, "scored_rows": len(self.measured), "errors": self.errors()}

    def __str__(self) -> str:
        errors = self.errors()
        rows = [["", *(cell for kind in errors for cell in (_HEADINGS[kind], "fit"))]]
        for name in self.names:
            rows.append(
                [printable(name), *(cell for each in errors.values() for cell in _cells(**each[name]))]
            )
        return f"Error on {len(self.measured):,} {self.subject} rows:\n{format_table(rows)}"

    def figures(self) -> dict[str, "Figure"]:
        if self.validation is not None:
            return {
                "simulation": self.validation.plot_simulation(),
                "residuals": self.validation.plot_residuals(),
            }
        return {"prediction": self._plot_predictions()}

    def _plot_predictions(self) -> "Figure":
        from matplotlib.figure import Figure

        [predicted] = self.predicted.values()
        shown = slice(None, None, len(predicted) // _POINTS_DRAWN + 1)
        figure = Figure(figsize=(9, 3.2 * len(self.names)), layout="constrained")
        for index, (left, right) in enumerate(figure.subplots(len(self.names), 2, squeeze=False)):
            measured, modelled = self.measured[shown, index], predicted[shown, index]
            label = printable(self.names[index]).replace("$", r"\$")
            left.plot(measured, modelled, ".")
            left.axline((measured[0], measured[0]), slope=1, color="0.6", linewidth=0.8)
            left.set(xlabel=f"measured {label}", ylabel="predicted")
            right.plot(modelled, measured - modelled, ".")
            right.axhline(0, color="0.6", linewidth=0.8)
            right.set(xlabel=f"predicted {label}", ylabel="residual")
        return figure


def score(model: Any, roles: Roles, samples: Sequence[Samples], subject: str) -> Score:
    """Held-out `samples` of a recording are those of `held_out_samples`."""
    inputs = joined(samples, "inputs")
    measured = joined(samples, "outputs").to_numpy()
    if roles.kind == "model":
        return Score(
            subject, roles.outputs, measured, {"prediction": model.predict(inputs).reshape(measured.shape)}
        )
    if samples[0].states is not None:
        predicted = model.predict(joined(samples, "states"), inputs if roles.inputs else None)
        return Score(subject, roles.outputs, measured, {"one_step": predicted})
    window = _checked_window(model, samples, subject) if roles.hidden else None
    report = model.validate(**recordings(samples), window=window)
    predictions = {"one_step": report.one_step.predicted, "free_run": report.free_run.predicted}
    return Score(subject, roles.outputs, report.measured, predictions, report)


def held_out_samples(model: Any, roles: Roles, samples: Sequence[Samples]) -> list[Samples]:
    if roles.kind == "model" or samples[0].states is not None:
        return held_out_part(samples, 0)
    window = affordable_window(samples, model.window_, held_out=True) if roles.hidden else model.window_
    return held_out_part(samples, window)


def _checked_window(model: Any, samples: Sequence[Samples], subject: str) -> int:
    window = affordable_window(samples, model.window_, held_out=subject == "held-out")
    if window < model.window_:
        warnings.warn(
            f"The {subject} rows are few, so the hidden states are estimated from {window} row(s) and not "
            f"from {model.window_}. The errors may be larger than on a longer recording.",
            stacklevel=2,
        )
    if short := sum(rows <= window for each in samples for _, rows in each.stretches):
        warnings.warn(
            f"{short} {subject} recording(s) are not scored: they end within the {window} row(s) that the "
            "hidden states are estimated from.",
            stacklevel=2,
        )
    return window


def check_plots(
    folder: str, model_path: str, force: bool, roles: Roles, table: DataFile, *, with_front: bool
) -> None:
    """Refuse, before the work is done, a place where `save_figures` would fail."""
    home = _plot_folder(folder, model_path).absolute()
    existing = next(each for each in (home, *home.parents) if each.exists())
    if not existing.is_dir():
        raise ValueError(f"--plot takes a folder, but {os.path.relpath(existing)} is a file.")
    require_writable(existing / f"{Path(model_path).stem}-front.png", "Name another folder with --plot.")
    names = (
        ["prediction"] if roles.kind == "model" or table.holds_transitions else ["simulation", "residuals"]
    )
    for name in names + ["front"] * with_front if home.is_dir() else ():
        _picturing(model_path, force).check(_plot_path(folder, model_path, name))


def save_figures(figures: dict[str, "Figure"], folder: str, model_path: str) -> list[str]:
    import matplotlib.pyplot as plt

    _plot_folder(folder, model_path).mkdir(parents=True, exist_ok=True)
    paths = []
    for name, figure in figures.items():
        paths.append(_plot_path(folder, model_path, name))
        figure.savefig(picture := io.BytesIO(), format="png", dpi=120)
        plt.close(figure)
        _picturing(model_path).write(paths[-1], picture.getvalue())
    print(f"Wrote {', '.join(paths)}.", file=sys.stderr)
    return paths


def _picturing(model_path: str, force: bool = False) -> Job:
    """The pictures of a model may be drawn again, by either command and on any data."""
    return Job(["plot"], [model_path], force)


def _plot_path(folder: str, model_path: str, name: str) -> str:
    return str(_plot_folder(folder, model_path) / f"{Path(model_path).stem}-{name}.png")


def _plot_folder(folder: str, model_path: str) -> Path:
    return (Path(folder) if folder else Path(model_path).parent).expanduser()


def _cells(rmse: float, fit: float) -> tuple[str, str]:
    if not np.isfinite(rmse):
        return "not finite", "-"
    return f"{rmse:.4g}", f"{fit:.2f}%" if fit > -1e4 else "-"
