"""The default does the same in any units."""

import driver_objectives as objectives
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.linear_model import LogisticRegression
from support import long

import graal_jax as gj
from benchmarks import data
from benchmarks.robustness import reference, regressions
from benchmarks.robustness.losses import LOGISTIC

RNG = np.random.default_rng(0)
X = RNG.normal(size=(100, 6)) + RNG.normal(size=(100, 1))
SIGNS = np.sign(X @ [1, -1, 0.5, 0, 0.1, -2] + RNG.logistic(size=100))


def split(vector):
    return {"a": vector[:4], "b": vector[4:]}


def joined(params):
    return jnp.concatenate([params["a"], params["b"]])


def logistic(params, X, signs):
    return jnp.mean(jax.nn.softplus(-signs * (X @ joined(params))))


PROXES = {
    "box": lambda unit: gj.prox.box(split(-0.6 / unit), split(0.4 / unit)),
    "l1": lambda unit: gj.prox.l1(split(0.03 * unit)),
    "elastic net": lambda unit: gj.prox.elastic_net(split(0.03 * unit), split(0.1 * unit**2)),
    "per leaf": lambda unit: gj.prox.per_leaf(
        {"a": gj.prox.l1(0.03 * unit[:4]), "b": gj.prox.non_negative()}
    ),
}


in_any_units = given(
    powers=st.lists(st.integers(-9, 9), min_size=6, max_size=6), start=st.sampled_from([0.0, 0.3])
)


def assert_alike(solve, powers, dtype):
    """`solve(unit)` gives a result, and its parameters as a vector."""
    unit = 10.0 ** np.array(powers)
    (plain, expected), (scaled, found) = solve(np.ones(6)), solve(unit)
    assert plain.converged, plain
    assert scaled.converged, scaled
    np.testing.assert_allclose(found * unit, expected, atol=5e-4 if dtype is np.float32 else 1e-6)
    np.testing.assert_array_equal(found == 0, expected == 0)
    assert scaled.num_evals <= 1.5 * plain.num_evals + 10


@in_any_units
def test_units_change_neither_status_nor_answer_and_the_count_little(dtype, powers, start):
    def solve(unit):
        result = objectives.solve(objectives.logistic, start / unit, X * unit, SIGNS)
        return result, result.params

    assert_alike(solve, powers, dtype)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("box", np.float32),
        ("l1", np.float64),
        ("elastic net", np.float32),
        ("per leaf", np.float32),
    ],
    indirect=["dtype"],
)
@in_any_units
def test_units_change_as_little_with_a_prox_on_a_tree(name, dtype, powers, start):
    def solve(unit):
        x0, prox = split(start / unit), PROXES[name](unit)
        result = gj.minimize(logistic, x0, args=(X * unit, SIGNS), prox=prox)
        return result, joined(result.params)

    assert_alike(solve, powers, dtype)


def fit_with_intercept(X, signs, ridge, **options):
    ridges = np.append(np.full(X.shape[1] - 1, ridge), 0)
    return objectives.solve(
        objectives.logistic, np.zeros_like(ridges), X, signs, c=ridges, **options
    )


@pytest.mark.parametrize(
    ("load", "strength", "dtype"),
    [
        (load_breast_cancer, 0, np.float32),
        (load_breast_cancer, 1e-2, np.float32),
        long(load_breast_cancer, 0, np.float64),
        long(load_wine, 0, np.float32),
        long(load_wine, 1e-2, np.float64),
    ],
    indirect=["dtype"],
)
def test_raw_tables_are_fitted_to_the_reference_loss(load, strength, dtype):
    table, classes = load(return_X_y=True)
    X, signs = data.with_intercept(table), np.where(classes == 1, 1.0, -1.0)
    l1, ridge = np.append(np.full(table.shape[1], strength), 0), 0.0 if strength else 1e-3
    prox = gj.prox.l1(l1) if strength else None
    result = fit_with_intercept(X, signs, ridge, prox=prox)

    if strength:
        problem = regressions.unpenalised(LOGISTIC, X, (signs + 1) / 2, 1.0, len(l1))
        best = reference.minimiser(problem._replace(l1=l1), np.zeros(len(l1)), 1.0)
    else:
        model = LogisticRegression(C=1 / (ridge * len(X)), solver="newton-cholesky", tol=1e-12)
        best = np.append(model.fit(table, signs).coef_, model.intercept_)

    def loss(w):
        return np.logaddexp(0, -signs * (X @ w)).mean() + ridge * w[:-1] @ w[:-1] / 2 + l1 @ abs(w)

    assert result.converged, result
    accuracy = 1e-4 if dtype is np.float32 else 1e-9
    assert loss(np.asarray(result.params, float)) == pytest.approx(loss(best), rel=accuracy)


@pytest.mark.long
def test_a_long_valley_is_not_taken_for_an_escape_however_the_sums_round(float32):
    table, classes = load_breast_cancer(return_X_y=True)
    X, signs = data.with_intercept(table), np.where(classes == 1, 1.0, -1.0)
    rng = np.random.default_rng(0)
    for _ in range(150):
        rows = rng.permutation(len(X))
        result = fit_with_intercept(X[rows], signs[rows], 1e-3)
        assert result.converged, result


@pytest.mark.long
@pytest.mark.parametrize(
    ("days", "dtype"),
    [(365, np.float32), (3, np.float64), (3, np.float32)],
    indirect=["dtype"],
)
def test_a_ready_made_problem_copes_with_timestamps(days, dtype):
    rng = np.random.default_rng(0)
    phase, other = rng.uniform(size=200), rng.normal(size=200)
    table = np.column_stack([1.7e9 + 86_400 * days * phase, other])
    labels = rng.random(200) < 1 / (1 + np.exp(2 - 4 * phase - other))
    problem = gj.problems.logistic_regression(table, labels, intercept=True)
    result = gj.minimize(problem.fun, problem.x0, args=problem.args)
    standard = np.column_stack([phase, other])
    model = LogisticRegression(C=np.inf, tol=1e-10).fit(standard, labels)
    scores = table @ np.asarray(result.params["coef"], float) + float(result.params["intercept"])
    assert result.converged, result
    np.testing.assert_allclose(scores, model.decision_function(standard), atol=0.02)
