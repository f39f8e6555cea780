"""A dynamic model in a pickle: for each run, the text of its file and its front."""

import json
from abc import abstractmethod
from typing import Any

from srjax.dynamics.details import Details
from srjax.dynamics.identification.outcomes import Outcome, Point
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.simulation import Predictor
from srjax.model.encoding import custom_operators
from srjax.model.model import Model
from srjax.model.storage import document_text
from srjax.pickles import PickledEstimator, State

_OF_A_RUN = "model_", "front_", "runs_", "horizon_", "input_hold_", "max_step_"


class Pickling(PickledEstimator):
    model_: Model | None
    horizon_: int | None
    output_names_: tuple[str, ...]
    _predictor: Predictor
    _outcome: Outcome | None
    _lags: Lags

    @property
    @abstractmethod
    def runs_(self) -> Any: ...

    @abstractmethod
    def _details(self) -> Details: ...

    @abstractmethod
    def _document(self) -> tuple[str, Model, Details]: ...

    @abstractmethod
    def _named(self, model: Model) -> Model: ...

    @abstractmethod
    def _open(self, predictor: Predictor, states: tuple[str, ...], details: Details) -> None: ...

    @abstractmethod
    def _open_model(self, model: Model, details: Details) -> None: ...

    def _pickled(self) -> State:
        attributes = {k: value for k, value in super()._pickled()["attributes"].items() if k not in _OF_A_RUN}
        if not hasattr(self, "_predictor"):
            return {"attributes": attributes}
        return {
            "attributes": attributes,
            "best": self._run_state(),
            "runs": [each._run_state() for each in self.runs_],
        }

    def _restore(self, state: State) -> None:
        super()._restore(state)
        if "best" in state:
            runs = [self.__copy__() for _ in state["runs"]]
            for model, run in zip([self, *runs], [state["best"], *state["runs"]], strict=True):
                model._become_run(run)
                vars(model).update(state["attributes"])
            vars(self)["runs_"] = runs

    def _run_state(self) -> State:
        if self.model_ is None:  # Another library's regressor has no equations.
            return {
                "details": self._details(),
                "estimator": self._predictor.estimator,
                "bases": self._predictor.bases,
            }
        run: State = {
            "document": document_text(*self._document()),
            "operators": custom_operators(self.model_),
        }
        if (outcome := self._outcome) is None:
            return run
        points = {
            "front": outcome.front,
            "chosen": [outcome.chosen],
            "linear": filter(None, [outcome.linear]),
        }
        named = {key: [(self._named(model), error) for model, error in each] for key, each in points.items()}
        return run | named | {"horizon": outcome.horizon}

    def _become_run(self, run: State) -> None:
        if "document" not in run:
            return self._open(Predictor(run["estimator"], run["bases"]), self.output_names_, run["details"])
        document = json.loads(run["document"])
        self._open_model(model := Model._of_document(document, run["operators"]), document["details"])
        if "horizon" in run:
            front, (chosen,), linear = (
                [Point(*each) for each in run[key]] for key in ("front", "chosen", "linear")
            )
            self.horizon_, self._outcome = run["horizon"], Outcome(model, self._lags, run["horizon"])
            vars(self._outcome).update(front=front, chosen=chosen, linear=next(iter(linear), None))
        return None
