import csv
import json

import numpy as np
import pytest
from scipy.stats import t as student

import srjax
from srjax.control import stack_transitions
from srjax.experiments import swing_up
from srjax.experiments import swing_up_task as task
from srjax.experiments.benchmarks.control.refinement import real_runs, table
from srjax.systems import Pendulum


def test_the_command_learns_swings_up_and_reports(tmp_path, capsys):
    swing_up.main(["--out", str(tmp_path / "c3"), "--trials", "4", "--searches", "1"])
    folder = tmp_path / "c3"
    summary = json.loads((folder / "summary.json").read_text())
    models = summary["models"]
    assert models["refined"]["held"] == models["true"]["held"] == 4
    assert models["refined"]["median_return"] == pytest.approx(models["true"]["median_return"], rel=0.05)
    assert "alpha_dot[k+1] =" in capsys.readouterr().out
    assert len(list(folder.glob("*.png"))) == 4

    refined = srjax.load(folder / "refined-model.json")
    np.testing.assert_allclose(
        refined.predict([[3, 1]], [[1]]), Pendulum().predict([[3, 1]], [[1]]), atol=0.3
    )

    with open(folder / "returns.csv") as file:
        rows = list(csv.DictReader(file))
    a, b = (
        np.array([float(r["discounted_return"]) for r in rows if r["model"] == m])
        for m in ("initial", "refined")
    )
    va, vb = a.var(ddof=1) / 4, b.var(ddof=1) / 4
    welch = 2 * student.sf(abs(a.mean() - b.mean()) / np.sqrt(va + vb), 3 * (va + vb) ** 2 / (va**2 + vb**2))
    assert summary["welch_p_value"] == pytest.approx(welch)


def test_the_rig_is_noisy_quantised_and_finer_than_the_model():
    rig = task.make_rig(0)
    x, u = task.record_random(rig, 0)
    assert u.shape == (100, 1)
    counts = x[:, 0] / (2 * np.pi) * 2000
    np.testing.assert_allclose(counts, counts.round(), atol=1e-9)
    np.testing.assert_allclose((x - rig.true_states).std(axis=0), [0.005, 0.2], rtol=0.2)
    assert abs(Pendulum().predict(rig.true_states[:-1], u) - rig.true_states[1:]).max() > 0.01


def test_four_of_eight_swing_ups_explore_within_two_volts():
    policy = task.true_policy()
    runs = task.record_swing_ups(task.make_rig(0), policy, 0)
    assert [any(policy(x) != u for x, u in zip(run.x, run.u, strict=False)) for run in runs] == [
        False
    ] * 4 + [True] * 4
    assert max(abs(run.u).max() for run in runs) == 2


def test_one_slip_in_the_last_second_fails_a_seed():
    def trial(slip_at, discounted_return):
        states = np.tile([-np.pi, 0.0], (101, 1))
        states[slip_at, 0] += 0.21
        return task.Trial(None, states, discounted_return)

    report = table({"true": [[trial(79, -10)] * 2], "learned": [[trial(0, -11), trial(80, -11)]]})
    assert "| true | 1 of 1 | 2 of 2 | -10.00 | 0.0% |" in report
    assert "| learned | 0 of 1 | 1 of 2 | -11.00 | 10.0% |" in report


def test_the_authors_two_files_hold_the_same_transitions(shared_data):
    x, u, x_next = stack_transitions(real_runs("c3-refined", shared_data))
    assert (np.sqrt(np.square(Pendulum().predict(x, u) - x_next).mean(axis=0)) < [0.03, 1.0]).all()


@pytest.mark.parametrize("arguments", [["--trials", "1"], ["--seed", "-1"], ["--out", __file__]])
def test_bad_options_are_refused_before_any_work(arguments, tmp_path, capsys):
    with pytest.raises(SystemExit):
        swing_up.main(["--out", str(tmp_path), *arguments])
    assert f"{arguments[0]} must" in capsys.readouterr().err
