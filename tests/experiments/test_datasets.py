import csv

import numpy as np
import pytest

from srjax.experiments import datasets
from srjax.experiments.datasets import VARIABLES, load
from srjax.systems import Pendulum

EULER_FILE = "analytic-models/Inverted pendulum/Simulation data/Euler/data/1dof_N1L20_fri00_5V_4.txt"


def test_every_published_cell_loads(shared_data):
    with open(shared_data.parent / "paper" / "tables.csv") as file:
        rows = list(csv.DictReader(file))
    cells = {(r["experiment"], r["variable"], int(r["n_samples"]), float(r["noise"])) for r in rows}
    assert {cell[:2] for cell in cells} == {(e, v) for e, names in VARIABLES.items() for v in names}
    test_rows = {"a": 11**5, "b1": 3000, "c1": 31**3, "c2": 31**3, "c3-initial": 22, "c3-refined": 145}
    for experiment, variable, n_samples, noise in cells:
        if n_samples > 2000:
            continue
        split = load(experiment, variable, n_samples, noise, shared_data / "derner")
        assert split.X_train.shape == (len(split.y_train), len(split.input_names))
        assert split.X_test.shape == (len(split.y_test), len(split.input_names))
        if experiment != "b2":
            assert (len(split.y_train), len(split.y_test)) == (n_samples, test_rows[experiment])


def test_b2_regressors_equal_the_published_file(shared_data):
    path = "derner/analytic-models/Walking robot/Simulation data/RK4_NARX/data/1_Torso_Angle_100.txt"
    published = np.loadtxt(shared_data / path, skiprows=2)
    split = load("b2", "torso_angle", 100, data=shared_data)
    np.testing.assert_allclose(np.column_stack([split.X_train, split.y_train]), published, atol=1e-12)


@pytest.mark.parametrize("variable", VARIABLES["b2"])
def test_b2_drops_one_row_for_each_of_the_14_episodes(shared_data, variable):
    split = load("b2", variable, 2000, data=shared_data)
    assert len(split.y_train) + len(split.y_test) == 5000 - 14


@pytest.mark.parametrize("variable", VARIABLES["b1"])
def test_a_walker_target_is_the_next_value_of_the_column_with_its_name(shared_data, variable):
    split = load("b1", variable, 50, data=shared_data)
    np.testing.assert_array_equal(split.y_train[:-1], split.X_train[1:, split.input_names.index(variable)])


def test_simulated_c1_follows_the_papers_printed_equation():
    split = load("c1", "alpha_dot", 50)
    for X, y in (split[:2], split[2:4]):
        angle, rate, u = X.T
        printed = 0.9102924564 * rate - 0.2369404025 * np.sign(rate) + 1.5727561084 * u
        np.testing.assert_allclose(y, printed - 6.3168590065 * np.sin(angle), atol=1e-7)


def test_simulated_noise_is_in_the_trajectory_and_not_in_the_test_grid():
    clean, noisy = load("c2", "alpha_dot", 1000), load("c2", "alpha_dot", 1000, 0.05)
    np.testing.assert_allclose((noisy.X_train - clean.X_train).std(axis=0), [0.05 * np.pi, 2, 0], rtol=0.1)
    np.testing.assert_array_equal(noisy.y_train[:-1], noisy.X_train[1:, 1])
    np.testing.assert_array_equal(noisy.y_test, Pendulum().test_grid()[2][:, 1])


def test_a_smaller_set_starts_a_larger_one_and_edits_do_not_persist():
    small = load("a", "phi", 20)
    expected = small.X_train.copy()
    small.X_train[:] = 0
    np.testing.assert_array_equal(load("a", "phi", 1500).X_train[:20], expected)
    np.testing.assert_array_equal(load("a", "phi", 20).X_train, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("d", "alpha", 20), "choose from a, b1"),
        (("c1", "phi", 20), "choose from alpha, alpha_dot"),
        (("c1", "alpha", 0), "at least 1"),
        (("c1", "alpha", 20, 0.1), "only experiment c2"),
    ],
)
def test_bad_cells_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        load(*arguments)


def test_an_incomplete_folder_names_what_is_missing(tmp_path):
    with pytest.raises(ValueError, match="analytic-models is missing"):
        load("c1", "alpha", 20, data=tmp_path)
    path = tmp_path / EULER_FILE
    path.parent.mkdir(parents=True)
    with pytest.raises(ValueError, match="1dof_N1L20_fri00_5V_4.txt is missing"):
        load("c1", "alpha", 20, data=tmp_path)
    path.write_text("3\n20\n1\t2\t3\t4\n")
    with pytest.raises(ValueError, match="cut short"):
        load("c1", "alpha", 20, data=tmp_path)


def test_simulated_c3_extends_its_random_data_with_swing_ups():
    initial, refined = load("c3-initial", "alpha_dot", 46), load("c3-refined", "alpha_dot", 302)
    np.testing.assert_array_equal(refined.X_train[:46], initial.X_train)
    assert (len(initial.y_test), len(refined.y_test)) == (33, 166)
    assert not set(refined.y_train) & set(refined.y_test)
    physical = Pendulum().predict(refined.X_test[:, :2], refined.X_test[:, 2:])[:, 1]
    assert 0.2 < np.std(physical - refined.y_test) < 0.4
    with pytest.raises(ValueError, match="has 67 simulated training rows"):
        load("c3-initial", "alpha", 68)


def test_the_largest_walker_column_is_simulated_and_no_lag_spans_two_episodes(monkeypatch, tmp_path):
    def record(self, steps, seed):
        clocks = np.arange(101.0), 1000 + np.arange(steps - 99.0)
        return [np.outer(t, np.ones(14)) for t in clocks], [np.outer(t[:-1], np.ones(6)) for t in clocks]

    monkeypatch.setattr(datasets.Walker, "record", record)
    monkeypatch.setattr(datasets, "_simulate_walker", datasets._simulate_walker.__wrapped__)
    (tmp_path / "analytic-models").mkdir()
    split = load("b2", "left_knee_angle", 5000, data=tmp_path)
    assert (len(split.y_train), len(split.y_test)) == (4998, 3000)
    assert split.y_train.max() < split.y_test.min()
    np.testing.assert_array_equal(
        split.y_train[:, None] - split.X_train, [[1] * 7 + [2] * 7 + [1] * 6 + [2] * 6] * 4998
    )
