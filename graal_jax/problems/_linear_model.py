"""What the regressions and classifiers share: a mean loss of linear predictions, plus a penalty.

Their `args` begin with (features, targets, weights, l2), where the weights sum to 1.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax import _checks as checks
from graal_jax._tree import Tree
from graal_jax.problems import _data as data
from graal_jax.problems._data import Matrix
from graal_jax.problems._problem import Problem
from graal_jax.problems._spectrum import squared_norm

PER_ROW = "row of `features`"


def shared_args(features: Matrix, targets: Array, sample_weight: Any, l2: Any) -> tuple[Any, ...]:
    rows, dtype = features.shape[0], features.dtype
    penalty = data.as_scalar("l2", l2, dtype, or_zero=True)
    if sample_weight is None:
        return features, targets, jnp.full(rows, 1 / rows, dtype), penalty
    weights = data.as_real("sample_weight", sample_weight)
    weights = data.non_negative("sample_weight", weights, "or the objective is not convex")
    if data.is_readable(weights) and weights.size and not np.asarray(weights).any():
        raise ValueError("`sample_weight` is zero everywhere. Give some row a positive weight.")
    weights = data.as_vector("sample_weight", weights, rows, dtype, per=PER_ROW)
    return features, targets, weights / weights.sum(), penalty


def zero_params(features: Matrix, intercept: bool, outputs: tuple[int, ...] = ()) -> Tree:
    checks.require_choice("intercept", intercept, (False, True))
    coef = jnp.zeros((features.shape[1], *outputs), features.dtype)
    return {"coef": coef, "intercept": jnp.zeros(outputs, features.dtype)} if intercept else coef


def has_intercept(params: Tree) -> bool:
    return isinstance(params, dict)


def coefficients(params: Tree) -> Array:
    return jnp.asarray(params["coef"] if has_intercept(params) else params)


def predict(params: Tree, features: Matrix, *, ndim: int = 1) -> Array:
    coef = coefficients(params)
    # A column in place of a vector would broadcast against the targets without complaint.
    if coef.ndim != ndim or coef.shape[0] != features.shape[1]:
        raise ValueError(
            f"Coefficients of shape {coef.shape} do not fit `features` of shape {features.shape}. "
            "Start from `problem.x0`, or from parameters shaped like it."
        )
    scores = features @ coef
    return scores + params["intercept"] if has_intercept(params) else scores


def penalised_mean(losses: Array, weights: Array, params: Tree, l2: Array) -> Array:
    return jnp.sum(weights * losses) + l2 / 2 * jnp.sum(coefficients(params) ** 2)


def design_norm(problem: Problem) -> Array:
    """The smoothness constant of the mean loss, if each row's loss has curvature at most 1."""
    features, _, weights = problem.args[:3]
    return squared_norm(features, weights, ones_column=has_intercept(problem.x0))


def lipschitz(problem: Problem, loss_curvature: float = 1.0) -> Array:
    return loss_curvature * design_norm(problem) + problem.args[3]
