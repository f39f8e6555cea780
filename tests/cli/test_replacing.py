"""A command replaces only its own earlier result of the same job."""

import shutil
from pathlib import Path

import pytest

import srjax
from srjax.cli import fit

FIT = "fit log.csv --states position,speed --inputs force --one-step --generations 5"


@pytest.fixture
def fitted(cli, log):
    assert cli(FIT).code == 0
    return Path("model.json").read_text()


@pytest.mark.parametrize(
    ("line", "file"),
    [
        (f"{FIT} -o other.csv", "other.csv"),
        ("simulate model.json log.csv -o other.csv", "other.csv"),
        ("export model.json -o main.c", "main.c"),
        ("show model.json --test log.csv --plot", "model-residuals.png"),
        ("fit log.csv --target speed --generations 5", "model.json"),
        (FIT.replace("position,speed", "speed"), "model.json"),
        (FIT.replace("log.csv", "other.csv --rows 9:"), "model.json"),
    ],
)
def test_another_file_is_kept_unless_forced(cli, fitted, line, file):
    for name in ("other.csv", "main.c", "model-residuals.png"):
        shutil.copy("log.csv", name)
    before = Path(file).read_bytes()
    code, out, err = cli(line)
    assert (
        (code, out, Path(file).read_bytes()) == (1, "", before)
        and f"{file} exists" in err
        and "--force" in err
    )
    assert cli(f"{line} --force").code == 0 and Path(file).read_bytes() != before


@pytest.mark.parametrize(
    ("line", "change", "file"),
    [
        (FIT, "--rows 10: --seed 1", "model.json"),
        ("simulate model.json log.csv -o run.csv", "--rows 10:", "run.csv"),
        ("export model.json -o step.c", "--name advance", "step.c"),
    ],
)
def test_a_job_may_be_done_again_until_its_result_is_edited(cli, fitted, line, change, file):
    assert cli(line).code == 0
    before = Path(file).read_text()
    assert cli(f"{line} {change}").code == 0 and Path(file).read_text() != before
    Path(file).write_text(edited := before + " ")
    assert cli(line).code == 1 and Path(file).read_text() == edited


def test_force_does_not_replace_what_the_command_reads(cli, fitted):
    assert "would overwrite" in cli("simulate model.json log.csv -o log.csv --force").err


def after_the_search(monkeypatch, action):
    search = fit._fit
    monkeypatch.setattr(fit, "_fit", lambda *arguments: action(search(*arguments)))


def test_an_interrupted_fit_is_saved_beside_a_finished_one(cli, fitted, monkeypatch):
    after_the_search(monkeypatch, lambda model: vars(model).update(interrupted_=True) or model)
    for _ in range(2):
        code, out, err = cli(f"{FIT} --rows 10:")
        assert code == 1 and "The model is in model.interrupted.json" in err
    assert Path("model.json").read_text() == fitted and out.startswith(
        str(srjax.load("model.interrupted.json"))
    )
    assert cli(f"{FIT} -o first.json").code == 0 == cli(f"{FIT} -o first.json").code


def test_a_file_that_appears_during_the_search_is_kept(cli, log, monkeypatch):
    after_the_search(monkeypatch, lambda model: Path("model.json").write_text("mine") and model)
    assert cli(FIT).code == 1 and Path("model.json").read_text() == "mine"
    assert srjax.load("model.new.json").output_names_ == ("position", "speed")
