import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import srjax

FIXTURES = Path(__file__).parents[1] / "fixtures"
RUNS = {
    "state-space": (lambda model: model.simulate([1, 2], [4, 0])[-1], [1.25, 4.75]),
    "narx": (lambda model: model.simulate([1, 2], [0, 0, 3, 1])[-1], 2.0),
    "ode": (lambda model: model.simulate(0, [0, 2], t=[0, 1])[-1], [2 / np.e]),
}


def fixture(kind, version=1):
    return FIXTURES / f"dynamics-{kind}-v{version}.json"


@pytest.mark.parametrize("kind", RUNS)
def test_files_of_version_1_load_run_and_lose_nothing_when_saved(kind, tmp_path):
    model, (run, expected) = srjax.load(fixture(kind)), RUNS[kind]
    np.testing.assert_allclose(run(model), expected, atol=1e-8)
    assert getattr(model, "period_", None) is None
    model.save(tmp_path / "again.json")
    old, new = (json.loads(path.read_text()) for path in (fixture(kind), tmp_path / "again.json"))
    assert old.pop("details").items() <= new["details"].items()
    assert (old | {"version": 6}).items() <= new.items()


@pytest.mark.parametrize("kind", RUNS)
def test_files_of_version_2_load_run_and_save_unchanged(kind, tmp_path):
    model = srjax.load(fixture(kind, 2))
    if kind == "ode":  # dx/dt = -2*x, on milliseconds since 1970
        np.testing.assert_allclose(model.simulate(1, t=[1.7e12, 1.7e12 + 500])[-1], 1 / np.e, rtol=1e-5)
    elif kind == "narx":  # y[k] = 0.5*y[k-1] + u[k-1]
        assert model.period_ == 0.25
        np.testing.assert_allclose(model.simulate([2], [3, 0]), [2, 4])
    else:  # the states halve and quarter, and were fitted from columns labelled 7 and 3
        assert model.period_ == 0.25
        np.testing.assert_allclose(model.predict(pd.DataFrame({3: [4.0], 7: [6.0]})), [[3, 1]])
    model.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(fixture(kind, 2).read_text()) | {
        "version": 6
    }


def test_a_file_of_version_5_loads_runs_and_saves_unchanged(tmp_path):
    model = srjax.load(fixture("ode", 5))  # d(angle)/dt = 100*t and d(x)/dt = 1e6*(angle - x)
    t = np.linspace(1, 4, 61)
    angle = 50 * t**2
    np.testing.assert_allclose(model.simulate([50, 50], t=t), np.c_[angle, angle], rtol=1e-5)
    assert model.validate(np.c_[angle % 360, angle], t=t).free_run.rmse.max() < 0.01
    assert [(each.cause, each.rows) for each in model.diagnoses_] == [("wild-rows", (3, 8))]
    model.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(fixture("ode", 5).read_text()) | {
        "version": 6
    }


def test_a_file_of_version_6_loads_prints_and_saves_unchanged(tmp_path):
    model = srjax.load(fixture("ode", 6))
    assert (model.time_unit_, model.time_origin_) == ("s", pd.Timestamp("2024-03-01 10:00"))
    assert str(model) == "d(T)/dt = 0.002*u - 0.01234*(T - 293.15)"
    model.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == fixture("ode", 6).read_text()


def test_a_model_that_reads_the_time_gets_it_everywhere():
    model, exported = srjax.load(fixture("ode", 5)), {}
    exec(model.export("python"), exported)
    for rates in (model.rhs(2.0, [1, 1]), model.predict([1, 1], t=2), exported["rhs"](2.0, [1, 1])):
        np.testing.assert_allclose(rates, [200, 0])
    with pytest.warns(UserWarning, match="counts as 0"):
        np.testing.assert_allclose(model.predict([1, 1]), [0, 0])


def test_an_ode_of_version_1_gets_its_times_as_they_are_written():
    model = srjax.load(fixture("ode"))
    np.testing.assert_allclose(model.simulate(0, [0, 2], t=[1.7e12, 1.7e12 + 1])[-1], [2 / np.e], atol=1e-8)


def test_a_plain_model_loads_as_one(written, tmp_path):
    model = written(["2*a"], ["a"], ["y"])
    model.save(tmp_path / "model.json")
    assert srjax.load(tmp_path / "model.json") == model


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("state-space", {"inputs": ["other"]}),
        ("state-space", {"inputs": None}),
        ("state-space", {"decimate": 0}),
        ("state-space", {"period": 0}),
        ("state-space", {"period": "fast"}),
        ("state-space", {"input_labels": [1, 2, 3]}),
        ("narx", {"output_lags": [[0]]}),
        ("narx", {"input_lags": [[10**12]]}),
        ("narx", {"input_lags": "1"}),
        ("ode", {"max_step": -1.0}),
        ("ode", {"input_hold": []}),
        ("ode", {"turns": [7]}),
        ("ode", {"clock": {"unit": "fortnight"}}),
        ("ode", {"clock": {"unit": "s", "origin": "soon"}}),
        ("ode", {"time": "t"}),
        ("ode", {"diagnoses": [{"cause": "drift"}]}),
    ],
)
def test_damaged_details_are_refused(kind, change, tmp_path):
    document = json.loads(fixture(kind).read_text())
    document["details"] |= change
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged"):
        srjax.load(tmp_path / "model.json")


def test_an_unknown_kind_is_named(tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(json.loads(fixture("ode").read_text()) | {"kind": "pde"}))
    with pytest.raises(ValueError, match="unknown kind 'pde'"):
        srjax.load(tmp_path / "model.json")
