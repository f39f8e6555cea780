"""The commands on what instruments and simulators write, and on data at another rate."""

import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srjax

LOGS = Path(__file__).parents[1] / "data" / "logs"
FIT = "--states position,speed --inputs force --one-step --generations 5 --operators +,-,*,sin"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["modelica_events.csv", "rostopic_ns.csv"])
def test_the_law_of_a_simulators_log(cli, name):
    shutil.copy(LOGS / name, "log.csv")
    assert cli("fit log.csv --states x --inputs u --continuous --operators +,-,* --json").json["size"] < 10
    assert_allclose(srjax.load("model.json").predict([[1], [0]], [[0], [1]]), [[-2], [3]], rtol=1e-3)
    run, measured = pd.read_csv(io.StringIO(cli("simulate model.json log.csv").out)), pd.read_csv("log.csv")
    assert_allclose(run.iloc[:, 1], measured.filter(regex="x$").iloc[:, 0], atol=1e-3)


def test_a_discrete_fit_passes_over_the_earlier_row_of_an_event(cli, record):
    log = record()
    pd.concat([log[:21].assign(force=[*log["force"][:20], 9]), log[20:]]).to_csv("log.csv", index=False)
    result = cli(f"fit log.csv {FIT} --json")
    assert result.json["errors"]["free_run"]["speed"]["rmse"] < 1e-9 and "warning" not in result.err


def test_a_coarse_clock_is_refused_for_derivatives(cli, record):
    record().assign(time=np.arange(60) // 3).to_csv("log.csv", index=False)
    result = cli("fit log.csv --states speed --continuous")
    assert result.code == 1 and "too coarse" in result.err and "--period" in result.err


def test_the_pause_in_a_data_set_splits_the_recording(cli):
    shutil.copy(LOGS / "vernier.csv", "log.csv")
    result = cli("fit log.csv --states Position --one-step --generations 5 --holdout 0")
    assert result.code == 0 and "split at 1 long interval" in result.err and "0.01 apart" in result.err


def test_a_saved_model_knows_its_rate(cli, log):
    assert cli(f"fit log.csv {FIT} --json").json["period"] == 0.1
    assert "every 0.1" in cli("show model.json").err and "period is 0.1" in cli("export model.json c").out
    log.assign(time=2 * log["time"]).to_csv("slow.csv", index=False)
    log.assign(time=1000 * log["time"]).rename(columns={"time": "t [ms]"}).to_csv("same.csv", index=False)
    log.drop(columns="time").to_csv("untimed.csv", index=False)
    for command in ("show model.json --test", "simulate model.json"):
        for data in ("slow.csv", "untimed.csv --period 0.2"):
            code, _, err = cli(f"{command} {data}")
            assert (
                code == 0 and err.count("a sample every 0.2, but the model was fitted to one every 0.1") == 1
            )
        for data in ("log.csv", "same.csv", "untimed.csv"):
            assert cli(f"{command} {data}")[::2] == (0, "")


def plant_of(path="model.json"):
    return srjax.load(path).predict(np.eye(3)[:, :2], np.eye(3)[:, 2:])


@pytest.mark.parametrize(
    "layout",
    [
        "%H:%M",
        "%I:%M:%S %p",
        "%M:%S.0",
        "%d/%m/%Y %H:%M",
        "%d.%m.%Y,%H:%M:%S",
        "%Y/%m/%d/%H:%M:%S.%f",
        "newest first",
    ],
)
def test_any_clock_shows_its_pause(cli, record, layout):
    step = "s" if layout.startswith("%M") else "min"
    stamps = pd.date_range(
        "2024-05-03 23:30" if step == "min" else "2024-05-03 10:59:30", periods=60, freq=step
    )
    log = record().assign(time=stamps.strftime(layout) if "%" in layout else stamps).drop(range(20, 30))
    text = log[:: 1 if "%" in layout else -1].to_csv(index=False).replace('"', "")
    Path("log.csv").write_text(text.replace("time", "Date,Time") if "," in layout else text)
    report = cli(f"fit log.csv {FIT} --json").json
    assert report["period"] == (1 if step == "s" else 60) and report["fitted_rows"] == 40
    assert report["errors"]["free_run"]["speed"]["rmse"] < 1e-7
    assert_allclose(plant_of(), [[0.9, -0.5], [0.25, 0.5], [0, 1]], atol=1e-7)
    assert_allclose(
        cli("simulate model.json log.csv --json").json["speed"], pd.read_csv("log.csv")["speed"], atol=1e-7
    )


def test_dates_that_cannot_be_read_stop_a_dynamic_fit(cli, record):
    record(10).assign(time=[f"01/{day:02}/2024" for day in range(1, 11)]).to_csv("log.csv", index=False)
    result = cli(f"fit log.csv {FIT}")
    assert result.code == 1 and "--date-format" in result.err.splitlines()[-1]


def test_a_time_that_goes_back_once_is_refused_with_its_row(cli, record):
    record().assign(time=np.r_[0:30, 10:40]).rename(columns={"time": "Time (s)"}).to_csv(
        "log.csv", index=False
    )
    result = cli(f"fit log.csv {FIT}")
    assert (
        result.code == 1
        and "log.csv: column 'Time (s)' must increase, but runs backwards at row 30" in result.err
    )


def test_the_stated_unit_counts_in_every_command(cli):
    t = np.arange(30) / 20
    pd.DataFrame({"time [ms]": 1000 * t, "x": np.exp(-2 * t)}).to_csv("ms.csv", index=False)
    pd.DataFrame({"time [s]": t, "x": 3 * np.exp(-2 * t)}).to_csv("s.csv", index=False)
    report = cli("fit ms.csv s.csv --states x --continuous --generations 20 --json").json
    assert (report["size"], report["time_unit"], report["diagnoses"]) == (3, "ms", [])
    assert srjax.load("model.json").predict([1.0]) == pytest.approx(-0.002)
    run = cli("simulate model.json s.csv --json").json
    assert_allclose([run["time"], run["x"]], [t, 3 * np.exp(-2 * t)], rtol=1e-4)
    assert cli("show model.json --test s.csv --json").json["errors"]["free_run"]["x"]["fit"] > 99.99


def test_runs_that_a_line_of_text_parts_are_recordings(cli):
    lines = ["time\tV(out)"]
    for run, start in enumerate((1, 2, 4)):
        lines.append(f"Step Information: V0={start}  (Run: {run + 1}/3)")
        lines += [f"{t:.15e}\t{start * np.exp(-t / 1e-3):.9e}" for t in np.linspace(0, 2e-3, 20)]
    Path("runs.txt").write_text("\n".join(lines) + "\n")
    assert cli("fit runs.txt --states V(out) --continuous --generations 20").code == 0
    assert srjax.load("model.json").predict([1.0]) == pytest.approx(-1000, rel=1e-3)


def test_a_law_may_read_the_time_that_orders_its_rows(cli):
    random = np.random.default_rng(0)
    time, dose = np.sort(random.uniform(0, 5, 60)), random.uniform(1, 5, 60)
    pd.DataFrame({"time": time, "dose": dose, "conc": dose * np.exp(-0.7 * time)}).to_csv(
        "pk.csv", index=False
    )
    assert cli("fit pk.csv --target conc --json").json["equations"] == ["conc = dose*exp(-0.7*time)"]
