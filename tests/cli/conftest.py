"""Every fit here has at most 64 rows and the default operators, so that all share one compiled search."""

import json
import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from srjax.cli import main


class Result(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        return Result(code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def record():
    """A recording of a system whose equations a fit can find exactly."""

    def simulate(rows=60, seed=0):
        random = np.random.default_rng(seed)
        force, states = random.uniform(-2, 2, rows), [random.uniform(-1, 1, 2)]
        for push in force[:-1]:
            position, speed = states[-1]
            states.append([0.9 * position + 0.25 * speed, 0.5 * speed - 0.5 * position + push])
        position, speed = np.transpose(states)
        return pd.DataFrame(
            {"time": np.arange(rows) / 10, "position": position, "speed": speed, "force": force}
        )

    return simulate


@pytest.fixture
def log(cli, record):
    record().to_csv("log.csv", index=False)
    return record()


@pytest.fixture
def transitions(cli, record):
    """Files in the format of Derner et al. Every third row goes to the test files, as in their real data."""
    values = record(76).to_numpy()[:, 1:]
    for state, name in enumerate(["first", "second"]):
        rows = np.column_stack([values[:-1], values[1:, state]])
        for part, chosen in (("train", np.delete(rows, np.s_[2::3], axis=0)), ("test", rows[2::3])):
            np.savetxt(f"{name}_{part}.txt", chosen, delimiter="\t", header=f"3\n{len(chosen)}", comments="")
    return values
