"""Noise-free recordings give the true equations, with no spare terms."""

import numpy as np
import pytest
import sympy

import srjax
from srjax.experiments import datasets

LAWS = {
    ("c1", "alpha"): {"alpha", "alpha_dot"},
    ("c1", "alpha_dot"): {"alpha_dot", "u", "sin(alpha)", "sign(alpha_dot)"},
    ("a", "x_pos"): {"x_pos", "v_f*cos(phi)"},
    ("a", "y_pos"): {"y_pos", "v_f*sin(phi)"},
    ("a", "phi"): {"phi", "v_a"},
}


@pytest.mark.parametrize("published", [False, True])
@pytest.mark.parametrize("cell", LAWS)
def test_nine_of_ten_seeds_find_the_law_in_100_rows(cell, published, request):
    split = datasets.load(*cell, 100, data=request.getfixturevalue("shared_data") if published else None)
    estimator = srjax.SymbolicRegressor(n_runs=10, random_state=0, verbose=False)
    estimator.fit(split.X_train, split.y_train, input_names=split.input_names)

    def is_the_law(model):
        terms = {str(term.as_coeff_Mul()[1]) for term in sympy.Add.make_args(model.to_sympy()[0])}
        return (
            terms == LAWS[cell] and np.sqrt(np.mean((model.predict(split.X_test) - split.y_test) ** 2)) < 1e-8
        )

    wrong = [model for model in estimator.runs_ if not is_the_law(model)]
    assert len(wrong) <= 1, wrong
