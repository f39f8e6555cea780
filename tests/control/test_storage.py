import json
from pathlib import Path

import hypothesis
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st

import srjax
from srjax.control import Policy, fuzzy_v_iteration

FIXTURES = Path(__file__).parents[1] / "fixtures"
GRID, ACTIONS = [np.arange(5.0), np.array([0, 0.5, 2])], [(a, b) for a in (-1, 0, 1) for b in (-0.5, 0, 0.5)]


def move(x, u):
    return x + u


def reward(x, u, x_next):
    return -jnp.abs(x_next[0] - 3) - (x_next[1] - 0.6) ** 2 - 0.01 * u @ u


@pytest.fixture(scope="module")
def policy():
    return fuzzy_v_iteration(move, reward, GRID, ACTIONS, 0.9, periodic=(0,))


@pytest.fixture(scope="module")
def file(policy, tmp_path_factory):
    policy.save(path := tmp_path_factory.mktemp("policy") / "policy.json")
    return path


@pytest.mark.filterwarnings("error")
def test_with_its_functions_a_loaded_policy_is_the_same(policy, file):
    loaded, x = Policy.load(file, move, reward), np.random.default_rng(0).uniform(-5, 5, (200, 2))
    assert (loaded(x) == policy(x)).all() and (loaded.value(x) == policy.value(x)).all()
    assert loaded.convergence == policy.convergence
    with pytest.warns(RuntimeWarning, match="acts otherwise"):
        Policy.load(file, lambda x, u: x - u, reward)


def test_alone_it_is_a_table_that_saves_again(policy, file, tmp_path):
    table, nodes = srjax.load(file), np.stack(np.meshgrid(*GRID), -1)
    assert (table(nodes) == policy(nodes)).all() and (table.values == policy.values).all()
    assert table([[2.1, 0.1], [6.9, 1.9]]).tolist() == [[1, 0.5], [0, -0.5]]
    table.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == file.read_text()
    with pytest.raises(ValueError, match="pass them to Policy.load"):
        table.discounted_return(np.zeros((2, 2)), np.zeros((1, 2)))


@pytest.mark.parametrize("name", ["policy-version-1.json", "policy-version-1-equation.json"])
def test_version_1_opens_whole(name):
    """Both were planned on `move` and `reward`."""
    document, loaded = json.loads((FIXTURES / name).read_text()), Policy.load(FIXTURES / name, move, reward)
    assert loaded([[0, 0], [3, 2]]).tolist() == [[-1, 0.5], [0, -0.5]]
    np.testing.assert_allclose(loaded.value([1, 0.5]), document["values"][4])
    assert (loaded.model_ is None) == (document["model"] is None)


def test_a_failed_save_leaves_the_old_file(policy, tmp_path, fill_disk):
    (path := tmp_path / "policy.json").write_text("old")
    fill_disk()
    with pytest.raises(OSError, match="No space"):
        policy.save(path)
    assert path.read_text() == "old"


def test_other_files_are_named_for_what_they_are(file, tmp_path):
    for text, message in [
        (file.read_text()[:200], "cut short"),
        (file.read_text().replace('"version": 1', '"version": 2'), "upgrade srjax"),
        (file.read_text().replace('"choices"', '"other"'), "damaged: it lacks 'choices'"),
        ((FIXTURES / "model-version-2.json").read_text(), "open with srjax.load"),
    ]:
        (path := tmp_path / "other.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            Policy.load(path)
    with pytest.raises(ValueError, match="both step and reward"):
        Policy.load(file, move)


JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=3), lambda each: st.lists(each, max_size=3)
)


@hypothesis.given(
    st.sampled_from(["grid", "actions", "values", "choices", "convergence", "model", "version"]), JSON
)
def test_any_damage_is_a_value_error(file, key, value):
    hypothesis.assume((key, value) not in (("model", None), ("version", 1)))
    (path := file.with_name("damaged.json")).write_text(
        json.dumps(json.loads(file.read_text()) | {key: value})
    )
    with pytest.raises(ValueError, match="damaged.json"):
        Policy.load(path)
