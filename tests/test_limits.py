"""A setting that would size an array beyond reason is refused before any memory is asked for."""

import subprocess
import sys

import pytest

PROGRAM = """
import resource
import numpy as np
from sklearn.linear_model import LinearRegression
from srjax import NARX, ODE, MGGPSettings, SNGPSettings, StateSpace, SymbolicRegressor as Search
from srjax.baselines import DNNA, LLR, LMNetwork
from srjax.control import MPC
from srjax.systems import uniform_noise

resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30,) * 2)
X = np.random.default_rng(0).normal(size=(2000, 2))
y, u, huge, linear = *X.T, 10**9, LinearRegression()
for line in LINES:
    try:
        print(line, "gave", type(eval(line)))
    except ValueError as error:
        print("refused" if "limit" in str(error) else error)
"""
LINES = [
    *(
        f"Search({name}=huge).fit(X, y)"
        for name in ("max_features", "max_depth", "n_runs", "population_size")
    ),
    "Search('mggp', population_size=100_000).fit(X, y)",
    "Search('mggp', 'auto', 200, 99, 999, settings=MGGPSettings(max_gene_nodes=999)).fit(X, y)",
    "NARX(regressor=Search(n_runs=huge)).fit(y, u)",
    *(f"SNGPSettings({name}=10**6)" for name in ("trials", "transformed_variables", "max_mutations")),
    "MGGPSettings(tournament_size=10**6)",
    *(f"NARX({name}=huge).fit(y, u)" for name in ("ny", "nu", "delay", "decimate")),
    "NARX(range(1, huge), range(1, huge)).fit(y, u)",
    "NARX([huge]).fit(y, u)",
    "StateSpace(hidden=huge).fit(y, u)",
    "StateSpace(hidden=list(map(str, range(99)))).fit(y, u)",
    "StateSpace(linear).fit(y).simulate(0, steps=huge)",
    "StateSpace(linear).fit(y, u, t=1).simulate(0, u[:4], t=[0, 1, 2, huge / 2])",
    "NARX(1, 0, linear).fit(y).forecast([0], steps=huge)",
    "ODE(linear).fit(y[:50], t=1).forecast([0], t=1, steps=huge)",
    "ODE(linear).fit(y[:50], u[:50], t=1).simulate(0, np.sin, t=[0, 1], substeps=huge)",
    *(f"MPC(np.add, np.add, [(0, 1)], {name}=huge)" for name in ("horizon", "samples", "tail")),
    *(f"{each}=huge).fit(X, y)" for each in ("DNNA(n_runs", "LMNetwork(n_neurons", "LLR(n_neighbors")),
    "uniform_noise(huge, [(0, 1)])",
]


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory as Linux does")
def test_every_size_has_a_limit_that_holds_under_a_cap_on_memory():
    done = subprocess.run([sys.executable, "-c", f"LINES = {LINES}{PROGRAM}"], capture_output=True, text=True)
    assert done.stdout.splitlines() == ["refused"] * len(LINES), done.stderr[-500:]
