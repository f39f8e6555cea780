import jax
import numpy as np
import pytest

from srjax.expressions.machine import Machine
from srjax.expressions.tree import evaluate_numpy
from srjax.model.terms import parse_term

NAMES = ["a", "b", "c"]
X = np.random.default_rng(0).uniform(0.3, 2, (16, 3))
TEXTS = ["sin(a*b)/(1 + c^2) - a*b", "min(a, 1.1)*exp(-c) + b^1.7 + sin(a*b)", "c", "2*3", "c^b - 3/sqrt(a)"]


def results(machine, texts, X):
    code = machine.assembled([parse_term(each, NAMES) for each in texts], len(NAMES))
    with jax.enable_x64(True):
        return jax.device_get(jax.jit(machine.linearised)(code, X.T))


@pytest.mark.parametrize("batched", [False, True])
def test_values_and_jacobian_are_numpys(batched):
    def numpys(X):
        return np.array([evaluate_numpy(parse_term(each, NAMES), X) for each in TEXTS])

    values, jacobian = results(Machine(Machine.beside(()).operators, batched), TEXTS, X)
    differences = [(numpys(X + step) - numpys(X - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(values, numpys(X), rtol=1e-12)
    np.testing.assert_allclose(jacobian, np.swapaxes(differences, 0, 1), atol=1e-7)


def test_a_cusp_spoils_no_other_slope():
    _, jacobian = results(Machine.beside(()), ["sqrt(a) + 2*b", *"bccc"], X * [0, 1, 1])
    assert jacobian[:2, :, 0].tolist() == [[0, 2, 0], [0, 1, 0]]


def test_a_repeated_part_is_computed_once_and_other_forms_have_the_same_shapes():
    short, repeated = (
        Machine.beside(()).assembled([parse_term(each, NAMES)], 3) for each in ("a + 1", "sin(a*b)*sin(a*b)")
    )
    assert repeated.length == 3 and jax.tree.map(np.shape, short) == jax.tree.map(np.shape, repeated)
