"""The migration of release 0.2.0's pickles, which hold each estimator's attributes as they were then.

They name private classes by their modules. tests/fixtures/pickles-0.2.0.zip has them all, so a class that
goes with its module needs that in `pickles._GONE`, which gives it a stand-in.
"""

import re
from typing import Any

import numpy as np

from srjax.dynamics.base import DynamicModel
from srjax.dynamics.one_step import with_bases
from srjax.dynamics.recordings.holds import without_time
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.restoring import without_unused_lags
from srjax.dynamics.storage import OF_A_RUN
from srjax.model.diagnosis import encode_diagnoses
from srjax.model.encoding import custom_operators
from srjax.model.labels import encode_labels
from srjax.model.model import Model
from srjax.model.storage import document_text
from srjax.pickles import State, is_public


def state_of(estimator: Any, old: State) -> State:
    """As version 1 of the format has it. `estimator` is a blank one of the right class."""
    state: State = {"attributes": {name: value for name, value in old.items() if is_public(name)}}
    if isinstance(estimator, DynamicModel):
        return _dynamic(estimator._kind, old, state["attributes"]) if "_predictor" in old else state
    if "_results" in old:
        state |= {name: vars(old["_results"])[name] for name in ("runs", "fronts", "front")}
    if "_target_shape" in old:
        state |= {key: old.get(f"_{key}", ()) for key in ("target_shape", "target_names", "input_names")}
    return state


def _dynamic(kind: str, old: State, attributes: State) -> State:
    """A run's model was kept as the search had left it, and was only named when first used."""
    state: State = {"attributes": {name: value for name, value in attributes.items() if name not in OF_A_RUN}}
    if old["model_"] is None:
        predictor = old["_predictor"]
        run = {"details": _details(kind, old), "estimator": predictor.estimator, "bases": predictor.bases}
        return state | {"best": run, "runs": [run]}
    best = _run(kind, old, old["model_"], old["_outcome"])
    if old.get("_outcomes") is not None:
        models = [(each.model, each) for each in old["_outcomes"].runs]
    elif old.get("_layout") is not None:
        models = [(with_bases(each, *old["_layout"]), None) for each in old["regressor_"].runs_]
    else:
        return state | {"best": best, "runs": [best]}
    return state | {
        "best": best,
        "runs": [_run(kind, old, _named(old, model), each) for model, each in models],
    }


def _named(old: State, model: Model) -> Model:
    return old["_recast"].restored(model) if old.get("_recast") else model


def _run(kind: str, old: State, model: Model, outcome: Any) -> State:
    details = _details(kind, old)
    if model != old["model_"]:
        kept = (each for each in old.get("_diagnoses", ()) if each not in old.get("_of_this_run", ()))
        details["diagnoses"] = encode_diagnoses(kept)
    if observer := getattr(outcome, "observer", None) or old.get("_observer"):
        details["hidden"] = {name: np.asarray(value).tolist() for name, value in vars(observer).items()}
    if kind == "ode" and (hold := getattr(outcome, "hold", None)):
        details["input_hold"] = without_time(hold)
    if kind == "narx":
        columns = [re.fullmatch(r"(.*)\[k-?(\d*)\]", name, re.DOTALL) for name in model.input_names]
        names, count = (*old["output_names_"], *old["input_names_"]), len(old["output_names_"])
        own = tuple(
            tuple(int(each[2] or 0) for each in columns if each and each[1] == name) for name in names
        )
        lags = Lags(own[:count], own[count:])
        if any(chosen := old.get("_chooses", ())):
            onsets = old["_paths"].onsets if old.get("_paths") else ()
            model, lags = without_unused_lags(model, lags, names, onsets, chosen)
        details |= {"output_lags": list(map(list, lags.outputs)), "input_lags": list(map(list, lags.inputs))}
    run: State = {"document": document_text(kind, model, details), "operators": custom_operators(model)}
    if outcome is None:
        return run
    points = {"front": outcome.front, "chosen": [outcome.chosen], "linear": filter(None, [outcome.linear])}
    named = {key: [(_named(old, model), error) for model, error in each] for key, each in points.items()}
    return run | named | {"horizon": outcome.horizon}


def _details(kind: str, old: State) -> State:
    details = {
        "inputs": list(old["input_names_"]),
        "input_labels": encode_labels(old["input_names_"]),
        "output_labels": encode_labels(old["output_names_"]),
        "turns": list(old.get("_turns") or [None] * len(old["output_names_"])),
        "diagnoses": encode_diagnoses(old.get("_diagnoses", ())),
    }
    if kind == "ode":
        details |= {"input_hold": old["input_hold_"], "max_step": old["max_step_"]}
        details |= {
            "unix_in_seconds": old.get("_unix_in_seconds", False),
            "stiff": old.get("_is_stiff", False),
        }
        return details | ({"time": old["_time"][0]} if old.get("_time") else {})
    lags = old["_lags"]
    details |= {"output_lags": list(map(list, lags.outputs)), "input_lags": list(map(list, lags.inputs))}
    return details | {"decimate": old.get("_factor", 1), "period": old.get("_period")}
