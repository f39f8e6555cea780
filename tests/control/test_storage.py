import json
from pathlib import Path

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st

import srjax
from srjax.control import Policy, fuzzy_v_iteration
from srjax.systems import Pendulum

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


A = np.array([[0.9, 0.1], [-0.2, 0.8]])
STEPS = {
    "matrices": lambda x, u: A @ x + u,
    "Runge-Kutta": lambda x, u: Pendulum().step(x, u[:1]),
    "a look-up table": lambda x, u: x.at[0].add(
        jnp.interp(x[1], jnp.arange(3.0), jnp.array([1.0, -1, 0])) * u[0]
    ),
    "branches": lambda x, u: jax.lax.cond(
        x[0] > 2, lambda: jnp.clip(x + u, 0, 3) % 2, lambda: jnp.cumsum(x) + u
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", STEPS)
def test_alone_it_acts_as_the_saved_one_also_between_the_nodes(kind, tmp_path):
    def fenced(x, u, x_next):
        return jnp.where((x_next[0] > 3.3) & (u[0] > 0), -jnp.inf, reward(x, u, x_next))

    policy = fuzzy_v_iteration(STEPS[kind], fenced, GRID, ACTIONS, 0.9)
    policy.save(path := tmp_path / "policy.json")
    srjax.load(path).save(path)
    x = np.random.default_rng(0).uniform(0, [4, 2], (300, 2))
    assert (srjax.load(path)(x) == policy(x)).all()


def test_a_step_that_no_file_can_hold_leaves_a_table_and_says_so(tmp_path):
    policy = fuzzy_v_iteration(lambda x, u: x + jnp.linalg.solve(A, u), reward, GRID, ACTIONS, 0.9)
    with pytest.warns(RuntimeWarning, match="cannot hold the step"):
        policy.save(path := tmp_path / "policy.json")
    with pytest.warns(RuntimeWarning, match="nearest one's action"):
        table = srjax.load(path)
    nodes = np.stack(np.meshgrid(*GRID), -1)
    assert (table(nodes + 0.2) == policy(nodes)).all() and (table.values == policy.values).all()
    table.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == path.read_text()
    with pytest.raises(ValueError, match="pass them to Policy.load"):
        table.discounted_return(np.zeros((2, 2)), np.zeros((1, 2)))


def test_version_2_opens_whole(policy):
    x = np.random.default_rng(0).uniform(-5, 5, (200, 2))
    assert (srjax.load(FIXTURES / "policy-version-2.json")(x) == policy(x)).all()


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
        (file.read_text().replace('"version": 2', '"version": 3'), "upgrade srjax"),
        (file.read_text().replace('"add 0 2"', '"eval 0 2"'), "damaged: 'eval' is no operation"),
        (file.read_text().replace('"add 0 2"', '"add 0 99"'), "damaged: .* earlier entries"),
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
    st.sampled_from(["grid", "actions", "values", "choices", "convergence", "model", "version", "reward"]),
    JSON,
)
def test_any_damage_is_a_value_error(file, key, value):
    hypothesis.assume((key, value) not in (("model", None), ("version", 1), ("version", 2)))
    (path := file.with_name("damaged.json")).write_text(
        json.dumps(json.loads(file.read_text()) | {key: value})
    )
    with pytest.raises(ValueError, match="damaged.json"):
        Policy.load(path)
