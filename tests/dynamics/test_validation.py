import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.signal import lfilter
from sklearn.exceptions import NotFittedError

from srjax import NARX, ODE, StateSpace

RANDOM = np.random.default_rng(0)
U, NOISE = RANDOM.normal(size=2000), RANDOM.normal(0, 0.1, 2000)
Y = lfilter([0, 1, 0.4], [1, -0.8], U) + lfilter([1], [1, -0.8], NOISE)


def arx(known, text, name="y"):
    columns = [f"{name}[k-1]", "u[k-1]", "u[k-2]"]
    return known("narx", [text], columns, [name], inputs=["u"], output_lags=[[1]], input_lags=[[1, 2]])


def test_the_errors_of_the_true_model_are_the_noise(known):
    report = arx(known, "0.8*y[k-1] + u[k-1] + 0.4*u[k-2]").validate(Y, U, window=10)
    free_run = np.sqrt(np.mean(lfilter([1], [1, -0.8], NOISE[10:]) ** 2))
    np.testing.assert_allclose(report.residuals[:, 0], NOISE[10:], atol=1e-12)
    assert report.one_step.rmse == pytest.approx(np.sqrt(np.mean(NOISE[10:] ** 2)))
    assert report.free_run.rmse == pytest.approx(free_run)
    assert report.free_run.fit == pytest.approx(100 * (1 - free_run / Y[10:].std()))
    assert f"{free_run:.4g}" in str(report)
    centred = NOISE[10:] - NOISE[10:].mean()
    own = report.autocorrelation
    np.testing.assert_allclose(
        own.values[:, 0], np.correlate(centred, centred, "full")[1989:2015] / (centred @ centred)
    )
    assert own.band == pytest.approx(2.5758 / np.sqrt(1990))
    assert np.mean(np.abs(report.cross_correlation.values) > report.cross_correlation.band) < 0.05


def test_a_missing_input_lag_shows_in_the_cross_correlation(known):
    cross = arx(known, "0.8*y[k-1] + u[k-1]").validate(Y, U).cross_correlation
    assert cross.lags[np.abs(cross.values[:, 0, 0]) > 2 * cross.band[0, 0]].tolist() == [2]


def test_a_run_that_blows_up_is_reported_and_plotted(known):
    with pytest.warns(RuntimeWarning, match="blew up"):
        report = arx(known, "3*y[k-1]").validate(Y, U)
    assert report.free_run.rmse == np.inf and "blew up" in str(report)
    figure = report.plot_simulation()
    assert figure.axes[0].get_ylim()[1] < 5 * Y.max()
    plt.close(figure)


def test_plots_show_every_recording_and_keep_names_as_text(known, tmp_path):
    model = arx(known, "u[k-1]", name=r"$\x$")
    report = model.validate([Y[:50], Y[100:200]], [U[:50], U[100:200]], t=0.1)
    simulation, residuals = report.plot_simulation(), report.plot_residuals()
    np.testing.assert_array_equal(simulation.axes[0].lines[1].get_ydata(), Y[102:200])
    assert [axis.get_title() for axis in residuals.axes][1:] == ["Autocorrelation", "Correlation with u"]
    for figure in (simulation, residuals):
        figure.savefig(tmp_path / "plot.png")
        plt.close(figure)
    with pytest.raises(ValueError, match="does not hold the front"):
        model.plot_front()


@pytest.mark.parametrize("kind", [StateSpace, NARX, ODE])
def test_an_unfitted_model_says_so_whatever_the_window(kind):
    with pytest.raises(NotFittedError):
        kind().validate(np.arange(9.0), t=0.1, window=3)
