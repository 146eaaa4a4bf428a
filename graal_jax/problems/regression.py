"""Least squares, Huber and Poisson regression."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base.tree import Tree
from graal_jax.data.sparse import is_sparse
from graal_jax.problems import inputs
from graal_jax.problems import linear_model as model
from graal_jax.problems.inputs import Matrix
from graal_jax.problems.problem import Problem
from graal_jax.problems.spectrum import largest_squared_row, on_host


def least_squares(
    features: Any,
    targets: Any,
    *,
    l2: ArrayLike = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
) -> Problem:
    """mean((z - y)^2) / 2 + (l2 / 2) |w|^2, with the predictions z = X w + b.

    The solution is known for dense features; of several, it is the one with the least |w|.

    Args:
      features: X, one row a sample: NumPy, JAX, pandas, polars, SciPy sparse or BCOO.
      targets: y, one number a row.
      l2: the ridge penalty.
      intercept: whether to fit b, which is never penalised. The parameters are then
        `{"coef": w, "intercept": b}`, and otherwise the array w.
      sample_weight: non-negative weights, which make the mean a weighted one. A row of weight 0
        has no effect, whatever it holds.

    Returns:
      A problem with `args = (features, targets, weights, l2)`. The weights sum to 1.
    """
    samples = model.as_samples(features, sample_weight, targets=targets)
    targets = samples.finite(samples.read_targets("targets", targets))
    return Problem(
        _least_squares,
        model.zero_params(samples.features, intercept),
        args=samples.args(targets, l2),
        name="least_squares",
        lipschitz=model.lipschitz,
        solution=_ridge_solution,
    )


def _least_squares(params: Tree, features: Matrix, y: Array, weights: Array, l2: Array) -> Array:
    residual = model.tamed(model.predict(params, features) - y, weights)
    return model.penalised_mean(residual**2 / 2, weights, params, l2)


def _ridge_solution(problem: Problem) -> Tree:
    features = problem.args[0]
    if is_sparse(features):
        return None
    intercept, columns = model.has_intercept(problem.x0), features.shape[1]

    def solve(x: np.ndarray, y: np.ndarray, weights: np.ndarray, l2: np.ndarray) -> np.ndarray:
        # Centring removes the intercept from the problem.
        x_mean = intercept * np.average(x, axis=0, weights=weights)
        y_mean = intercept * np.average(y, weights=weights)
        root = np.sqrt(weights)
        left, singular, right = np.linalg.svd(root[:, None] * (x - x_mean), full_matrices=False)
        kept = singular > max(x.shape) * np.finfo(float).eps * singular[0]
        gain = singular[kept] / (singular[kept] ** 2 + l2)
        coef = right[kept].T @ (gain * (left[:, kept].T @ (root * (y - y_mean))))
        return np.append(coef, y_mean - x_mean @ coef)

    joined = on_host(solve, (columns + 1,), *problem.args)
    return {"coef": joined[:-1], "intercept": joined[-1]} if intercept else joined[:-1]


def huber_regression(
    features: Any,
    targets: Any,
    *,
    delta: ArrayLike = 1.0,
    l2: ArrayLike = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
) -> Problem:
    """mean(huber(z - y)) + (l2 / 2) |w|^2: least squares that resists outliers.

    huber(r) is r^2 / 2 for |r| <= `delta`, and delta (|r| - delta / 2) beyond. The other arguments
    are those of `least_squares`, and `args = (features, targets, weights, l2, delta)`.
    """
    samples = model.as_samples(features, sample_weight, targets=targets)
    targets = samples.finite(samples.read_targets("targets", targets))
    threshold = inputs.as_scalar("delta", delta, samples.features.dtype)
    return Problem(
        _huber,
        model.zero_params(samples.features, intercept),
        args=(*samples.args(targets, l2), threshold),
        name="huber_regression",
        lipschitz=model.lipschitz,
    )


def _huber(
    params: Tree, features: Matrix, y: Array, weights: Array, l2: Array, delta: Array
) -> Array:
    residual = model.tamed(model.predict(params, features) - y, weights)
    size = jnp.abs(residual)
    losses = jnp.where(size <= delta, residual**2 / 2, delta * (size - delta / 2))
    return model.penalised_mean(losses, weights, params, l2)


def poisson_regression(
    features: Any,
    counts: Any,
    *,
    l2: ArrayLike = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
) -> Problem:
    """mean(exp(z) - y z) + (l2 / 2) |w|^2, for non-negative `counts` or rates y.

    For exposures t, pass `counts / t` and `sample_weight=t`.

    It has no Lipschitz constant. With an intercept it is (L0, L1)-smooth. The other arguments are
    those of `least_squares`, and `args = (features, counts, weights, l2)`.
    """
    samples = model.as_samples(features, sample_weight, counts=counts)
    counts = samples.read_targets("counts", counts)
    counts = inputs.non_negative(counts, "being counts or rates", samples.ignored)
    return Problem(
        _poisson,
        model.zero_params(samples.features, intercept),
        args=samples.args(samples.finite(counts), l2),
        name="poisson_regression",
        l0=_poisson_l0,
        l1=_poisson_l1,
    )


def _poisson(params: Tree, features: Matrix, y: Array, weights: Array, l2: Array) -> Array:
    log_rate = model.tamed(model.predict(params, features), weights, exponents=True)
    losses = jnp.exp(log_rate) - model.tamed(y, weights) * log_rate
    return model.penalised_mean(losses, weights, params, l2)


def _poisson_l1(problem: Problem) -> Array | None:
    """|Hessian| <= max |row|^2 mean(exp(z)) + l2, and mean(exp(z)) = mean(y) + df/db."""
    features, _, weights, _ = problem.args
    return largest_squared_row(features, weights) + 1 if model.has_intercept(problem.x0) else None


def _poisson_l0(problem: Problem) -> Array | None:
    _, counts, weights, l2 = problem.args
    return None if problem.l1 is None else problem.l1 * jnp.sum(weights * counts) + l2
