"""Levenberg-Marquardt on the simulation error, over every number in a model."""

from contextlib import suppress

import numpy as np
from scipy.linalg import qr

from srjax.dynamics.derivatives import differentiate
from srjax.dynamics.shooting import Linearisation, Run
from srjax.model.model import Model
from srjax.model.parameters import get_parameters, set_parameters

_LEAST_DAMPING = 1e-18


class _LeastSquares:
    """Damped solutions of ``matrix @ step = target``, with the columns scaled alike."""

    def __init__(self, matrix: np.ndarray, target: np.ndarray) -> None:
        count = matrix.shape[1]
        joined = np.empty((len(matrix), count + 1), order="F")
        joined[:, :count], joined[:, count] = matrix, target
        triangle = qr(joined, mode="raw", overwrite_a=True, check_finite=False)[1]
        if not np.isfinite(triangle).all():
            raise np.linalg.LinAlgError("The sensitivities overflowed.")
        norms = np.linalg.norm(triangle[:, :count], axis=0)
        self._norms = np.where(norms > 0, norms, np.inf)
        left, self._singular, self._right = np.linalg.svd(
            triangle[:, :count] / self._norms, full_matrices=False
        )
        self._along = left.T @ triangle[:, count]

    def step(self, damping: float) -> np.ndarray:
        return (self._singular * self._along / (self._singular**2 + damping)) @ self._right / self._norms

    def gain(self, damping: float) -> float:
        """By how much the step lowers the squared residual."""
        return float(self._along**2 @ (1 - (damping / (self._singular**2 + damping)) ** 2))

    def damping_for(self, gain: float) -> float:
        """The heaviest damping that still promises `gain`."""
        return next((each for each in np.logspace(3, -17.5, 42) if self.gain(each) >= gain), _LEAST_DAMPING)


def refine(run: Run, iterations: int, tolerance: float = 1e-3) -> Run:
    """A run that is no worse. It stops once an iteration lowers the cost by less than `tolerance`."""
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for _ in range(iterations if np.isfinite(run.cost) else 0):
            before, run = run, _iterate(run, tolerance)
            if before.cost - run.cost < tolerance:
                break
    return run


def _iterate(run: Run, tolerance: float) -> Run:
    linear = Linearisation(run)
    motion = linear.response([each.by_parameter for each in linear.derivatives])
    problem = _LeastSquares(linear.project(motion), linear.residual)
    parameters, best = get_parameters(run.model), problem.gain(_LEAST_DAMPING)
    # Lagged signals are nearly dependent, so the useful damping varies over many decades. Asking for a
    # share of the promised gain finds it in a few trials.
    for share in (0.999, 0.9, 0.6, 0.3, 0.1, 0.02):
        step = problem.step(problem.damping_for(share * best))
        starts = linear.starts_for(motion @ step, share)
        trial = run.segments.run(set_parameters(run.model, parameters + step), starts, run.program)
        if trial.cost < run.cost:
            return trial
        if share * best < tolerance / 10:
            break
    return run


def refine_starts(run: Run, iterations: int = 3) -> Run:
    """Estimate the starts alone, where the segments leave them free."""
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for _ in range(iterations if run.segments.free_starts and np.isfinite(run.cost) else 0):
            starts = Linearisation(run).starts_for(np.zeros(1))
            trial = run.segments.run(run.model, starts, run.program)
            if not trial.cost < run.cost:
                break
            run = trial
    return run


def transfer(linear: Linearisation, model: Model) -> Run | None:
    """Run `model`, another structure, with its numbers fitted around the trajectory of `linear`.

    Without this, dropping one of two terms that nearly cancel would give a run too wild to refine.
    """
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        new = [
            differentiate(equation, linear.columns, linear.run.segments.given) for equation in model.equations
        ]
        jumps = [(each.value - old.value)[None] for each, old in zip(new, linear.derivatives, strict=True)]
        jump = linear.response(jumps).sum(axis=1, keepdims=True)
        motion = linear.response([each.by_parameter for each in new])
        problem = _LeastSquares(linear.project(motion), linear.residual - linear.project(jump)[:, 0])
        segments, best, program = linear.run.segments, None, linear.run.segments.flow.program(model)
        for damping in (1e-16, 1e-10, 1e-6, 1e-3):
            step = problem.step(damping)
            starts = linear.starts_for(motion @ step + jump[:, 0])
            trial = segments.run(set_parameters(model, get_parameters(model) + step), starts, program)
            best = trial if best is None or trial.cost < best.cost else best
            if best.cost < linear.run.cost + 0.01:
                break
        return best
    return None
