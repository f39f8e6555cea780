from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srjax

STATES = "--states position,speed --inputs force"


def assert_is_the_true_step(path="model.json"):
    basis = np.eye(3)
    assert_allclose(
        srjax.load(path).predict(basis[:, :2], basis[:, 2:]), [[0.9, -0.5], [0.25, 0.5], [0, 1]], atol=1e-7
    )


def worst(report):
    return max(each["rmse"] for kind in report["errors"].values() for each in kind.values())


def test_equations_and_errors_go_to_standard_output_and_the_rest_to_standard_error(cli, log):
    code, out, err = cli(f"fit log.csv {STATES} --plot pictures")
    assert code == 0
    assert out.startswith(f"{srjax.load('model.json')}\n\nError on 12 held-out rows:")
    assert out.splitlines()[0] == "position[k+1] = 0.9*position[k] + 0.25*speed[k]"
    assert "on 48 rows 0.1 apart" in err and "held-out rows were not fitted" in err and "warning" not in err
    assert_is_the_true_step()
    for name in ("simulation", "residuals", "front"):
        assert Path(f"pictures/model-{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_last_rows_are_scored_and_never_fitted(cli, log):
    spoilt = log.assign(speed=log["speed"] + 3.0 * (log.index >= 48))
    spoilt.to_csv("log.csv", index=False)
    report = cli(f"fit log.csv {STATES} --json").json
    assert_is_the_true_step()
    assert (report["scored_on"], report["fitted_rows"], report["scored_rows"]) == ("held-out", 48, 12)
    # A free run from the last fitted row follows the true speed. One step ahead, half the offset stays.
    assert report["errors"]["free_run"]["speed"]["rmse"] == pytest.approx(3)
    assert report["errors"]["one_step"]["speed"]["rmse"] == pytest.approx(np.sqrt((9 + 11 * 1.5**2) / 12))


def test_no_transition_spans_two_files_a_gap_or_a_pause(cli, record):
    record(20, seed=1).to_csv("a.csv", index=False)
    record(20, seed=2).drop([8, 9]).iloc[:, ::-1].to_excel("b.xlsx", index=False)
    holed = record(20, seed=3)
    holed.loc[10, "force"] = np.nan
    holed.to_csv("c.csv", index=False, sep=";", decimal=",")
    record(30, seed=4).to_parquet("d.parquet")
    result = cli(f"fit a.csv b.xlsx c.csv {STATES} --test d.parquet --json -o joined.json")
    assert_is_the_true_step("joined.json")
    assert (result.json["scored_on"], result.json["fitted_rows"], result.json["scored_rows"]) == (
        "test",
        57,
        29,
    )
    assert worst(result.json) < 1e-7
    assert "b.xlsx: The sampling is uneven" in result.err and "row 10 of c.csv, and was split" in result.err


def test_columns_by_number_new_names_and_a_range_of_rows(cli, log):
    log.to_csv("bare.csv", index=False, header=False)
    split = "--rows 10:50 --test bare.csv --test-rows 50:"
    report = cli(f"fit bare.csv --names t,a,b,c --states 1,2 --inputs 3 {split} --json").json
    assert (report["outputs"], report["inputs"]) == (["a", "b"], ["c"])
    assert (report["fitted_rows"], report["scored_rows"]) == (40, 9)
    assert_is_the_true_step()


def test_plain_regression_takes_the_other_columns_of_numbers(cli, log):
    log.assign(power=log["speed"] * log["force"], note="ok").to_csv("log.csv")
    result = cli("fit log.csv --target power --holdout 0 --plot --json")
    assert result.json["inputs"] == ["position", "speed", "force"]
    assert result.json["scored_on"] == "training" and "Not used: x0." in result.err
    assert_allclose(srjax.load("model.json").predict([[1.0, 2.0, 3.0]]), [6.0])
    assert result.json["plots"] == ["model-prediction.png", "model-front.png"]


def test_narx_reports_both_errors(cli, log):
    report = cli("fit log.csv --outputs position --inputs force --ny 2 --nu 2, --json").json
    assert set(report["errors"]) == {"one_step", "free_run"} and worst(report) < 1e-7
    model = srjax.load("model.json")
    assert (model.output_lags_, model.input_lags_) == (((1, 2),), ((2,),))


def test_a_validation_file_is_read_as_the_others_and_never_overwritten(cli, log, record):
    record(seed=1).to_csv("other.csv", index=False)
    line = "fit log.csv --states position,speed --inputs force --validation other.csv"
    assert worst(cli(f"{line} --json").json) < 1e-7
    assert cli(f"{line} --output other.csv --force").code == 1 and pd.read_csv("other.csv").shape == log.shape
    record(seed=1).drop(columns="force").to_csv("other.csv", index=False)
    code, _, err = cli(f"{line} --output second.json")
    assert code == 1 and "other.csv" in err and "'force'" in err


def test_continuous_time_with_uneven_timestamps(cli):
    seconds = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.06, 60)).round(3)
    stamps = pd.Timestamp(2024, 3, 1) + pd.to_timedelta(seconds, unit="s")
    pd.DataFrame({"when": stamps, "charge": 5 * np.exp(-0.8 * seconds)}).to_csv("decay.csv", index=False)
    result = cli("fit decay.csv --states charge --continuous --generations 20 --json")
    assert result.json["kind"] == "ode" and "warning" not in result.err
    assert_allclose(srjax.load("model.json").predict([[2.0], [4.0]]), [[-1.6], [-3.2]], rtol=1e-3)


def test_prior_knowledge_reaches_the_search(cli, log):
    log.assign(a=log["speed"] + log["force"], b=log["speed"] + 2 * np.sin(log["force"])).to_csv(
        "log.csv", index=False
    )
    line = (
        "fit log.csv --target a,b --allow a=speed,position --require 'b=sin(force)' --generations 20 --json"
    )
    first, second = cli(line).json["equations"]
    assert "force" not in first and "2*sin(force)" in second


def test_a_checkpoint_is_resumed_and_the_seed_decides_the_model(cli, log):
    log.assign(y=np.exp(log["speed"]) / (2 + log["force"] ** 2)).to_csv("log.csv", index=False)
    line = "fit log.csv --target y --generations 20 -q"
    unbroken = cli(f"{line} --seed 3")
    assert unbroken.code == 0 and unbroken.err == ""
    assert cli(f"{line} --seed 3 --checkpoint state").out == unbroken.out
    assert cli(f"{line} --seed 3 --checkpoint state").out == unbroken.out
    assert cli(f"{line} --seed 4 --checkpoint state").code == 1
    assert cli(f"{line} --seed 4").out != unbroken.out


def test_the_releases_checkpoint_of_a_log_with_timestamps_resumes(cli, log):
    stamps = pd.Series(pd.date_range("2024-01-01", periods=len(log), freq="70ms"))
    log.assign(time=(stamps - stamps[0]).dt.total_seconds()).to_csv("log.csv", index=False)
    line = "fit log.csv --states position,speed --continuous --one-step --generations 2 -q --checkpoint state"
    first = cli(line)
    log.assign(time=stamps).to_csv("log.csv", index=False)
    assert first.code == 0 and cli(f"{line} --force").out == first.out


def test_files_of_transitions_are_matched_to_their_states(cli, transitions):
    result = cli(
        f"fit second_train.txt first_train.txt {STATES} --test first_test.txt second_test.txt --json"
    )
    assert_is_the_true_step()
    assert "position from first_train.txt" in result.err
    assert list(result.json["errors"]) == ["one_step"] and worst(result.json) < 1e-7
    assert (result.json["fitted_rows"], result.json["scored_rows"]) == (50, 25)


@pytest.mark.parametrize("choice", ["", "--target y", "--target 3", "--target next --inputs a,b,c"])
def test_one_file_of_transitions_is_a_plain_fit(cli, transitions, choice):
    assert worst(cli(f"fit second_train.txt {choice} --test second_test.txt --json").json) < 1e-7
    assert_allclose(srjax.load("model.json").predict(np.eye(3)), [-0.5, 0.5, 1], atol=1e-7)
    assert worst(cli("show model.json --test second_test.txt --json").json) < 1e-7


def test_a_test_file_of_another_state_is_reported(cli, transitions):
    assert (
        "Check that both files are for the same state"
        in cli("fit first_train.txt --test second_test.txt").err
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("first_train.txt --states x0,x1 --inputs x2", "2 states need as many files"),
        ("first_train.txt second_test.txt --states x0,x1", "with the same rows"),
        ("first_train.txt first_train.txt --states x0,x1", "hold the same target"),
        ("first_train.txt second_train.txt --states x1,x2", "next value of column 'x0'"),
        ("first_train.txt second_train.txt --states 1,2 --inputs 3", "is the target"),
        ("first_train.txt second_train.txt --target y", "different targets"),
        ("first_train.txt --target x1", "the target is the last column"),
        ("first_train.txt --outputs x0 --inputs x2", "not a recording"),
        ("first_train.txt --states x0,x1 --continuous --period 1", "not a recording"),
        ("first_train.txt second_train.txt --states x0,x1 --decimate 2", "--decimate does not apply"),
    ],
)
def test_transitions_are_never_taken_for_something_else(cli, transitions, line, message):
    code, out, err = cli(f"fit {line}")
    assert (code, out) == (1, "") and message in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.csv --target y", "absent.csv: No such file"),
        ("log.csv", "Say what to fit"),
        ("log.csv --states position,sped", "Did you mean 'speed'"),
        ("log.csv --states speed --inputs 2", "'speed' is named twice"),
        ("log.csv --target speed --validation log.csv", "--validation does not apply"),
        ("log.csv --target speed --continuous", "--continuous needs --states"),
        ("log.csv --states speed --ny 2", "--ny does not apply"),
        ("log.csv --target speed --operators +,sinus", "Unknown operator 'sinus'"),
        ("log.csv --target speed --require 'sin(forse)'", "forse"),
        ("log.csv --target speed --require 'sped=force'", "Did you mean 'speed'"),
        ("log.csv --target speed --allow speed=force,,", "names between commas"),
        ("log.csv --target speed --rows 50:70", "Its rows are 0:60"),
        ("log.csv --target speed --names a,b", "has 4 columns"),
        ("log.csv --target speed -o log.csv", "would overwrite"),
        ("log.csv --target speed -o nowhere/model.json", "does not exist"),
        ("log.csv --target speed --test untimed.csv --inputs time", "untimed.csv: There is no column 'time'"),
        ("log.csv slow.csv --states speed", "a discrete model has one step"),
        ("backwards.csv --states speed", "runs backwards at row 30"),
        ("untimed.csv --states speed --continuous", "needs times"),
        ("holed.csv --target speed", "'force' has no value in row 7"),
        ("worded.csv --target speed", "line 9 holds 'OVER'"),
    ],
)
def test_a_mistake_gets_one_message_and_costs_nothing(cli, log, line, message):
    log.assign(time=2 * log["time"]).to_csv("slow.csv", index=False)
    pd.concat([log[30:], log[:30]]).to_csv("backwards.csv", index=False)
    log.drop(columns="time").to_csv("untimed.csv", index=False)
    for name, mark in (("holed.csv", ""), ("worded.csv", "OVER")):
        log.assign(force=log["force"].mask(log.index == 7)).to_csv(name, index=False, na_rep=mark)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, out, err = cli(f"fit {line}")
    assert (code, out) == (1, "")
    assert err.splitlines()[-1].startswith("error: ") and message in err.splitlines()[-1]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_foreign_file_is_not_replaced_by_default(cli, log):
    Path("model.json").write_text('{"layers": 3}')
    assert "is not a srjax model" in cli("fit log.csv --target speed").err
    assert Path("model.json").read_text() == '{"layers": 3}'
