"""Templates and hidden states. No template has a `?`, so nothing searches."""

import io
import json
import math
import shlex
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srjax
from srjax.cli import fit, main
from srjax.cli.parser import build_parser

SIGNALS = "--states position --inputs force"
FORMS = "--template '1=a*position + 0.25*speed' --template 'speed[k+1] = 0.5*speed + b*position + force'"
STARTS = "--parameter a=0.8,0, --parameter b=-0.4,-inf,0"


@pytest.fixture(scope="module")
def fitted(record, tmp_path_factory):
    """The file, the report and the messages of one fit, whose held-out part is shorter than its window."""
    with chdir(tmp_path_factory.mktemp("hidden")):
        record().drop(columns="speed").to_csv("log.csv", index=False)
        line = f"fit log.csv {SIGNALS} --hidden speed {FORMS} {STARTS} --holdout 0.05 --json"
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
            assert main(shlex.split(line)) == 0, err.getvalue()
        return Path("model.json").read_text(), json.loads(out.getvalue()), err.getvalue()


@pytest.fixture
def model(fitted, log):
    Path("model.json").write_text(fitted[0])
    return srjax.load("model.json")


def test_a_fit_reports_hidden_states_and_parameters(fitted):
    _, report, err = fitted
    assert "position (hidden: speed) from force" in err and "warning" not in err
    assert (report["outputs"], report["hidden"]) == (["position"], ["speed"])
    assert [each.partition(" =")[0] for each in report["equations"]] == ["position[k+1]", "speed[k+1]"]
    assert_allclose([report["parameters"][name]["value"] for name in "ab"], [0.9, -0.5], atol=1e-5)
    assert report["scored_rows"] == 3 < report["window"]
    assert report["errors"]["free_run"]["position"]["rmse"] < 1e-4


def test_show_and_export(cli, model, fitted):
    _, out, err = cli("show model.json")
    assert "\na = 0.9" in out and "Hidden: speed." in err
    assert cli("show model.json --json").json.items() <= fitted[1].items()
    assert cli("export model.json c").out.strip() == model.export("c").strip()


def test_a_short_test_file_keeps_half_of_its_rows_for_scoring(cli, model):
    result = cli(f"show model.json --test log.csv --test-rows :{model.window_} --json")
    assert result.json["scored_rows"] == model.window_ // 2
    assert f"estimated from {model.window_ // 2} row(s)" in result.err


def test_a_run_starts_from_the_estimated_state(cli, model, log):
    plain = cli("simulate model.json log.csv --json")
    assert list(plain.json) == ["time", "position"] and plain.err == ""
    assert_allclose(plain.json["position"], model.forecast(log["position"][: model.window_], log["force"]))
    text, last = cli("simulate model.json log.csv --with-hidden").out, model.window_ - 1
    assert [line.endswith(",") for line in text.splitlines()[1:]] == list(log.index < last)
    assert_allclose(pd.read_csv(io.StringIO(text))["speed"][last:], log["speed"][last:], atol=1e-4)


def test_fewer_measured_rows_warn_and_none_is_an_error(cli, model, log):
    for rows in (0, 1):
        log.assign(position=log["position"][:rows]).to_csv(f"{rows}.csv", index=False)
    result = cli("simulate model.json 1.csv --json")
    assert "from 1 measured row(s)" in result.err
    assert_allclose(result.json["position"][-10:], log["position"][-10:], atol=1e-3)
    assert "needs 1 measured row(s)" in cli("simulate model.json 0.csv").err


def test_initial_is_the_whole_state(cli, model, log):
    assert (
        "needs 2 value(s), but got 1: position, speed." in cli("simulate model.json log.csv --initial 0").err
    )
    start = f"--initial={log['position'][0]},{log['speed'][0]}"
    run = cli(f"simulate model.json log.csv {start} --with-hidden --json").json
    assert_allclose(pd.DataFrame(run), log[["time", "position", "speed"]], atol=1e-4)


def test_transitions_cannot_show_hidden_states(cli, model, transitions):
    assert "Give a recording" in cli("simulate model.json first_test.txt").err
    assert "--hidden does not apply" in cli("fit first_train.txt --states x0 --hidden 1").err


def test_a_plain_template_reads_only_the_columns_that_it_names(cli, log):
    log.assign(y=6 * log["time"], force=log["force"].mask(log.index == 7)).to_csv("log.csv", index=False)
    result = cli("fit log.csv --target y --template a*b*time --parameter a=1 --parameter b=2 --json --plot")
    assert result.json["inputs"] == ["time"] and "Not used: position, speed, force" in result.err
    a, b = result.json["parameters"].values()
    assert a["value"] * b["value"] == pytest.approx(6) and a["standard_error"] is None
    assert any(line.startswith("warning: ") and "'a'" in line for line in result.err.splitlines())
    assert Path("model-front.png").read_bytes().startswith(b"\x89PNG")


def test_a_hole_may_also_read_the_usual_columns(cli, log, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(fit, "_fit", stop)
    assert "speed from time, position, force," in cli("fit log.csv --target speed --template 'time + ?'").err


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("--hidden 2", 2),
        ("--hidden auto", "auto"),
        ("--hidden a,b", ["a", "b"]),
        ("--parameter a=-1", [("a", -1, -math.inf, math.inf)]),
        ("--parameter a=-1,inf,-0.5", [("a", -1, -math.inf, -0.5)]),
        ("--parameter a=1,-2,", [("a", 1, -2, math.inf)]),
    ],
)
def test_values(option, value):
    name, text = option.split()
    assert getattr(build_parser().parse_args(["fit", "log.csv", name, text]), name[2:]) == value


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("--hidden -1", 2, "expected a count"),
        ("--parameter a", 2, "expected NAME=START"),
        ("--parameter a=1,0", 2, "expected NAME=START"),
        ("--parameter a=1,low,2", 2, "expected NAME=START"),
        ("--outputs position --hidden 1", 1, "It needs --states"),
        ("--target position --hidden 1", 1, "It needs --states"),
        (f"{SIGNALS} --hidden 1 --one-step", 1, "Leave out --one-step"),
        (f"{SIGNALS} --hidden force", 1, "which another signal has"),
        (f"{SIGNALS} --hidden auto {FORMS}", 1, "--hidden auto cannot go with --template"),
        (f"{SIGNALS} --hidden 1 --template force", 1, "as in 'position=force'"),
        (f"{SIGNALS} --hidden 1 --template position=v --template v=c", 1, "as in --parameter c=1."),
        (f"{SIGNALS} --parameter a=1", 1, "needs a --template"),
        (f"{SIGNALS} --template position=", 1, "has no formula"),
        (f"{SIGNALS} --template positon=force", 1, "Did you mean 'position'"),
        (f"{SIGNALS} --template 3=force", 1, "'force' and has no equation"),
        (f"{SIGNALS} --template force --template 1=force", 1, "given twice for 'position'"),
        (f"{SIGNALS} --template a --parameter a=1 --parameter a=2", 1, "a is given twice"),
        (f"{SIGNALS} --template a --parameter a=1,2,3", 1, "outside its bounds"),
        ("--target speed --template forse", 1, "--parameter forse=1"),
    ],
)
def test_a_mistake_gets_one_line(cli, log, line, code, message):
    result = cli(f"fit log.csv {line}")
    assert (result.code, result.out) == (code, "") and message in result.err.splitlines()[-1]
