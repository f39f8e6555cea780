"""Columns whose labels are numbers are matched by them, as columns with names are."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srjax

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = np.random.default_rng(0).uniform(-2, 2, (60, 3))
Y = VALUES @ [1.0, 10.0, 100.0]


def regressor():
    return srjax.SymbolicRegressor(random_state=0, verbose=False, generations=5)


@pytest.mark.parametrize("labels", [[0, 1, 2], [2, 0, 1], [10, 30, 20]], ids=str)
def test_every_order_of_columns_gives_the_same_numbers(labels, tmp_path):
    frame = pd.DataFrame(VALUES, columns=labels)
    search, shuffled = regressor().fit(frame, Y), frame.iloc[:, [2, 0, 1]]
    search.model_.save(tmp_path / "model.json")
    copies = srjax.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(search))
    for model in (search, search.model_, search.front_[-1], *copies):
        assert_allclose(model.predict(shuffled), Y, atol=1e-9)
    assert_allclose(search.model_(shuffled), Y, atol=1e-3)
    assert_allclose(search.predict(VALUES), Y, atol=1e-9)


def test_a_model_of_an_array_puts_numbered_columns_in_order_and_refuses_others():
    search = regressor().fit(VALUES, Y)
    with pytest.warns(UserWarning, match="numerical order"):
        assert_allclose(search.predict(pd.DataFrame(VALUES)[[2, 0, 1]]), Y, atol=1e-9)
    with pytest.raises(ValueError, match=r"columns \[9, 7, 8\].*to_numpy"):
        search.predict(pd.DataFrame(VALUES, columns=[9, 7, 8]))


def test_targets_are_matched_in_a_score():
    targets = pd.DataFrame({5: Y, 4: -VALUES[:, 0]})
    assert regressor().fit(VALUES, targets).score(VALUES, targets[[4, 5]]) == pytest.approx(1)


def test_states_and_inputs_are_matched(tmp_path):
    u, x = pd.DataFrame(VALUES[:, :2], columns=[8, 9]), np.zeros((60, 2))
    for k in range(59):
        x[k + 1] = [0.5, 0.8] * x[k] + VALUES[k, :2]
    states = pd.DataFrame(x)
    fitted = srjax.StateSpace(regressor(), objective="one-step").fit([states, states[[1, 0]]], [u, u[[9, 8]]])
    fitted.save(tmp_path / "model.json")
    for model in (fitted, srjax.load(tmp_path / "model.json")):
        assert_allclose(model.predict(states[[1, 0]], u[[9, 8]])[:-1], x[1:], atol=1e-9)
        assert_allclose(model.simulate(states.iloc[5][[1, 0]], u[[9, 8]][5:-1]), x[5:], atol=1e-9)
        assert model.score(states[[1, 0]], u[[9, 8]]) == pytest.approx(1)


def test_the_labels_in_a_file_of_format_2():
    model = srjax.load(Path(__file__).parent / "fixtures" / "model-version-2.json")  # y = 2*x0 + x0*x1
    assert_allclose(model.predict(pd.DataFrame({3: [5.0], 7: [2.0]})), [14])
