"""Forcing: something that was not recorded drives the system, and is a function of time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize_scalar

from srjax.dynamics.diagnoses.remedy import Remedy, Verdict
from srjax.dynamics.fit import POOR, Fit
from srjax.dynamics.recordings.holds import beside_time
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.regression import standardised
from srjax.expressions.tree import Constant, Expression, Variable, call, variables_of
from srjax.model.diagnosis import Diagnosis
from srjax.model.equation import Equation
from srjax.model.model import Model

_MOST_ROWS, _FEWEST_ROWS = 4096, 30
_FINENESS = 8  # frequencies that are tried for each cycle in the recording
_WORTH_A_FIT, _BEYOND_DOUBT = 0.25, 0.6  # shares of the one-step errors that a wave explains
_BETTER = 0.5  # the share of the error that may remain with time as an input
_READS_TIME = (
    "The model takes time as an input and holds only under that same forcing, so pass the forcing "
    "in u if you know it, or set hidden= if the system swings by itself."
)


class Wave(NamedTuple):
    """``sin(frequency * t + phase)``, and the share of an output's errors that it explains."""

    share: float
    output: int
    frequency: float
    phase: float


def _wave_in(fit: Fit) -> Wave | None:
    """In the errors of one step, beyond what the signals themselves explain."""
    if fit.task.data.fed_back or fit.has_hidden_states or not fit.simulations.leave_a_pattern:
        return None
    recording, lags = fit.longest[:_MOST_ROWS], fit.lags
    if fit.task.holds:
        X, rates = fit.task.rows([replace(recording, u=np.c_[recording.u, recording.t])], lags)
        X, t = X[:, :-1], X[:, -1]
        errors = rates - fit.predict(X)
    else:
        X, t = lags.table([recording], whole=True)[0], recording.t[lags.depth :]
        errors = (recording.y - fit.ahead(recording))[lags.depth :]
    if len(t) < _FEWEST_ROWS + X.shape[1] or not np.isfinite(errors).all():
        return None
    directions, sizes, _ = np.linalg.svd(np.c_[standardised(X), np.ones(len(X))], full_matrices=False)
    basis = directions[:, sizes > 1e-9 * sizes[0]]
    wave = max(
        _strongest(t, basis, each, k) for k, each in enumerate((errors - basis @ (basis.T @ errors)).T)
    )
    return wave if wave.share > _WORTH_A_FIT else None


def add_the_time(fit: Fit) -> Verdict:
    """As an ODE's last input. The search starts from the wave."""
    if not (fit.task.holds and fit.task.is_free and not fit.task.unseen and (wave := _wave_in(fit))):
        return None
    task, old = fit.task, fit.task.columns(fit.task.lags)
    names = (*old.names, time_name(old.names))
    columns, time = replace(old, names=names, signals=names), Variable(len(old.names))
    timed = replace(
        task,
        recordings=[replace(each, u=np.c_[each.u, each.t]) for each in task.recordings],
        validation=[replace(each, u=np.c_[each.u, each.t]) for each in task.validation],
        lags=Lags.of_state_space(len(old.outputs), len(names) - len(old.outputs)),
        columns=lambda _: columns,
        holds=tuple(map(beside_time, task.holds)),
        causes=(_diagnosis(wave, fit, _READS_TIME),),
    )
    if not (function := next(filter(task.spec.has, ("sin", "cos")), None)):
        return Remedy(timed, _needs_time)
    phase = (wave.phase - (function == "cos") * np.pi / 2) % np.pi
    term = call(function, call("+", call("*", Constant(wave.frequency), time), Constant(phase)))
    linear: tuple[Expression, ...] = tuple(map(Variable, range(len(old.names))))
    features = [(*linear, term) if k == wave.output else linear for k in range(len(old.outputs))]
    start = Model([Equation(0.0, (1.0,) * len(each), each) for each in features], names, old.outputs)
    return Remedy(timed.knowing(start=start), _needs_time)


def time_name(taken: tuple[str, ...]) -> str:
    return "t" + "_" * max(map(len, taken)) * ("t" in taken)


def _needs_time(timed: Fit, plain: Fit) -> bool:
    """Time can stand in for anything in a single recording, so it must leave nothing but noise."""
    time = len(timed.model.input_names) - 1
    reads_it = any(time in variables_of(each.expression()) for each in timed.model.equations)
    is_better = timed.misfit.error.max() < _BETTER * plain.misfit.error.max()
    return reads_it and is_better and not timed.simulations.leave_a_pattern


def forcing(fit: Fit) -> Verdict:
    wave = _wave_in(fit)
    if wave is None or wave.share <= _BEYOND_DOUBT or fit.misfit.error.max() <= 4 * POOR:
        return None
    advice = "Pass the forcing or the time as an input in u, or set hidden= if the system swings by itself."
    return [_diagnosis(wave, fit, advice)]


def _diagnosis(wave: Wave, fit: Fit, advice: str) -> Diagnosis:
    name = fit.output_names[wave.output]
    evidence = (
        f"A wave with a period of {2 * np.pi / wave.frequency:.4g} in time explains {wave.share:.0%} of what "
        f"the signals leave open about {name!r}, so the system seems to be forced."
    )
    return Diagnosis("forcing", evidence, advice)


def _strongest(
    t: Float[np.ndarray, " rows"],
    basis: Float[np.ndarray, "rows columns"],
    errors: Float[np.ndarray, " rows"],
    output: int,
) -> Wave:
    """The peak of the spectrum on an even grid, refined by least squares at the true times."""

    def fitted(frequency: float) -> Wave:
        waves = np.c_[np.sin(frequency * t), np.cos(frequency * t)]
        waves -= basis @ (basis.T @ waves)
        sine, cosine = coefficients = np.linalg.lstsq(waves, errors, rcond=None)[0]
        share = np.square(waves @ coefficients).sum() / (errors @ errors + 1e-300)
        return Wave(float(share), output, float(frequency), float(np.arctan2(cosine, sine)))

    spectrum = np.abs(np.fft.rfft(np.interp(np.linspace(t[0], t[-1], len(t)), t, errors), _FINENESS * len(t)))
    cycle, peak = 2 * np.pi / np.ptp(t), max(spectrum.argmax() / _FINENESS, 1)
    bounds, options = (cycle * (peak - 0.6), cycle * (peak + 0.6)), {"xatol": 1e-3 * cycle}
    return fitted(minimize_scalar(lambda each: -fitted(each).share, bounds=bounds, options=options).x)
