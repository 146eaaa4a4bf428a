"""What people do with a section, the nuclear norm and the semidefinite cone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import scale
from sklearn.svm import SVC
from statsmodels.stats.correlation_tools import corr_nearest

import graal_jax as gj


def svm_dual(alpha, kernel, signs):
    return (alpha * signs) @ kernel @ (alpha * signs) / 2 - jnp.sum(alpha)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "C"), [("rbf", 1.0), ("rbf", 100.0), ("linear", 0.1)])
def test_the_dual_of_an_svm_matches_scikit_learn(kind, C, float32):
    X, labels = load_breast_cancer(return_X_y=True)
    X, signs = scale(X), 2.0 * labels - 1
    kernel = rbf_kernel(X) if kind == "rbf" else X @ X.T
    svm = SVC(C=C, kernel="precomputed", tol=1e-10).fit(kernel, signs)
    expected = np.zeros(len(X))
    expected[svm.support_] = abs(svm.dual_coef_[0])

    dual = gj.prox.box_section(0, C, signs, 0)
    result = gj.minimize(svm_dual, np.zeros(len(X)), args=(kernel, signs), prox=dual)
    assert result.converged
    alpha = np.asarray(result.params, float)
    np.testing.assert_array_equal(np.flatnonzero(alpha), np.sort(svm.support_))
    np.testing.assert_allclose(alpha, expected, atol=C * 3e-3)
    scores, free = kernel @ (alpha * signs), (alpha > 0) & (result.params < float32(C))
    intercept = np.mean((signs - scores)[free])
    np.testing.assert_allclose(scores + intercept, svm.decision_function(kernel), atol=5e-3)


def ratings():
    rng = np.random.default_rng(0)
    full = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 20))
    return full, full + 0.05 * rng.normal(size=full.shape), rng.random(full.shape) < 0.5


def misfit(x, given, weights):
    return jnp.sum(weights * (x - given) ** 2) / 2


def soft_impute(given, seen, strength):
    """Fill in, shrink the singular values, and repeat."""
    x = np.zeros_like(given)
    for _ in range(1000):
        left, values, right = np.linalg.svd(np.where(seen, given, x), full_matrices=False)
        x = left * np.maximum(values - strength, 0) @ right
    return x


def assert_completes_the_ratings(result, atol):
    full, given, seen = ratings()
    completed = np.asarray(result.params)
    assert result.converged
    np.testing.assert_allclose(completed, soft_impute(given, seen, 0.5), atol=atol)
    assert np.linalg.matrix_rank(completed, 1e-4) == 2
    assert np.linalg.norm((completed - full)[~seen]) < 0.15 * np.linalg.norm(full[~seen])


@pytest.mark.long
def test_matrix_completion_matches_soft_impute(float32):
    _, given, seen = ratings()
    result = gj.minimize(misfit, 0 * given, args=(given, seen), prox=gj.prox.nuclear_norm(0.5))
    assert_completes_the_ratings(result, 1e-3)


@pytest.mark.long
def test_a_completion_by_adgd_and_the_gradient_of_its_held_out_error_in_the_strength():
    full, given, seen = ratings()

    def held_out(strength):
        options = {"prox": gj.prox.nuclear_norm(strength), "method": gj.adgd(), "tol": 1e-10}
        result = gj.minimize(misfit, 0 * given, args=(given, seen), **options)
        return misfit(result.params, full, ~seen), result

    slope, result = jax.jit(jax.grad(held_out, has_aux=True))(0.5)
    assert_completes_the_ratings(result, 1e-6)
    above, below = (misfit(soft_impute(given, seen, s), full, ~seen) for s in (0.5001, 0.4999))
    assert slope == pytest.approx(float(above - below) / 2e-4, rel=1e-5)


def pairwise_covariance():
    """From data with gaps, and so indefinite; and the share of the rows behind each entry."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(40, 3)) @ rng.normal(size=(3, 10)) + 0.3 * rng.normal(size=(40, 10))
    seen = 1.0 * (rng.random(data.shape) < 0.6)
    counts = seen.T @ seen
    covariance = (seen * data).T @ (seen * data) / counts
    assert np.linalg.eigvalsh(covariance)[0] < -0.1
    return covariance, counts / 40


@pytest.mark.long
def test_the_nearest_covariance_matrix_in_a_weighted_norm():
    given, weights = pairwise_covariance()
    expected = given
    for _ in range(1000):  # projected gradient steps
        values, vectors = np.linalg.eigh(expected - weights * (expected - given))
        expected = vectors * np.maximum(values, 0) @ vectors.T
    for unit in (1.0, 1e-6, 1e6):
        args = unit * given, weights
        result = gj.minimize(misfit, unit * given, args=args, prox=gj.prox.psd_cone())
        assert result.converged
        np.testing.assert_array_equal(result.params, result.params.T)
        np.testing.assert_allclose(result.params / unit, expected, atol=1e-6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.IterationLimitWarning")
def test_the_nearest_correlation_matrix_matches_statsmodels(float32):
    covariance = pairwise_covariance()[0]
    given = covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))
    cone = gj.prox.psd_cone()

    def dual(shifts):  # they are the multipliers of the unit diagonal
        return jnp.sum(cone(given + jnp.diag(shifts)) ** 2) / 2 - jnp.sum(shifts)

    result = gj.minimize(dual, np.zeros(10))
    assert result.converged
    nearest = jax.jit(cone)(given + np.diag(result.params))
    np.testing.assert_allclose(nearest, corr_nearest(given), atol=1e-4)
