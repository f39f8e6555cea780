"""The built-in `pow`, and a user's own operator of that name."""

import copy
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy

import srjax
from srjax.expressions.operators import POW, Operator, resolve_operators

RELEASED = Path(__file__).parents[1] / "fixtures" / "model-version-1-custom-pow.json"
SIGNED = Operator(
    "pow",
    2,
    lambda a, b: jnp.sign(a) * jnp.abs(a) ** b,
    formats={"python": "np.sign({0}) * np.abs({0})**{1}"},
)


def signed(a, b):
    return np.sign(a) * np.abs(a) ** b


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_file_opens_only_with_the_users_operator(rows, tmp_path, version):
    path, (x, y, _) = tmp_path / "model.json", rows.T
    path.write_text(json.dumps(json.loads(RELEASED.read_text()) | {"version": version}))
    model = srjax.load(path, operators=[SIGNED])
    np.testing.assert_allclose(model.predict(rows[:, :2]), 3 * signed(x, 2) - 0.5 * y**4 + 1)
    assert str(model) == "f = 3*pow(x, 2) - 0.5*y^4 + 1"
    for operators in ([], ["pow"], [POW]):
        with pytest.raises(ValueError, match="custom operator 'pow' with 2 argument"):
            srjax.load(path, operators=operators)


def test_both_kinds_stay_apart_in_one_model(build, rows, run_export, tmp_path):
    model, (x, y, _) = build("pow(x, 20) - x^20 + pow(y, 0.3)*abs(y)^0.3", operators=[SIGNED]), rows.T
    expected = signed(x, 20) - x**20 + signed(y, 0.6)
    model.save(tmp_path / "model.json")
    assert srjax.load(tmp_path / "model.json", operators=[SIGNED]) == model
    assert str(model) == "f0 = pow(x, 20) - x^20 + pow(y, 0.3)*abs(y)^0.3"
    assert r"\operatorname{pow}\left(x, 20\right) - x^{20}" in model.export("latex")
    exported = run_export("python", model.export("python"), "predict", [rows], 1)[:, 0]
    for values in (
        model.predict(rows),
        exported,
        sympy.lambdify(sympy.symbols("x y"), model.to_sympy()[0])(x, y),
    ):
        np.testing.assert_allclose(values, expected, atol=1e-8)
    with pytest.raises(ValueError, match="'pow' does not say how it is written in c"):
        model.export("c")


def test_a_users_pow_may_have_one_operand(build, tmp_path):
    own = Operator("pow", 1, jnp.exp2)
    assert resolve_operators(["*", own])[1] is own
    assert copy.copy(own).arity == 1
    build("pow(x)*y^4", operators=[own]).save(tmp_path / "model.json")
    assert srjax.load(tmp_path / "model.json", [own]).predict([3, -2, 0]) == pytest.approx(128)


def test_a_file_holds_the_built_in_pow(build, tmp_path):
    build("x^0.37").save(tmp_path / "model.json")
    assert srjax.load(tmp_path / "model.json") == build("x^0.37")


def test_rounding_changes_no_exponents_kind(build):
    model = build("1.2345*x^2.004 + y^123 + z^0.3749 + x^2.9999999999999")
    assert r"1.2 \cdot x^{2.004} + y^{123} + z^{0.37} + x^{2.9999999999999}" in model.export(
        "latex", digits=2
    )
    assert str(model) == "f0 = 1.234*x^2.004 + y^123 + z^0.3749 + x^2.9999999999999"


def test_sympy_takes_a_whole_power_for_a_polynomial(build):
    assert build("x^3*x").to_sympy() == [sympy.Symbol("x") ** 4]


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_a_negative_base_with_a_whole_exponent_has_a_slope(build, derivative):
    model = build("x^4 + pow(x, -3) + y^101 + x^(sign(z) + 4) + z^0.37")
    with jax.enable_x64(True):
        slopes = jax.jit(derivative(model))(np.array([-2.0, -1.0, 3.0]))
        at_zero = derivative(POW.function, (0, 1))(0.0, 4.0)
        by_exponent = derivative(POW.function, 1)(2.0, 1.5)
    np.testing.assert_allclose(slopes, [-32 - 3 / 16 + 80, 101, 0.37 * 3**-0.63])
    np.testing.assert_array_equal(at_zero, [0, 0])
    assert float(by_exponent) == pytest.approx(2**1.5 * np.log(2))


def test_a_file_of_format_3():
    model = srjax.load(Path(__file__).parents[1] / "fixtures" / "model-version-3.json")
    np.testing.assert_allclose(model.predict([[7.0]]), [2.5 * 7**0.37])
