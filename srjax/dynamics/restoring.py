"""From a fit to the user's system: in their signals and lags, ready to be printed and integrated.

The fit has had inputs without their dead times, perhaps the time as one more, and angles for circles.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from scipy.linalg import expm

from srjax.dynamics.fit import Fit, with_rmse
from srjax.dynamics.fitted import Candidates, Dynamics, Point
from srjax.dynamics.identification.finishing import written
from srjax.dynamics.identification.scoring import Candidate
from srjax.dynamics.noise import Noise
from srjax.dynamics.one_step import predictor_of
from srjax.dynamics.recasting.recast import Recast, Transitions
from srjax.dynamics.recordings.holds import without_time
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.paths import Paths
from srjax.dynamics.recordings.recording import Dataset
from srjax.dynamics.sensitivity import Extent, accuracy_of
from srjax.dynamics.simulation import Predictor
from srjax.expressions.tree import Variable, variables_of
from srjax.model.jacobian import fastest_rate, jacobians_of
from srjax.model.model import Model

_STEP, _MOST_STEPS = 0.05, 1000  # of an ODE times its fastest rate, and in a sample
_STEPS_IF_FORCED = 2  # in a sample, since the Jacobian by the states says nothing of the forcing's pace
_MOST_POINTS = 500


@dataclass(frozen=True, eq=False)
class Restorer:
    data: Dataset  # the user's
    recast: Recast = Recast()
    transitions: Transitions | None = None  # that `recast` was found in
    chosen_lags: tuple[bool, bool] = (False, False)  # whether those of the outputs were, and of the inputs

    def of_fit(self, fit: Fit) -> Dynamics:
        hold = fit.input_hold and without_time(fit.input_hold)
        known = Dynamics(predictor_of(fit.model), self._lags(fit.lags), self._signals, fit.observer, hold)
        dynamics = replace(self.completed(known), is_stiff=fit.task.is_stiff, diagnoses=fit.diagnoses)
        dynamics = replace(dynamics, noise=None if self.recast.circles else noise_of(fit, dynamics.lags.lead))
        candidates = cache(partial(self._candidates, fit, known, dynamics.model)) if fit.horizon else None
        return replace(dynamics, horizon=fit.horizon, candidates=candidates)

    def of_predictor(self, predictor: Predictor, lags: Lags, hold: str | None) -> Dynamics:
        """That of a regression on all rows."""
        return self.completed(Dynamics(predictor, self._lags(lags), self._signals, hold=hold))

    def completed(self, dynamics: Dynamics) -> Dynamics:
        """It has the fit's model, and the user's lags."""
        if model := dynamics.model:
            model, lags = self._restored(model, dynamics), dynamics.lags
            if any(self.chosen_lags):
                names = self.data.output_names + self.data.input_names
                model, lags = without_unused_lags(model, lags, names, self.data.onsets, self.chosen_lags)
            dynamics = replace(dynamics, lags=lags)
            dynamics = replace(dynamics, predictor=predictor_of(self._printable(model, dynamics)))
        return replace(dynamics, max_step=self._max_step(dynamics)) if dynamics.hold else dynamics

    @cached_property
    def _signals(self) -> Dataset:
        return replace(self.data, recordings=[], validation=())

    @cached_property
    def _extent(self) -> Extent:
        """With the time as a last signal."""
        return Extent.of([replace(each, u=np.c_[each.u, each.t]) for each in self.data.recordings])

    def _lags(self, lags: Lags) -> Lags:
        if self.data.onsets:
            return Paths(self.data.onsets).delayed(lags)
        states = len(self.data.output_names) if self.recast.circles else len(lags.outputs)
        return Lags((lags.outputs * states)[:states], lags.inputs[: len(self.data.input_names)])

    def _restored(self, model: Model, dynamics: Dynamics) -> Model:
        """A limit stands only if the run's own model would pass it."""
        if not any(self.recast) or self.transitions is None or dynamics.model is None:
            return model
        return self.recast.confirmed_by(dynamics.model, self.transitions).restored(model)

    def _printable(self, model: Model, dynamics: Dynamics) -> Model:
        """With how closely its printed form must follow it, to simulate like it."""
        measured, states, ranges = len(self.data.output_names), len(model.equations), self._extent.ranges
        if observer := dynamics.observer:
            reach = 2 * np.sqrt(np.diag(observer.covariance))[:, None] * [-1, 1]
            hidden = np.resize((observer.mean[:, None] + reach)[measured:], (states - measured, 2))
            ranges = np.vstack([ranges[:measured], hidden, ranges[measured:]])
        # A candidate may have more hidden states than the model, and an ODE may read the time.
        lags = (
            Lags.of_state_space(states, len(model.input_names) - states)
            if observer or dynamics.hold
            else dynamics.lags
        )
        fed_back = [each for each in lags.columns if each[0] < states]
        length = self._extent.duration if dynamics.hold else self._extent.steps
        by_column, spans = ranges[[signal for signal, _ in lags.columns]], np.ptp(ranges[:measured], 1)
        return model._with(
            _accuracy=accuracy_of(model, by_column, fed_back, spans, length, continuous=bool(dynamics.hold))
        )

    def _max_step(self, dynamics: Dynamics) -> float:
        recordings, observer, model = self.data.recordings, dynamics.observer, dynamics.model
        period = float(np.median(np.concatenate([np.diff(each.t) for each in recordings])))
        if model is None:
            return period
        X = np.vstack([np.c_[each.y, each.u, each.t] for each in recordings])
        X, outputs = (
            X[:: -(-len(X) // _MOST_POINTS), : None if dynamics.time else -1],
            len(self.data.output_names),
        )
        if observer:
            X = np.insert(X, [outputs] * (len(observer.mean) - outputs), observer.mean[outputs:], 1)
        rate = fastest_rate(jacobians_of(model, X, len(model.equations)))
        least = observer.substeps if observer else _STEPS_IF_FORCED if dynamics.time else 1
        return period / float(np.clip(np.ceil(period * rate / _STEP), least, _MOST_STEPS))

    def _candidates(self, fit: Fit, dynamics: Dynamics, final: Model | None) -> Candidates:
        assert final is not None

        def point(model: Model, error: float) -> Point:
            return Point(self._printable(self._restored(model, dynamics), dynamics), error)

        if (contender := fit.contender) is None:
            only = Point(final, fit.error)
            return Candidates([only], only, None)
        system, errors = contender.system, contender.chosen.errors

        def with_errors(model: Model, candidate: Candidate) -> Model:
            return with_rmse(model, np.sqrt(candidate.errors) * system.spread[: len(errors)])

        def of_candidate(candidate: Candidate) -> Point:
            model = written(system, candidate.equations, contender.operators, shortens=False)
            return point(with_errors(model, candidate), candidate.error)

        own = with_errors(final, contender.chosen)._with(_accuracy=final._accuracy)
        chosen, front = Point(own, contender.chosen.error), list[Point]()
        # One that seems to beat the chosen one in both was passed over: as unstable, or as unfinished.
        others = map(of_candidate, contender.candidates[1:])
        points = [
            chosen,
            *(each for each in others if each.error > chosen.error or each.model.size > chosen.model.size),
        ]
        for each in sorted(points, key=lambda each: (each.model.size, each.error)):
            if each is chosen or each.error < (front[-1].error if front else np.inf):
                front.append(each)
        return Candidates(front, chosen, contender.floor and of_candidate(contender.floor))


def noise_of(fit: Fit, lead: int) -> Noise | None:
    """`lead` is the longest lag of an output that is left."""
    if fit.has_hidden_states or fit.task.is_stiff or fit.is_exact or not any(fit.lags.outputs):
        return None
    outputs, jacobian = len(fit.spread), fit.jacobians.mean(0)
    if fit.input_hold:
        jacobian = expm(jacobian * np.median(np.diff(fit.longest.t)))
    feedback = np.zeros((outputs, max(lead, fit.lags.lead)))
    for k, (signal, lag) in enumerate(fit.lags.columns[: jacobian.shape[1]]):
        feedback[signal, lag - 1] = jacobian[signal, k]
    is_finite = np.isfinite(feedback).all()
    return Noise.of(fit.recordings, fit.ahead, feedback[:, :lead], fit.lags.depth) if is_finite else None


def without_unused_lags(
    model: Model,
    offered: Lags,
    names: tuple[str, ...],
    onsets: Sequence[tuple[int, ...]] | None,
    chosen: tuple[bool, bool],
) -> tuple[Model, Lags]:
    """Cut the chosen orders to what the equations read, so that y_init can be shorter."""
    columns, count = offered.columns, len(offered.outputs)
    used = [columns[k] for each in model.equations for k in variables_of(each.expression())]
    kept = []
    for signal, own in enumerate(offered.outputs + offered.inputs):
        read = [lag for each, lag in used if each == signal]
        if signal >= count and onsets and onsets[signal - count] != (1,):
            kept.append(tuple(sorted(set(read))) or (1,))
        else:
            longest = max(read, default=min(own, default=0)) if chosen[signal >= count] else np.inf
            kept.append(tuple(lag for lag in own if lag <= longest))
    lags = Lags(tuple(kept[:count]), tuple(kept[count:]))
    moved = [Variable(lags.columns.index(each) if each in lags.columns else 0) for each in columns]
    equations = [each.substituted(moved) for each in model.equations]
    return Model(equations, lags.names(names), model.output_names, rmse=model.rmse), lags
