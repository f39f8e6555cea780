"""Reading any saved model back."""

import math
import os
from collections.abc import Iterable
from typing import Any

from srjax.dynamics.diagnoses.wrapping import TURNS, Turns
from srjax.dynamics.hidden.storage import decode_observer
from srjax.dynamics.narx import NARX
from srjax.dynamics.ode import ODE
from srjax.dynamics.one_step import predictor_of
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Dataset
from srjax.dynamics.recordings.signals import require_count, require_distinct
from srjax.dynamics.state_space import StateSpace
from srjax.expressions.operators import Operator
from srjax.model.labels import decode_labels
from srjax.model.loading import read_document
from srjax.model.model import Model

_LONGEST_WINDOW = 1_000_000


def load_model(path: str | os.PathLike[str], operators: Iterable[str | Operator] = ()) -> Any:
    """A `Model`, `StateSpace`, `NARX` or `ODE`. `operators` supplies any custom ones."""
    kind, model, details = read_document(path, operators)
    if kind == "model":
        return model
    if kind not in (StateSpace._kind, NARX._kind, ODE._kind):
        raise ValueError(
            f"{path} holds a model of the unknown kind {kind[:40]!r}. A later srjax may read it."
        )
    try:
        return _restore(kind, model, details)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error!s:.300}") from error


def _restore(kind: str, model: Model, details: dict[str, Any]) -> StateSpace | NARX | ODE:
    inputs = details.get("inputs")
    if not (isinstance(inputs, list) and all(isinstance(name, str) for name in inputs)):
        raise ValueError("its inputs are not a list of names.")
    observer, measured = None, len(model.output_names)
    if "hidden" in details:
        if kind == NARX._kind:
            raise ValueError("a NARX model has no hidden states.")
        observer = decode_observer(details["hidden"], measured, kind == ODE._kind)
        measured = len(observer.noise)
    outputs = decode_labels(model.output_names[:measured], details.get("output_labels"))
    hidden = model.output_names[measured:]
    data = Dataset(
        [], outputs, decode_labels(inputs, details.get("input_labels")), turns=_turns(details, measured)
    )
    columns = data.output_names + hidden + data.input_names
    require_distinct(columns)
    lags = Lags.of_state_space(len(model.output_names), len(inputs))
    restored: StateSpace | NARX | ODE
    if kind == ODE._kind:
        hold, step = details.get("input_hold"), details.get("max_step")
        if hold not in ("zero", "linear") or not (isinstance(step, float) and 0 < step < math.inf):
            raise ValueError("its input_hold or max_step is missing or not valid.")
        restored = ODE(input_hold=hold, hidden=list(hidden) or 0)
        restored.input_hold_, restored.max_step_ = hold, step
        restored._is_stiff = details.get("stiff") is True
        columns += (details["time"],) if "time" in details else ()
        restored._unix_in_seconds = details.get("unix_in_seconds") is True
    else:
        factor, period = require_count(details.get("decimate"), "decimate"), details.get("period")
        if period is not None and not (type(period) in (int, float) and 0 < period < 1e300):
            raise ValueError("its period is not a positive number.")
        if kind == NARX._kind:
            lags = Lags(
                _lags(details, "output_lags", len(data.output_names), 1),
                _lags(details, "input_lags", len(inputs), 0),
            )
            restored = NARX(lags.outputs, lags.inputs or None, decimate=factor)
            columns = lags.names(columns)
        else:
            restored = StateSpace(decimate=factor, hidden=list(hidden) or 0)
        if lags.depth * factor > _LONGEST_WINDOW:
            raise ValueError(f"its lags reach back more than {_LONGEST_WINDOW:,} samples.")
        restored._factor, restored._period = factor, period and float(period)
    if columns != model.input_names:
        raise ValueError("its equations do not read the signals that it lists.")
    restored._adopt(data, None, lags, predictor_of(model._diagnosed(())), observer=observer)
    restored._diagnoses = model.diagnoses
    return restored


def _turns(details: dict[str, Any], count: int) -> Turns:
    turns = details.get("turns", [None] * count)
    if not (
        isinstance(turns, list) and len(turns) == count and all(each in (None, *TURNS) for each in turns)
    ):
        raise ValueError("its turns are not 2π, 360 or null for each output.")
    return tuple(turns)


def _lags(details: dict[str, Any], key: str, count: int, least: int) -> tuple[tuple[int, ...], ...]:
    lists = details.get(key)
    if not (
        isinstance(lists, list) and len(lists) == count and all(isinstance(each, list) for each in lists)
    ):
        raise ValueError(f"its {key} are not one list for each signal.")
    return tuple(tuple(require_count(lag, f"each of its {key}", least) for lag in each) for each in lists)
