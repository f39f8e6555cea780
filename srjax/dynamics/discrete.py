"""Fitting and simulation in discrete time. A state-space model is the case in which every lag is 1."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from srjax.counts import require_count, require_steps
from srjax.dynamics.base import DynamicModel
from srjax.dynamics.details import Details
from srjax.dynamics.diagnoses.screening import examined
from srjax.dynamics.diagnoses.wrapping import unwrapped
from srjax.dynamics.fitted import Dynamics
from srjax.dynamics.one_step import Columns, choose_bases, is_symbolic
from srjax.dynamics.recordings.lags import LONGEST_WINDOW, Lags
from srjax.dynamics.recordings.reading import read_recordings
from srjax.dynamics.recordings.recording import (
    Dataset,
    Recording,
    block_means,
    thin,
    thinned,
)
from srjax.dynamics.recordings.signals import as_series, require_cover, require_finite
from srjax.dynamics.recordings.times import (
    SamplingWarning,
    check_rate,
    forward_timeline,
    given_times,
    read_times,
    row_counts,
    steps_of,
)
from srjax.dynamics.simulation import broadcast_runs, finish_runs, run_discrete
from srjax.dynamics.task import Task
from srjax.fitting.warning import warn
from srjax.model.export import Argument, Signature
from srjax.model.inputs import Numeric, is_traced
from srjax.search.spec import Spec
from srjax.timing.clock import TimesLike


class DiscreteModel(DynamicModel):
    _letter: ClassVar[str]
    _title: ClassVar[str]
    _exported_as: ClassVar[str]
    increments: bool | str
    decimate: int

    @property
    def period_(self) -> float | None:
        """The time between the samples of its fit, in `time_unit_`. None if they did not tell it."""
        return self._require_fit().signals.period

    def _in_steps(self, data: Dataset, spec: Spec, examines: bool) -> Dataset:
        """The recordings with one row for each step of the model."""
        factor = require_count(self.decimate, "decimate", most=LONGEST_WINDOW)
        return examined(data, spec.loss, factor) if examines else thinned(data, factor)

    def _task(
        self,
        spec: Spec,
        data: Dataset,
        recordings: list[Recording],
        lags: Lags,
        columns: Callable[[Lags], Columns],
        angles: int = 0,
    ) -> Task:
        """`recordings` are those of `data`, with their inputs shifted by any dead time."""
        recordings, latest = (
            _long_enough(recordings, lags.depth),
            list(map(lags.latest, range(len(lags.outputs)))),
        )
        increments = (
            False if self.increments == "auto" and not is_symbolic(self.regressor) else self.increments
        )
        bases = choose_bases(increments, spec, *lags.table(recordings), columns(lags), latest, angles)
        task = Task(spec, data, recordings, lags, columns, bases, self.horizon, self.validation_fraction)
        return replace(task, validation=data.validation, period=data.period and data.period * data.factor)

    def _read(self, y: ArrayLike, u: ArrayLike | None, t: TimesLike | None) -> Dataset:
        data = read_recordings(
            y,
            u,
            letter=self._letter,
            t=t,
            output_names=self.output_names_,
            input_names=self.input_names_,
            clock=self._fitted.signals.clock,
            period=self._fitted.signals.period,
            needs_last_input=any(0 in lags for lags in self._fitted.lags.inputs),
        )
        return replace(
            data,
            recordings=[
                thin(unwrapped(each, self._fitted.signals.turns), self._fitted.signals.factor)
                for each in data.recordings
            ],
        )

    def _steps(
        self, t: TimesLike | None, u: ArrayLike | None, rows: int, y_init: ArrayLike | None = None
    ) -> Int[np.ndarray, " rows"]:
        """The sample that each row of a run is, by the times of u. There may be one row more than times."""
        signals = self._fitted.signals
        given, window = given_times(t, u), given_times(None, y_init)
        if given is None and window is not None:
            timeline = forward_timeline(read_times(window, None, signals.clock), signals.period)
            check_rate(signals.period, timeline.period)
        if is_traced(given) or (given is None and row_counts(u) is None):
            return np.arange(rows)
        samples = None if np.ndim(given) else max(rows, 2)
        times = row_counts(u) if given is None else read_times(given, samples, signals.clock)
        if times is None or (np.ndim(given) and len(times) not in (rows, rows - 1)):
            raise ValueError(
                f"t has {len(given)} times for a run of {rows} samples. Give one for each row of u."
            )
        timeline = forward_timeline(times, None if given is None else signals.period)
        check_rate(signals.period, None if given is None else timeline.period)
        steps = steps_of(timeline, len(times))
        if skipped := steps[-1] + 1 - len(steps):
            warn(
                f"{timeline.unevenness} The run goes on through the {skipped:,} sample(s) that are "
                "lacking, with the input held.",
                SamplingWarning,
            )
        return np.r_[steps, steps[-1] + 1][:rows]

    def _details(self) -> Details:
        return super()._details() | {
            "decimate": self._fitted.signals.factor,
            "period": self._fitted.signals.period,
        }

    def _with_steps(self, dynamics: Dynamics, details: Details) -> Dynamics:
        factor = require_count(details.get("decimate"), "decimate")
        if dynamics.lags.depth * factor > LONGEST_WINDOW:
            raise ValueError(f"its lags reach back more than {LONGEST_WINDOW:,} samples.")
        return replace(dynamics, signals=replace(dynamics.signals, factor=factor))

    def _dynamics(self, x: jax.Array, u: jax.Array | None) -> jax.Array:
        return self.step(x, u)

    @abstractmethod
    def step(self, x: ArrayLike, u: ArrayLike | None = None, /) -> Any: ...

    def _input_series(self, u: ArrayLike | None, samples: int | None) -> Any:
        """u as (..., samples, inputs). A model with no input gets its length from `samples`."""
        if u is None:
            if self.input_names_:
                raise ValueError(f"The model has the input(s) {list(self.input_names_)}. Pass them as u.")
            if samples is None:
                raise ValueError("The model has no input to give the run its length. Pass steps=N.")
            return np.empty((samples, 0))
        if samples is not None:
            raise ValueError("Pass u or steps, not both: u gives the run its length.")
        if not self.input_names_ and np.shape(u)[-1:] != (0,):
            raise ValueError("The model was fitted with no input. Pass steps=N in place of u.")
        series = as_series(u, self.input_names_, "u")
        require_finite(series, self.input_names_, "u")
        return series

    def _covering(self, u: ArrayLike | None, steps: int | None, given: int) -> Any:
        """The inputs of a run that begins with the `given` samples of y_init."""
        inputs = self._input_series(u, None if steps is None else given + require_steps(steps))
        require_cover(inputs.shape[-2], given)
        return inputs

    def _run(self, start: Numeric, u: Numeric, steps: Int[np.ndarray, " rows"]) -> Any:
        """A free run that begins with `start` and is as long as u, whose rows are the samples `steps`."""
        if steps[-1] < len(steps):
            return finish_runs(*self._simulate(start, u))
        before = np.searchsorted(steps, np.arange(steps[-1] + 1), "right") - 1
        places = np.interp(np.arange(steps[start.shape[-2] - 1] + 1), steps, np.arange(len(steps)))
        low, high = (start[..., rounded(places).astype(int), :] for rounded in (np.floor, np.ceil))
        window = low + (high - low) * (places % 1)[:, None]
        return finish_runs(*self._simulate(window, u[..., before, :]))[..., steps, :]

    def _simulate(self, start: Numeric, u: Numeric) -> tuple[Any, Any, tuple[int, ...]]:
        """The arguments of `finish_runs`."""
        batch, (start, u) = broadcast_runs(start, u)
        given, factor = start.shape[1], self._fitted.signals.factor
        first, steps = given - (self._fitted.lags.depth - 1) * factor - 1, u.shape[1] - given
        phase = first % factor
        past = self._fitted.start(start[:, phase::factor], block_means(u[:, phase:given], factor))
        if factor == 1:
            return start, run_discrete(self._fitted.predictor, self._fitted.lags, past, u[:, first:]), batch
        # The model steps over `factor` samples at once. Those in between are interpolated.
        rows = np.minimum(np.arange(first, u.shape[1] + factor - 1), u.shape[1] - 1)
        coarse = run_discrete(
            self._fitted.predictor, self._fitted.lags, past, block_means(u[:, rows], factor)
        )
        block, position = np.divmod(np.arange(steps), factor)
        before = (
            coarse[:, np.maximum(block - 1, 0)] * (block > 0)[:, None] + past[:, -1:] * (block == 0)[:, None]
        )
        return start, before + (coarse[:, block] - before) * ((position + 1) / factor)[:, None], batch

    def _step_text(self) -> str:
        if self._fitted.signals.factor == 1:
            return ""
        return f" One step is {self._fitted.signals.factor} samples, and u is its mean over a step."

    def _signature(self) -> Signature:
        names, split = self._display_names()[0], sum(map(len, self._fitted.lags.outputs))
        unit = f" {self._fitted.signals.clock.unit}" if self._fitted.signals.clock.unit else ""
        rate = (
            ""
            if self._fitted.signals.period is None
            else f" The sampling period is {self._fitted.signals.period:.6g}{unit}."
        )
        return Signature(
            function=self._exported_as,
            arguments=(Argument(self._letter, names[:split]), Argument("u", names[split:])),
            result=f"{self._letter}_next",
            description=f"One step of a {self._title} model.{rate}{self._step_text()}",
        )

    def __str__(self) -> str:
        fitted = getattr(self, "model_", None) is not None
        return super().__str__() + (self._step_text().replace(" ", "\n", 1) if fitted else "")


def _long_enough(recordings: list[Recording], depth: int) -> list[Recording]:
    usable = [each for each in recordings if len(each) > depth]
    if sum(len(each) - depth for each in usable) < 3:
        raise ValueError(
            f"Too few samples: with a longest lag of {depth}, a fit needs at least {depth + 3} in a row, and "
            f"the longest recording has {max(map(len, recordings))}. Record more, or use shorter lags."
        )
    if short := sum(len(each) > 1 for each in recordings) - len(usable):
        warn(f"Left out {short} recording(s) with no more samples than the longest lag, {depth}.")
    return usable
