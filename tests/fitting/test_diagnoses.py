"""The checks on their own, with models that are written down and not searched for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srjax.expressions.operators import OPERATORS
from srjax.fitting.diagnoses.explains_little import explains_little
from srjax.fitting.diagnoses.loses_to_linear import loses_to_linear
from srjax.fitting.diagnoses.markers import markers
from srjax.fitting.diagnoses.outliers import Inspector
from srjax.fitting.diagnoses.strays import strays
from srjax.model.terms import parse_term

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RANDOM = np.random.default_rng(0)
X, NOISE, ONES = RANDOM.uniform(-2, 2, (300, 3)), RANDOM.normal(size=300), np.ones(300)
A, B, C = X.T


def model(text):
    return parse_term(text, "abc", tuple(OPERATORS.values()))


def found(y, text, judge=Inspector.outliers, X=X, weights=None):
    inspector = Inspector(X, y, np.ones(len(y)) if weights is None else weights, range(3))
    return np.flatnonzero(judge(inspector, model(text))).tolist()


@given(st.integers(0, 10**6), st.integers(40, 600), st.integers(-20, 20), st.sampled_from([0, 0.01, 0.3]))
def test_scattered_spikes_are_found_in_any_units_and_order(seed, rows, decade, noise):
    rng, unit = np.random.default_rng(seed), 10.0**decade
    X, text = rng.uniform(-2, 2, (rows, 3)), f"{unit}*(2*a*b + c)"
    y = unit * (2 * X[:, 0] * X[:, 1] + X[:, 2] + noise * rng.normal(size=rows))
    assert found(y, text, X=X) == []
    spikes = np.sort(rng.choice(rows, rows // 30, replace=False))
    y[spikes] += unit * rng.uniform(10, 100, len(spikes)) * rng.choice([-1, 1], len(spikes))
    assert found(y, text, X=X) == spikes.tolist()
    assert found(y[::-1], text, X=X[::-1]) == (rows - 1 - spikes[::-1]).tolist()


@pytest.mark.parametrize(
    ("y", "text"),
    [
        (B + 9 * np.exp(-(((A - 0.5) / 0.03) ** 2)), "b"),
        (B + 9 * (A > 1.93), "b"),
        (B + 9 * (np.hypot(A, C) < 0.35), "b"),
        (B + 5 * np.sign(A - np.sort(A)[150] + 1e-9), f"b + 5*sign(a - {np.sort(A)[150] + 1e-9})"),
        (1 / (A - 0.301), "1/(a - 0.3)"),
        (np.exp(3 * A + B) * np.exp(0.2 * NOISE), "exp(3*a + b)"),
        (np.exp(A + B + C), "1 + (a + b + c) + (a + b + c)^2/2 + (a + b + c)^3/6"),
    ],
    ids=["peak", "edge", "spot", "step", "pole", "decades", "corner"],
)
def test_a_real_feature_that_the_model_misses_is_not_wild(y, text):
    assert found(y + 0.01 * NOISE, text) == []


def test_a_spike_beside_a_real_feature_is_found():
    y = B + 2 * np.exp(-(((A - 0.5) / 0.04) ** 2)) + 0.01 * NOISE
    y[7] += 40
    assert found(y, "b") == [7]


def test_spikes_side_by_side_where_a_bent_model_misses_are_suspects():
    y, rows = B + 0.01 * NOISE, sorted([7, 90, 150, 222, *np.argsort(A)[-3:-1]])
    y[rows] += 8
    assert found(y, "b + (a + 2)^12/2^24", Inspector.suspects) == rows


def test_a_spike_that_the_model_meets_with_a_needle_is_a_suspect():
    y = B + 0.5 * (np.arange(300) == 7)
    assert found(y, f"b + 0.5*exp(-1e12*(a - ({A[7]}))^2)", Inspector.suspects) == [7]


def test_a_repeated_spike_does_not_vouch_for_itself():
    y, twice = B + 0.01 * NOISE + 9 * (np.arange(300) == 7), np.r_[:300, 7, 7]
    assert found(y[twice], "b", X=X[twice]) == [7, 300, 301]


def test_rows_that_the_user_calls_noisy_are_not_wild():
    deviations = np.where(np.arange(300) < 5, 5, 0.01)
    assert found(B + deviations * NOISE, "b", weights=deviations**-2) == []


def test_a_large_table():
    X = np.random.default_rng(1).uniform(-2, 2, (30_000, 3))
    y = X[:, 1] + 0.01 * np.random.default_rng(2).normal(size=30_000) + (np.hypot(X[:, 0], X[:, 2]) < 0.1)
    assert found(y, "b", X=X) == []
    y[::1000] += 30
    assert found(y, "b", X=X) == list(range(0, 30_000, 1000))


def test_a_negative_marker_is_found_in_a_large_positive_signal():
    values = np.r_[np.linspace(0, 5000, 50), -999]
    assert np.flatnonzero(markers(values)).tolist() == [50]
    assert not markers(np.r_[values, -400]).any()


@pytest.mark.parametrize(("noise", "warns"), [(0.2, False), (0.5, False), (2, True)])
def test_explaining_little(noise, warns):
    residuals = noise * A.std() * NOISE
    diagnoses = explains_little("y", A + residuals, residuals, ONES)
    assert len(diagnoses) == warns
    assert all(f"{1 - residuals.var() / (A + residuals).var():.0%}" in each.evidence for each in diagnoses)


def test_a_constant_leaves_nothing_to_explain():
    y = 0.1 + 1e-17 * NOISE
    assert explains_little("y", y, y - 0.1, ONES) == loses_to_linear("y", X, y, y - 0.1, ONES) == []


def test_losing_to_linear_regression():
    y, design = A + 0.5 * B + 0.1 * NOISE, np.c_[X, ONES]
    misses = [
        y[k] - design[k] @ np.linalg.lstsq(np.delete(design, k, 0), np.delete(y, k))[0] for k in range(300)
    ]
    (diagnosis,) = loses_to_linear("y", X, y, y - A, ONES)
    assert f"RMSE of {np.sqrt(np.mean(np.square(misses))):.3g} " in diagnosis.evidence
    assert loses_to_linear("y", X, y, 0.1 * NOISE, ONES) == []
    assert loses_to_linear("y", X[:, :1], y, y - A, ONES) == []
    wide = np.random.default_rng(1).normal(size=(30, 14))
    assert loses_to_linear("y", wide, NOISE[:30], NOISE[:30], ONES[:30]) == []


@pytest.mark.parametrize("value", [0, 70])
def test_a_stray_input_is_wild_only_if_the_target_did_not_follow_it(value):
    logged, y = X + 10, 3 * (A + 10) + B + 10 + 0.01 * NOISE
    logged[[4, 9], 0] = value
    assert found(y, "3*a + b", Inspector.suspects, logged) == found(y, "3*a + b", X=logged) == [4, 9]
    y[[4, 9]] = 2 * value + 10
    assert found(y, "3*a + b", X=logged) == []


def test_zeros_within_an_inputs_range_are_wild_only_if_the_target_did_not_follow_them():
    logged, y, rows = X.copy(), 3 * A + B + 0.01 * NOISE, np.flatnonzero(np.abs(A) > 1)[:8].tolist()
    logged[rows, 0] = 0
    assert found(y, "3*a + b", Inspector.suspects, logged) == found(y, "3*a + b", X=logged) == rows
    y[rows] -= 3 * A[rows]
    assert found(y, "3*a + b", Inspector.suspects, logged) == []
    assert found(y + 2 * (logged[:, 0] == 0), "3*a + b", X=logged) == []
    y[rows[0]] += 40
    assert found(y, "3*a + b", X=logged) == rows[:1]


def test_an_inputs_spikes_of_many_sizes_are_strays_and_a_long_tail_is_not():
    assert np.flatnonzero(strays(np.r_[A, 6, 9, 15, 40])).tolist() == [300, 301, 302, 303]
    assert not strays(np.exp(NOISE)).any()


def test_heavy_tailed_noise_seldom_has_wild_rows():
    draws = np.random.default_rng(4).standard_t(3, (200, 300))
    assert sum(bool(found(B + 0.1 * each, "b")) for each in draws) <= 10


def test_a_row_at_which_only_the_model_runs_off_is_not_wild():
    edge = np.vstack([X, [2.2, 0.5, 0]])
    y, text = edge[:, 1] + 0.01 * np.r_[NOISE, 0], "b + 30*max(a - 2, 0)"
    assert found(y, text, X=edge) == []
    y[-1] = 60
    assert found(y, text, X=edge) == [300]
