"""Nothing is lost to a failed write, and text stays text."""

import csv
import os
import re
import tempfile
from pathlib import Path

import pytest

import srjax
from srjax.cli import fit

FIT = "fit log.csv --target speed --generations 5"


@pytest.fixture
def after_the_search(monkeypatch):
    """Runs a function between the search and the saving."""

    def arrange(action):
        search = fit._fit
        monkeypatch.setattr(fit, "_fit", lambda *arguments: (search(*arguments), action())[0])

    return arrange


def test_a_place_that_cannot_be_written_costs_no_search(cli, log, monkeypatch, fill_disk):
    monkeypatch.setattr(fit, "_fit", lambda *_: pytest.fail("It searched."))
    Path("kept.json").write_text("mine")
    Path("kept.json").chmod(0o444)
    assert "read-only" in cli(f"{FIT} --output kept.json").err and Path("kept.json").read_text() == "mine"
    assert "log.csv is a file" in cli(f"{FIT} --plot log.csv/plots").err
    fill_disk()
    assert "no space left on device. Choose another place" in cli(FIT).err
    assert sorted(os.listdir()) == ["kept.json", "log.csv"]


def test_a_model_whose_folder_vanishes_is_saved_elsewhere(cli, log, after_the_search, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    os.mkdir("stick")
    after_the_search(lambda: os.rmdir("stick"))
    code, out, err = cli(f"{FIT} --output stick/model.json")
    assert code == 1 and "stick/model.json was not written" in err and "RMSE" in out
    assert out.startswith(str(srjax.load(re.search(r"saved as (\S+) instead", err)[1])))


def test_a_model_that_no_disk_takes_is_printed(cli, log, after_the_search, monkeypatch, fill_disk, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    after_the_search(fill_disk)
    code, out, err = cli(f"{FIT} --plot")
    Path("copied.json").write_text(err[err.index("{") : err.rindex("}") + 1])
    assert code == 1 and out.startswith(str(srjax.load("copied.json")))
    assert "plots could not be written" in err


def test_a_model_that_the_format_cannot_hold_is_still_printed(cli, log):
    log.rename(columns={"force": "f" * 1001}).to_csv("log.csv", index=False)
    code, out, err = cli(FIT)
    assert code == 1 and "cannot be saved" in err and out.startswith("speed = ")


def test_names_do_not_run_as_formulas_and_come_back(cli, record):
    names = ["=1+1", "@x", "+a", "-b", "a;=1", "'=c"]
    log = record().assign(**{name: lambda log, k=k: k * log["force"] for k, name in enumerate(names, 1)})
    search = srjax.SymbolicRegressor(random_state=0, verbose=False, generations=1)
    search.fit(log[["force"]], log[names]).model_.save("model.json")
    log[["force"]].to_csv("log.csv", index=False)
    assert cli("simulate model.json log.csv --output out.csv").code == 0
    for separator in ",;":
        header = next(csv.reader(Path("out.csv").read_text().splitlines(), delimiter=separator))
        assert not any(cell.startswith(tuple("=+-@")) for cell in header)
    back = srjax.read("out.csv")
    assert list(back) == names and back["-b"].tolist() == pytest.approx(log["-b"].tolist())


def test_export_keeps_a_read_only_file_and_says_when_a_file_cannot_name_its_function(cli, log):
    assert cli(FIT).code == 0
    Path("model.c").write_text("mine")
    Path("model.c").chmod(0o444)
    result = cli("export model.json --output model.c")
    assert result.code == 1 and "read-only" in result.err and Path("model.c").read_text() == "mine"
    assert "'my-model' cannot be such a name" in cli("export model.json --output my-model.m").err
    assert "rename plant.m to rig.m" in cli("export model.json --output plant.m --name rig").err
    assert cli("export model.json --output plant.m").err == "" and "= plant(" in Path("plant.m").read_text()
