"""How well a model explains recordings: errors, and correlation tests of the one-step residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from srjax.dynamics.recordings.recording import Recording
from srjax.dynamics.validation.comparison import Comparison, Correlation, Errors
from srjax.fitting.blas import single_threaded_blas
from srjax.model.diagnosis import Diagnosis, as_lines
from srjax.model.text import format_table, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST_LAG = 25
_NORMAL_99 = 2.5758


@dataclass(frozen=True, repr=False)
class Validation(Comparison):
    """The result of ``validate``. It prints as a table. Arrays hold the recordings one after another."""

    def __repr__(self) -> str:
        rows = [["", "one-step RMSE", "fit", "free-run RMSE", "fit"]]
        for index, name in enumerate(self.output_names):
            rows.append([printable(name)])
            for errors in (self.one_step, self.free_run):
                rmse, fit = errors.rmse[index], errors.fit[index]
                rows[-1] += (
                    [f"{rmse:.4g}", f"{fit:.2f}%" if fit > -1e4 else f"{fit:.2g}%"]
                    if np.isfinite(rmse)
                    else ["blew up", "-"]
                )
        return "\n".join([format_table(rows), *as_lines(self.diagnoses)])

    def plot_simulation(self) -> "Figure":
        """The measured outputs against the free run."""
        from srjax.dynamics.validation.plots import plot_simulation

        return plot_simulation(self)

    def plot_residuals(self) -> "Figure":
        """The one-step residuals, their autocorrelation, and their correlation with each input."""
        from srjax.dynamics.validation.plots import plot_residuals

        return plot_residuals(self)


@single_threaded_blas()
def compare(
    recordings: Sequence[Recording],
    one_step: Sequence[np.ndarray],
    free_run: Sequence[np.ndarray],
    output_names: tuple[str, ...],
    input_names: tuple[str, ...],
    timed: bool,
    diagnoses: tuple[Diagnosis, ...],
) -> Validation:
    """A value that is missing is not scored, and a row that has none is left out."""
    present = np.vstack([each.present for each in recordings])
    kept = present.any(1)
    measured = np.where(present, np.vstack([each.y for each in recordings]), np.nan)[kept]
    pairs = zip(recordings, one_step, strict=True)
    residuals = [np.where(each.present, each.y - predicted, 0) for each, predicted in pairs]
    inputs = [each.u for each in recordings]
    longest = min(_LONGEST_LAG, max(map(len, recordings)) // 4)
    lags = np.arange(-longest, longest + 1)
    with np.errstate(all="ignore"):
        own = np.einsum("lii->li", _correlation(residuals, residuals, lags))
        of_inputs = np.einsum("lii->li", _correlation(inputs, inputs, lags))
        # Bartlett's formula: two smooth signals correlate by chance more than two white ones do.
        widening = np.maximum(own.T @ of_inputs, 1.0)
        band = _NORMAL_99 / np.sqrt(len(measured))
        return Validation(
            output_names,
            input_names,
            measured,
            _errors(measured, np.vstack(one_step)[kept]),
            _errors(measured, np.vstack(free_run)[kept]),
            Correlation(lags[longest:], own[longest:], np.full(len(output_names), band)),
            Correlation(lags, _correlation(residuals, inputs, lags), band * np.sqrt(widening)),
            tuple(each.t[each.present.any(1)] for each in recordings),
            "time" if timed else "sample",
            diagnoses,
        )


def _errors(measured: np.ndarray, predicted: np.ndarray) -> Errors:
    present = ~np.isnan(measured)
    rmse = np.sqrt(np.mean(np.square(measured - predicted), axis=0, where=present))
    rmse[np.isnan(rmse)] = np.inf
    size = np.abs(measured).max(axis=0, where=present, initial=0)
    spread = np.maximum(measured.std(axis=0, where=present), 1e-8 * size)  # y may be constant
    return Errors(rmse, 100 * (1 - np.where(rmse > 0, rmse / spread, 0.0)), predicted)


def _correlation(later: Sequence[np.ndarray], earlier: Sequence[np.ndarray], lags: np.ndarray) -> np.ndarray:
    """The correlation (lags, i, j) of later[k, i] with earlier[k - lag, j]. No pair spans two recordings."""

    def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
        whole = np.vstack(parts)
        mean, spread = whole.mean(axis=0), whole.std(axis=0) * np.sqrt(len(whole))
        gap = np.zeros((lags[-1], whole.shape[1]))
        return np.vstack(
            [block for part in parts for block in ((part - mean) / np.where(spread > 0, spread, np.inf), gap)]
        )

    a, b = joined(later), joined(earlier)
    return np.stack([a.T @ np.roll(b, lag, axis=0) for lag in lags])
