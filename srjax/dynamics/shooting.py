"""Multiple shooting: recordings cut into free runs, and the sensitivities of those runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtbtrs

from srjax.dynamics.derivatives import differentiate
from srjax.dynamics.flows import Flow
from srjax.dynamics.machine import Program
from srjax.dynamics.recordings import Recording
from srjax.expressions.tree import Expression
from srjax.model.model import Model
from srjax.model.parameters import get_parameters


class Segments:
    """Free runs of at most `horizon` steps, one after another in one table.

    Args:
        scale: The size of each output, by which its errors are divided.
        free_starts: Whether the samples that each run starts from are estimated, since they too are noisy.
        most_values: Beyond this many simulated values, only runs spread evenly over the data are kept.
        repeats: How many times the data is covered, each time by runs half as long.
        given: The terms that the user wrote, whose constants are not tuned.
    """

    def __init__(
        self,
        flow: Flow,
        recordings: Sequence[Recording],
        horizon: int,
        scale: np.ndarray,
        free_starts: bool,
        most_values: int,
        repeats: int = 1,
        given: Sequence[Expression] = (),
    ) -> None:
        self.given = given
        self.flow, self.scale, self.free_starts, self.repeats = flow, scale, free_starts, repeats
        depth, outputs = flow.lags.depth, len(scale)
        pieces = []
        for (index, recording), repeat in product(enumerate(recordings), range(repeats)):
            steps = len(recording) - depth
            count, shift = -(-steps // max(horizon >> repeat, 1)), repeat / repeats
            edges = np.unique(np.clip((np.arange(-1, count + 1) + shift) * steps / count, 0, steps).round())
            pieces += [(index, int(start), int(stop) + depth) for start, stop in pairwise(edges)]
        share = most_values / (outputs * sum(stop - start for _, start, stop in pieces))
        if share < 1:
            kept = np.linspace(0, len(pieces) - 1, max(1, int(share * len(pieces)))).round().astype(int)
            pieces = [pieces[index] for index in kept]
        tables = {index: flow.table(recordings[index]) for index in {index for index, _, _ in pieces}}
        self.table = np.vstack([tables[index][start:stop] for index, start, stop in pieces])
        self.lengths = np.array([stop - start for _, start, stop in pieces])
        self.firsts = np.cumsum(self.lengths) - self.lengths
        self.start_rows = (self.firsts[:, None] + np.arange(depth)).ravel()
        self.rows = np.setdiff1d(np.arange(len(self.table)), self.start_rows)
        self.measured = self.table[:, :outputs]

    def run(self, model: Model, starts: np.ndarray | None = None, program: Program | None = None) -> "Run":
        """Simulate every segment, from the measurements or from `starts`."""
        table = self.table
        if starts is not None:
            table = table.copy()
            table[self.start_rows, : len(self.scale)] = starts
        program = program or self.flow.program(model)
        return Run(self, model, program, program.run(get_parameters(model), table, self.rows))


@dataclass(frozen=True, eq=False)
class Run:
    """One model's simulation of all segments."""

    segments: Segments
    model: Model
    program: Program
    table: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        return self.table[self.segments.start_rows, : len(self.segments.scale)]

    @property
    def residuals(self) -> np.ndarray:
        return self.segments.measured - self.table[:, : len(self.segments.scale)]

    @cached_property
    def mean_squares(self) -> np.ndarray:
        """The relative squared error of each output; infinite if the run diverged."""
        with np.errstate(all="ignore"):
            errors = np.square(self.residuals / self.segments.scale).sum(axis=0) / len(self.segments.rows)
        return errors if (errors < 1e12).all() else np.full_like(errors, np.inf)

    @property
    def error(self) -> float:
        """The RMSE over the standard deviation, as a geometric mean over the outputs."""
        return float(np.exp(self.cost / 2))

    @cached_property
    def variances(self) -> np.ndarray:
        # The floor keeps an output that is nearly exact from outweighing all the others.
        floor = 1e-3 * self.mean_squares.mean()
        return np.maximum(self.mean_squares, floor) + self.segments.flow.accuracy**2

    @cached_property
    def cost(self) -> float:
        """The negative log-likelihood of a value, doubled, with each output's noise level unknown."""
        return float(np.log(self.variances).mean())


class Linearisation:
    """How a run's weighted errors respond to small changes of its equations.

    A change of the equations at each step moves the trajectory through a banded triangular system, which
    LAPACK solves for many changes at once. What the free starts can absorb is projected out.
    """

    def __init__(self, run: Run) -> None:
        segments, outputs = run.segments, len(run.segments.scale)
        self.run, self._rows, self._outputs = run, segments.rows, outputs
        self.columns = segments.flow.columns(run.table, segments.rows)
        self.derivatives = [
            differentiate(equation, self.columns, segments.given) for equation in run.model.equations
        ]
        by_column = np.stack([each.by_column for each in self.derivatives])
        couplings, self._gain = segments.flow.linearise(by_column, run.table, segments.rows)
        self._size = len(run.table) * outputs
        self._band = np.zeros((outputs * (segments.flow.lags.depth + 1), self._size), order="F")
        for signal, lag, slopes in couplings:
            for output, slope in enumerate(slopes):
                self._band[lag * outputs + output - signal, (self._rows - lag) * outputs + signal] = -slope
        # With these weights the squared residual has norm about 1, and its change is the change of the cost.
        weights = 1 / (segments.scale * np.sqrt(run.variances * outputs * len(self._rows)))
        self._weights = np.tile(weights, len(run.table))[:, None]
        self._raw_residual = self._weights * run.residuals.reshape(-1, 1)

    @cached_property
    def residual(self) -> np.ndarray:
        return self.project(self._raw_residual)[:, 0]

    def response(self, changes: Sequence[np.ndarray]) -> np.ndarray:
        """The weighted motion (values, changes) from adding each row of changes[i] to equation i."""
        count = sum(map(len, changes))
        forcing, first = np.zeros((count, len(self.run.table), self._outputs)), 0
        for output, each in enumerate(changes):
            block = forcing[first : first + len(each)]
            if self._gain is None:
                block[:, self._rows, output] = each
            else:
                block[:, self._rows] = each[:, :, None] * self._gain[:, :, output]
            first += len(each)
        motion = self._solve(forcing.reshape(count, self._size).T)
        motion *= self._weights
        return motion

    def pull_back(self, directions: np.ndarray, output: int) -> np.ndarray:
        """(rows, directions): a change of one equation times this is its response times `directions`."""
        adjoint = self._solve(np.asfortranarray(self._weights * directions), "T")
        adjoint = adjoint.reshape(len(self.run.table), self._outputs, -1)[self._rows]
        return (
            adjoint[:, output]
            if self._gain is None
            else np.einsum("rid,ri->rd", adjoint, self._gain[:, :, output])
        )

    def project(self, motion: np.ndarray) -> np.ndarray:
        """The part of `motion` that no change of the starts can produce."""
        if not self.run.segments.free_starts:
            return motion
        basis, _ = self._start_basis
        return motion - basis @ (basis.T @ motion)

    def starts_for(self, motion: np.ndarray, share: float = 1.0) -> np.ndarray | None:
        """The best starts once the equations have caused `motion`, correcting `share` of the error."""
        if not self.run.segments.free_starts:
            return None
        basis, inverse = self._start_basis
        along = (basis.T @ (share * self._raw_residual[:, 0] - motion)).reshape(len(inverse), -1, 1)
        return self.run.starts + (inverse @ along).reshape(-1, self._outputs)

    def amplification(self) -> float:
        """How many times larger an error in the starts is at the end of a run, in the mean."""
        segments = self.run.segments
        response = self._start_response.reshape(len(self.run.table), self._outputs, -1)
        last = response[segments.firsts + segments.lengths - 1] / segments.scale[:, None]
        return float(
            np.sqrt(
                np.square(last * np.tile(segments.scale, segments.flow.lags.depth)).sum(axis=(1, 2)).mean()
            )
        )

    @cached_property
    def _start_response(self) -> np.ndarray:
        segments = self.run.segments
        each = np.arange(segments.flow.lags.depth * self._outputs)
        forcing = np.zeros((self._size, len(each)), order="F")
        forcing[segments.firsts[:, None] * self._outputs + each, each] = 1
        return self._solve(forcing)

    @cached_property
    def _start_basis(self) -> tuple[sparse.csr_array, np.ndarray]:
        """An orthonormal basis of each segment's response to its starts, and the map back to the starts."""
        segments, response = self.run.segments, self._weights * self._start_response
        count, sizes = response.shape[1], segments.lengths * self._outputs
        segment = np.repeat(np.arange(len(sizes)), sizes)
        position = np.arange(self._size) - segments.firsts[segment] * self._outputs
        padded = np.zeros((len(sizes), sizes.max(), count))
        padded[segment, position] = response
        basis, triangle = np.linalg.qr(padded)
        indices = (segment[:, None] * count + np.arange(count)).ravel()
        pointers = np.arange(self._size + 1) * count
        return sparse.csr_array((basis[segment, position].ravel(), indices, pointers)), np.linalg.inv(
            triangle
        )

    def _solve(self, forcing: np.ndarray, transpose: str = "N") -> np.ndarray:
        if forcing.shape[1] == 0:
            return forcing
        return dtbtrs(self._band, forcing, uplo="L", trans=transpose, diag="U", overwrite_b=True)[0]
