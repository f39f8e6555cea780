"""The numbers that compare a model with recordings, from which reports and plots are made."""

from dataclasses import dataclass, field

import numpy as np

from srjax.model.diagnosis import Diagnosis
from srjax.pickles import Pickled


@dataclass(frozen=True)
class Errors(Pickled):
    """One kind of prediction, over all scored samples.

    Attributes:
        rmse: The root mean square error of each output; infinite if the run blew up.
        fit: ``100 * (1 - rmse / std(y))`` for each output: 100 is perfect, and 0 no better than the mean.
        predicted: The predictions, (samples, outputs).
    """

    rmse: np.ndarray
    fit: np.ndarray
    predicted: np.ndarray = field(repr=False)


@dataclass(frozen=True)
class Correlation(Pickled):
    """Correlation coefficients by lag, with the band that holds 99% of them if the model is right.

    Attributes:
        lags: Positive where the residual is the later of the two.
        values: (lags, outputs) for an autocorrelation, and (lags, outputs, inputs) for a cross-correlation.
        band: The half-width, in the shape of one row of `values`.
    """

    lags: np.ndarray
    values: np.ndarray
    band: np.ndarray


@dataclass(frozen=True, repr=False)
class Comparison(Pickled):
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]
    measured: np.ndarray
    one_step: Errors
    free_run: Errors
    autocorrelation: Correlation
    cross_correlation: Correlation
    _times: tuple[np.ndarray, ...]
    _time_label: str
    diagnoses: tuple[Diagnosis, ...] = ()  # those of the model's fit

    @property
    def residuals(self) -> np.ndarray:
        """Measured minus predicted one step ahead."""
        return self.measured - self.one_step.predicted
