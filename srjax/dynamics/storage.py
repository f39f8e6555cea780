"""A dynamic model in a file, and in a pickle, which holds each run's file as text, and its front."""

import json
import os
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

from srjax.dynamics.details import Details, decode_noise, decode_signals, encode_clock, encode_noise
from srjax.dynamics.fitted import Candidates, Dynamics, Point
from srjax.dynamics.front import FittedState
from srjax.dynamics.hidden.observer import KalmanObserver
from srjax.dynamics.one_step import predictor_of
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.signals import require_distinct
from srjax.dynamics.simulation import Predictor
from srjax.model.diagnosis import decode_diagnoses, encode_diagnoses
from srjax.model.encoding import custom_operators
from srjax.model.labels import encode_labels
from srjax.model.model import Model
from srjax.model.storage import document_text, write_document
from srjax.pickles import PickledEstimator, State

OF_A_RUN = "model_", "front_", "runs_", "horizon_", "input_hold_", "max_step_"


class Storage(FittedState, PickledEstimator, ABC):
    _kind: ClassVar[str]

    @abstractmethod
    def _opened(self, dynamics: Dynamics, details: Details) -> tuple[Dynamics, tuple[str, ...]]:
        """With what `_details` wrote for this class, and the columns that follow from it."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file for ``srjax.load``. If that is interrupted, an earlier file stays whole."""
        write_document(path, *self._document())

    def _document(self) -> tuple[str, Model, Details]:
        return self._kind, self._equations(), self._details()

    def _details(self) -> Details:
        """What a model file holds beside the equations."""
        signals, diagnoses = self._fitted.signals, self._fitted.diagnoses
        details: Details = {
            "inputs": list(self.input_names_),
            "input_labels": encode_labels(self.input_names_),
        }
        details |= {"output_labels": encode_labels(self.output_names_), **encode_clock(signals.clock)}
        details |= {"turns": list(signals.turns)} if any(signals.turns) else {}
        details |= {"noise": encode_noise(self._fitted.noise)} if self._fitted.noise else {}
        return details | ({"diagnoses": encode_diagnoses(diagnoses)} if diagnoses else {})

    def _open(self, model: Model, details: Details) -> Self:
        """Become the model of a file."""
        dynamics = self._decoded(predictor_of(model._diagnosed(())), model.output_names, details)
        self.regressor_, self.interrupted_ = None, False
        return self._become(dynamics, [dynamics])

    def _decoded(self, predictor: Predictor, states: tuple[str, ...], details: Details) -> Dynamics:
        observer = self._saved_observer(details, len(states))
        signals = decode_signals(details, states[: len(observer.noise) if observer else None])
        require_distinct(states + signals.input_names)
        lags = Lags.of_state_space(len(states), len(signals.input_names))
        dynamics, columns = self._opened(Dynamics(predictor, lags, signals, observer), details)
        if dynamics.model and columns != dynamics.model.input_names:
            raise ValueError("its equations do not read the signals that it lists.")
        noise = None if observer else decode_noise(details, len(states), dynamics.lags.lead)
        return replace(dynamics, noise=noise, diagnoses=decode_diagnoses(details.get("diagnoses", [])))

    def _saved_observer(self, details: Details, states: int) -> KalmanObserver | None:
        if "hidden" in details:
            raise ValueError(f"a {type(self).__name__} model has no hidden states.")
        return None

    def _pickled(self) -> State:
        attributes = {k: value for k, value in super()._pickled()["attributes"].items() if k not in OF_A_RUN}
        if not hasattr(self, "_fitted"):
            return {"attributes": attributes}
        best, *runs = (self.__copy__()._become(each, [])._run_state() for each in (self._fitted, *self._runs))
        return {"attributes": attributes, "best": best, "runs": runs}

    def _restore(self, state: State) -> None:
        super()._restore(state)
        if "best" in state:
            self._become(self._of_run(state["best"]), list(map(self._of_run, state["runs"])))
            vars(self).update(state["attributes"])

    def _run_state(self) -> State:
        dynamics = self._fitted
        if self.model_ is None:  # Another library's regressor has no equations.
            predictor = dynamics.predictor
            return {"details": self._details(), "estimator": predictor.estimator, "bases": predictor.bases}
        run: State = {
            "document": document_text(*self._document()),
            "operators": custom_operators(self.model_),
        }
        if dynamics.candidates is None:
            return run
        front, chosen, linear = dynamics.candidates()
        points: dict[str, Any] = {"front": front, "chosen": [chosen], "linear": [linear] if linear else []}
        return (
            run
            | {key: list(map(tuple, each)) for key, each in points.items()}
            | {"horizon": dynamics.horizon}
        )

    def _of_run(self, run: State) -> Dynamics:
        if "document" not in run:
            return self._decoded(
                Predictor(run["estimator"], run["bases"]), self.output_names_, run["details"]
            )
        document = json.loads(run["document"])
        model = Model._of_document(document, run["operators"])._diagnosed(())
        dynamics = self._decoded(predictor_of(model), model.output_names, document["details"])
        if "horizon" not in run:
            return dynamics
        front, (chosen,), linear = (
            [Point(*each) for each in run[key]] for key in ("front", "chosen", "linear")
        )
        candidates = Candidates(front, chosen, next(iter(linear), None))
        return replace(dynamics, horizon=run["horizon"], candidates=lambda: candidates)
