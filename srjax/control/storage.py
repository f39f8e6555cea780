"""Policy files: versioned JSON, replaced atomically. docs/file-formats.md describes them."""

import dataclasses
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from srjax.control.arguments import action_table
from srjax.control.arithmetic import Arithmetic, function_of
from srjax.control.convergence import Convergence
from srjax.control.grid import Grid, make_grid
from srjax.expressions.operators import Operator
from srjax.files import File, write_atomically
from srjax.model.encoding import MissingOperatorError, encode_model
from srjax.model.model import Model
from srjax.model.storage import POLICY_FORMAT

VERSION = 2


class Saved(NamedTuple):
    grid: Grid
    actions: Float[np.ndarray, "choices inputs"]
    discount: float
    values: Float[np.ndarray, "*grid"]
    choices: Int[np.ndarray, " nodes"]  # rows of `actions`, or -1 where none is usable
    convergence: Convergence
    model: Model | None
    functions: tuple[Arithmetic, Arithmetic] | None  # the step and the reward

    def step_and_reward(self) -> tuple[Any, Any]:
        if self.functions is None:
            return None, None
        states, inputs = len(self.grid.axes), self.actions.shape[1]
        return function_of(self.functions[0], states + inputs), function_of(
            self.functions[1], 2 * states + inputs
        )


def write_policy(path: File, saved: Saved) -> None:
    document = {
        "format": POLICY_FORMAT,
        "version": VERSION,
        "grid": [axis.tolist() for axis in saved.grid.axes],
        "periodic": list(saved.grid.periodic),
        "actions": saved.actions.tolist(),
        "discount": saved.discount,
        "convergence": dataclasses.asdict(saved.convergence),
        "model": saved.model and encode_model(saved.model),
        "step": saved.functions and saved.functions[0]._asdict(),
        "reward": saved.functions and saved.functions[1]._asdict(),
        "values": saved.values.ravel().tolist(),
        "choices": saved.choices.tolist(),
    }
    fields = (f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    write_atomically(path, ("{\n" + ",\n".join(fields) + "\n}\n").encode())


def read_policy(path: File, operators: Iterable[str | Operator] = ()) -> Saved:
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is cut short, damaged or no policy file: copy or save it again") from error
    if not isinstance(document, dict) or document.get("format") != POLICY_FORMAT:
        raise ValueError(
            f'{path} is not a policy file: it lacks "format": "{POLICY_FORMAT}". Models open with srjax.load'
        )
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{path} is in a later format (version {version}) than this srjax reads (version {VERSION}): "
            "upgrade srjax"
        )
    try:
        return _decoded(document, operators)
    except MissingOperatorError:
        raise
    except (ValueError, TypeError, KeyError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else f"{error!s:.200}"
        raise ValueError(f"{path} is damaged: {cause}") from error


def _decoded(document: dict[str, Any], operators: Iterable[str | Operator]) -> Saved:
    grid, actions = make_grid(document["grid"], document["periodic"]), action_table(document["actions"])
    values, choices = np.array(document["values"], float), np.array(document["choices"])
    if document["version"] not in (1, VERSION) or not 0 <= document["discount"] < 1:
        raise ValueError("its version or discount is not valid")
    if values.shape != (grid.size,) or not np.isfinite(values).all():
        raise ValueError("its values are not one finite number for each node")
    if (
        choices.shape != values.shape
        or choices.dtype.kind != "i"
        or choices.min() < -1
        or choices.max() >= len(actions)
    ):
        raise ValueError("its choices are not one row of its actions for each node")
    model = None
    if document["model"] is not None:
        model = Model._of_document(document["model"], operators)
        if len(model.input_names) != len(grid.axes) or len(model.equations) != 1:
            raise ValueError("its model is not one equation in the grid's states")
    report = Convergence(**document["convergence"])
    if not all(isinstance(each, int | float) for each in vars(report).values()):
        raise ValueError("its convergence holds something other than numbers")
    functions = None
    if document.get("step") is not None:
        functions = Arithmetic(**document["step"]), Arithmetic(**document["reward"])
        if [len(each.results) for each in functions] != [len(grid.axes), 1]:
            raise ValueError("its step does not give a state, or its reward not one number")
    saved = Saved(
        grid, actions, document["discount"], values.reshape(grid.shape), choices, report, model, functions
    )
    saved.step_and_reward()  # which checks them
    return saved
