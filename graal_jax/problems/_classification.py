"""Logistic and softmax regression."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.problems import _data as data
from graal_jax.problems import _linear_model as model
from graal_jax.problems._data import Matrix
from graal_jax.problems._labels import class_indices, signs
from graal_jax.problems._problem import Problem


def logistic_regression(
    features: Any,
    labels: Any,
    *,
    l2: ArrayLike = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
    classes: Any = None,
) -> Problem:
    """mean(log(1 + exp(-s z))) + (l2 / 2) |w|^2, with the scores z = X w + b and signs s.

    Args:
      features: X, one row a sample: NumPy, JAX, pandas, polars, SciPy sparse or BCOO.
      labels: one of two values for each row: numbers, booleans, strings or dates. The one that
        sorts last has s = +1, as in scikit-learn.
      l2: the ridge penalty. It is scikit-learn's 1 / C (from its 1.10, `alpha`), divided by the
        number of rows.
      intercept: whether to fit b, which is never penalised. The parameters are then
        `{"coef": w, "intercept": b}`, and otherwise the array w.
      sample_weight: non-negative weights, which make the mean a weighted one. A row of weight 0
        has no effect, whatever it holds.
      classes: the negative and the positive label, in place of the sorted order.

    Returns:
      A problem with `args = (features, signs, weights, l2)`. The weights sum to 1. Its
      `classes` are the negative and the positive label.
    """
    samples = model.as_samples(features, sample_weight, labels=labels)
    targets, listed = signs(labels, classes, samples)
    return Problem(
        _logistic,
        model.zero_params(samples.features, intercept),
        args=samples.args(targets, l2),
        name="logistic_regression",
        lipschitz=_logistic_lipschitz,
        classes=listed,
    )


def _logistic(params: Tree, features: Matrix, signs: Array, weights: Array, l2: Array) -> Array:
    margin = model.tamed(signs, weights) * model.tamed(model.predict(params, features), weights)
    # Each side of one `where` is the whole smooth function, so all derivatives are right at 0,
    # where `abs` and `maximum` have kinks. The gradient reuses the single exponential.
    correct = margin > 0
    tail = jnp.log1p(jnp.exp(jnp.where(correct, -margin, margin)))
    return model.penalised_mean(jnp.where(correct, tail, tail - margin), weights, params, l2)


def _logistic_lipschitz(problem: Problem) -> Array:
    return model.lipschitz(problem, loss_curvature=1 / 4)


def softmax_regression(
    features: Any,
    labels: Any,
    *,
    l2: ArrayLike = 0.0,
    cubic: ArrayLike = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
    classes: Any = None,
) -> Problem:
    """The mean cross-entropy of the scores X W + b, plus (l2 / 2) |W|^2 + (cubic / 3) |W|^3.

    W has a row for each feature and a column for each class, and |W| is its Frobenius norm. The
    columns follow `classes`, which is by default the sorted labels, and which the problem keeps as
    its `classes`. Traced labels need it. With
    `cubic` above 0 the problem is (L0, L1)-smooth but not L-smooth. The other arguments are those
    of `logistic_regression`, and `args = (features, class indices, weights, l2, cubic)`.
    """
    samples = model.as_samples(features, sample_weight, labels=labels)
    indices, listed = class_indices(labels, classes, samples)
    strength = data.as_scalar("cubic", cubic, samples.features.dtype, or_zero=True)
    return Problem(
        _softmax,
        model.zero_params(samples.features, intercept, (len(listed),)),
        args=(*samples.args(indices, l2), strength),
        name="softmax_regression",
        lipschitz=_softmax_lipschitz,
        l0=_softmax_l0,
        l1=_softmax_l1,
        classes=listed,
    )


def _softmax(
    params: Tree, features: Matrix, indices: Array, weights: Array, l2: Array, cubic: Array
) -> Array:
    scores = model.tamed(model.predict(params, features, ndim=2), weights)
    log_probabilities = jax.nn.log_softmax(scores)
    classes = jnp.arange(log_probabilities.shape[1], dtype=indices.dtype)
    losses = -jnp.sum(jnp.where(indices[:, None] == classes[None], log_probabilities, 0), axis=1)
    # A label with no column would otherwise drop out of the mean unnoticed.
    losses = jnp.where((indices < len(classes)) | (weights == 0), losses, jnp.nan)
    square = jnp.sum(model.coefficients(params) ** 2)
    return model.penalised_mean(losses, weights, params, l2) + cubic / 3 * square * tree.sqrt(
        square
    )


def _softmax_lipschitz(problem: Problem) -> Array:
    return jnp.where(problem.args[4] > 0, jnp.inf, model.lipschitz(problem, loss_curvature=1 / 2))


# The cross-entropy's gradient is at most G = sqrt(2 design_norm) long, so with r = |W|,
# |gradient| >= cubic r^2 - G. The cubic term's Hessian has norm 2 cubic r, which for every L1 is
# at most L1 cubic r^2 + cubic / L1 <= L1 |gradient| + L1 G + cubic / L1.
# L1 = sqrt(cubic / G) makes L0 least. Any larger G is as valid, and G >= 1 keeps L1 finite.


def _gradient_bound(design_norm: Array) -> Array:
    return jnp.maximum(jnp.sqrt(2 * design_norm), 1)


def _softmax_l0(problem: Problem) -> Array:
    l2, cubic = problem.args[3:]
    design_norm = model.design_norm(problem)
    return design_norm / 2 + l2 + 2 * jnp.sqrt(cubic * _gradient_bound(design_norm))


def _softmax_l1(problem: Problem) -> Array:
    return jnp.sqrt(problem.args[4] / _gradient_bound(model.design_norm(problem)))
