"""What `StateSpace` and `ODE` share: a state, of which the last part may be hidden."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from srjax.dynamics.base import DynamicModel
from srjax.dynamics.details import Details
from srjax.dynamics.hidden.fit import MOST_CHOSEN
from srjax.dynamics.hidden.names import hidden_names
from srjax.dynamics.hidden.observer import KalmanObserver
from srjax.dynamics.hidden.storage import decode_observer, encode_observer, observer_function
from srjax.dynamics.recordings.signals import as_floats, as_series, as_vectors, require_finite
from srjax.dynamics.recordings.times import forward_timeline, given_times, read_times
from srjax.dynamics.task import Task
from srjax.model.definition import Definition
from srjax.model.export import Signature
from srjax.timing.clock import TimesLike


class StateModel(DynamicModel):
    hidden: Any
    _continuous: ClassVar[bool] = False

    @property
    def hidden_names_(self) -> tuple[str, ...]:
        """The states that are not measured."""
        self._require_fit()
        return (
            self._fitted.predictor.estimator.output_names[len(self.output_names_) :]
            if self._fitted.observer
            else ()
        )

    @property
    def state_names_(self) -> tuple[str, ...]:
        """The whole state: the measured ones, and then the hidden ones."""
        return (*self.output_names_, *hidden) if (hidden := self.hidden_names_) else self.output_names_

    def initial_state(
        self, y: ArrayLike, u: ArrayLike | None = None, *, t: TimesLike | None = None
    ) -> np.ndarray:
        """The whole state at the last sample of y. It is estimated from all of y, if the fit saw noise.

        y holds the measured states, and `window_` samples are enough. u and t start at the same instant as y,
        and may go on beyond it.
        """
        past, t = self._window(y, "y"), given_times(t, y)
        if np.ndim(t):
            forward_timeline(t := read_times(t, None, self._running_clock))
        can_filter = (u is not None or not self.input_names_) and (t is not None or not self._continuous)
        if self._fitted.observer is None and not (self._fitted.noise and can_filter and len(past) > 1):
            return past[-1].copy()
        rows = slice(
            (len(past) - 1) % self._fitted.signals.factor, len(past)
        )  # so that the last sample ends a step
        if u is not None:
            u = as_series(u, self.input_names_, "u")
            require_finite(u[: len(past) - 1], self.input_names_, "u")
            u = u[rows]
        window = self._read(past[rows], u, t[rows] if np.ndim(t) else t).recordings[-1]
        if self._fitted.observer:
            return self._fitted.states(window, None)[-1]
        return self._fitted.started(window, len(window)).y[-1]

    def _whole_state(self, x0: ArrayLike) -> Any:
        if self._fitted.observer and np.shape(x0)[-1:] in ((), (len(self.output_names_),)):
            raise ValueError(
                f"x0 must hold the whole state {list(self.state_names_)}. Estimate it from measurements with "
                "initial_state, or use forecast."
            )
        start = as_vectors(x0, self.state_names_, "x0")
        require_finite(start, self.state_names_, "x0")
        return start

    def _window(self, y: ArrayLike, what: str) -> np.ndarray:
        self._require_fit()
        past = as_series(y, self.output_names_, what)
        if past.ndim != 2 or not len(past):
            raise ValueError(
                f"{what} has shape {past.shape}. Pass one window of measurements, (samples, outputs)."
            )
        require_finite(past, self.output_names_, what)
        return past

    def _after(self, y_init: ArrayLike, run: np.ndarray) -> np.ndarray:
        """The window, and then the measured states of a run that begins at its last sample."""
        past = self._window(y_init, "y_init")
        whole = np.concatenate([past, run[1:, : past.shape[1]]])
        return whole[:, 0] if past.shape[1] == 1 and as_floats(y_init, "y_init").ndim < 2 else whole

    def _posed(self, task: Task) -> Task:
        template, data = task.spec.template, task.data
        names = hidden_names(self.hidden, data.output_names + data.input_names, template, MOST_CHOSEN)
        if names and task.is_one_step:
            raise ValueError(
                'Hidden states are found by simulating equations. Use objective="simulation" and a '
                "SymbolicRegressor, or hidden=0."
            )
        if names and template is not None:
            if (posed := task.with_hidden(names)).template:
                return posed
            task = task.knowing(template=None)  # Holes alone say nothing.
        return replace(task, unseen=names, chooses=isinstance(self.hidden, str))

    def _details(self) -> Details:
        return super()._details() | (
            {"hidden": encode_observer(self._fitted.observer)} if self._fitted.observer else {}
        )

    def _saved_observer(self, details: Details, states: int) -> KalmanObserver | None:
        return decode_observer(details["hidden"], states, self._continuous) if "hidden" in details else None

    def _companions(self) -> list[tuple[Definition, Signature]]:
        return (
            [observer_function(self._fitted.observer, self._displayed(), self.state_names_)]
            if self._fitted.observer
            else []
        )
