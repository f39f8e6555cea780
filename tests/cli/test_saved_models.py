import io
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srjax

STATES = ["position", "speed"]


@pytest.fixture(scope="module")
def models(record):
    log, t = record(), np.linspace(0, 2, 50)
    search = srjax.SymbolicRegressor(random_state=0, verbose=False)
    decay = pd.DataFrame({"charge": np.exp(-t)})
    return {
        "states": srjax.StateSpace(search, objective="one-step").fit(log[STATES], log[["force"]]),
        "narx": srjax.NARX(2, 2, search, objective="one-step").fit(log["position"], log["force"]),
        "halving": srjax.StateSpace(search, objective="one-step").fit(
            pd.DataFrame({"mass": 0.5 ** np.arange(9)})
        ),
        "ode": srjax.ODE(search, objective="one-step").fit(decay, t=t, x_dot=-decay),
        "plain": search.fit(log[["speed", "force"]], (log["speed"] * log["force"]).rename("power")).model_,
    }


@pytest.fixture(autouse=True)
def saved(cli, models):
    for name, model in models.items():
        model.save(f"{name}.json")


def table(result):
    assert result.code == 0, result.err
    return pd.read_csv(io.StringIO(result.out))


@pytest.mark.parametrize(
    ("name", "kind"), [("states", "state-space"), ("narx", "narx"), ("ode", "ode"), ("plain", "model")]
)
def test_show(cli, models, name, kind):
    assert cli(f"show {name}.json").out == f"{models[name]}\n"
    report = cli(f"show {name}.json --json").json
    assert (report["kind"], report["equations"]) == (kind, str(models[name]).splitlines())


def test_show_scores_a_file_with_other_column_names(cli, log):
    log.assign(watts=log["speed"] * log["force"] + 2).rename(columns={"speed": "v"}).to_csv("new.csv")
    report = cli("show plain.json --test new.csv --inputs v,force --target watts --json").json
    assert report["errors"]["prediction"]["power"]["rmse"] == pytest.approx(2)


@pytest.mark.parametrize(("name", "outputs", "window"), [("states", STATES, 1), ("narx", ["position"], 2)])
def test_a_free_run_reads_only_the_first_outputs(cli, log, name, outputs, window):
    log.assign(**{column: log[column][:window] for column in outputs}).to_csv("start.csv", index=False)
    assert_allclose(table(cli(f"simulate {name}.json start.csv")), log[["time", *outputs]], atol=1e-7)
    log[["force"]].to_csv("inputs.csv", index=False)
    initial = ",".join(map(str, log[outputs][:window].to_numpy().ravel()))
    assert cli(f"simulate {name}.json inputs.csv --initial={initial} -o run.csv").out == ""
    assert_allclose(pd.read_csv("run.csv"), log[outputs], atol=1e-7)


def test_a_run_starts_again_after_a_pause(cli, log):
    log.drop(range(20, 25)).to_csv("paused.csv", index=False)
    assert_allclose(
        table(cli("simulate states.json paused.csv"))[STATES], log[STATES].drop(range(20, 25)), atol=1e-7
    )
    assert "recording is broken" in cli("simulate states.json paused.csv --initial 0,0").err


def test_models_with_no_input(cli):
    assert cli("simulate halving.json --initial 8 --steps 3 --json").json["mass"] == pytest.approx(
        [8, 4, 2, 1]
    )
    run = table(cli("simulate ode.json --initial 2 --steps 4 --period 0.25"))
    assert_allclose(run["charge"], 2 * np.exp(-np.linspace(0, 1, 5)), rtol=1e-6)
    Path("times.csv").write_text("t,charge\n1,3\n1.5,\n1.7,\n")
    assert_allclose(
        table(cli("simulate ode.json times.csv"))["charge"], 3 * np.exp([0, -0.5, -0.7]), rtol=1e-6
    )


def test_separate_rows_are_predicted_one_by_one(cli, log, transitions):
    assert_allclose(
        table(cli("simulate plain.json log.csv"))["power"], log["speed"] * log["force"], atol=1e-7
    )
    result = cli("simulate states.json first_test.txt")
    assert_allclose(table(result), transitions[3::3, :2], atol=1e-7)
    assert "one step ahead" in result.err


def test_export(cli, models):
    assert cli("export narx.json c").out.strip() == models["narx"].export("c").strip()
    assert cli("export ode.json latex --json").json["source"] == models["ode"].export("latex")
    assert cli("export states.json -o rig.py --name advance").code == 0
    assert_allclose(runpy.run_path("rig.py")["advance"]([1.0, 2.0], [3.0]), [1.4, 3.5])
    cli("export states.json -o rig_step.m")
    assert "= rig_step(" in Path("rig_step.m").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("show absent.json", "No such file"),
        ("show log.csv", "not a srjax model file"),
        ("show states.json --plot", "--test FILE"),
        ("export states.json", "Name a language"),
        ("export states.json fortran", "Unknown language"),
        ("export states.json c -o states.json", "would overwrite"),
        ("simulate states.json", "The model reads force"),
        ("simulate states.json log.csv --initial 1", "needs 2 value(s)"),
        ("simulate states.json log.csv --steps 5", "not both"),
        ("simulate states.json log.csv --states speed", "one column for each"),
        ("simulate halving.json log.csv", "give --initial"),
        ("simulate ode.json --initial 1 --steps 5", "--period"),
        ("simulate plain.json log.csv --initial 1", "needs a dynamic model"),
    ],
)
def test_mistakes(cli, log, line, message):
    code, out, err = cli(line)
    assert (code, out) == (1, "") and err.startswith("error: ") and message in err


def test_the_warnings_of_a_fit_name_the_files_rows_and_stay_with_the_model(cli, record):
    log = record()
    log.loc[30, "speed"], log.loc[40, "position"] = -999, np.nan
    log.to_csv("faulty.csv", index=False)
    line = "fit faulty.csv --states position,speed --inputs force --one-step --rows 5: --json"
    fitted = cli(line)
    found = fitted.json["diagnoses"]
    assert {each["cause"]: each["rows"] for each in found} == {"missing-values": [40], "wild-rows": [30]}
    assert fitted.json["errors"]["free_run"]["speed"]["rmse"] < 1e-9
    assert cli("show model.json --json").json["diagnoses"] == found
    assert all(
        each["evidence"] in text for each in found for text in (fitted.err, cli("show model.json").out)
    )
    assert "wild-rows" not in cli(f"{line} --loss squared").out
