"""What the regressions and classifiers share: a mean loss of linear predictions, plus a penalty.

Their `args` begin with (features, targets, weights, l2), where the weights sum to 1.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from graal_jax.base import checks
from graal_jax.base.tree import Tree
from graal_jax.data.tables import require_aligned
from graal_jax.problems import inputs
from graal_jax.problems.inputs import Matrix
from graal_jax.problems.problem import Problem
from graal_jax.problems.spectrum import squared_norm

PER_ROW = "row of `features`"


class Samples(NamedTuple):
    features: Matrix
    weights: Array
    ignored: Any  # whether each row has weight 0; None if there are no weights

    def read_targets(self, name: str, targets: Any) -> inputs.Entries:
        return inputs.read_vector(name, targets, self.features.shape[0], per=PER_ROW)

    def finite(self, targets: inputs.Entries) -> Array:
        return inputs.as_measurements(targets, self.features.dtype, self.ignored)

    def args(self, targets: Array, l2: ArrayLike) -> tuple[Matrix, Array, Array, Array]:
        penalty = inputs.as_scalar("l2", l2, self.features.dtype, or_zero=True)
        return self.features, targets, self.weights, penalty


def as_samples(features: Any, sample_weight: Any, **per_row: Any) -> Samples:
    """`per_row` holds the targets under their name. They are only checked for their order here."""
    require_aligned(features=features, **per_row, sample_weight=sample_weight)
    matrix = inputs.read_matrix("features", features)
    rows, dtype = matrix.shape[0], inputs.float_dtype(matrix)
    if sample_weight is None:
        return Samples(inputs.as_measurements(matrix, dtype), _equal_weights(rows, dtype), None)
    given = inputs.read_vector("sample_weight", sample_weight, rows, per=PER_ROW)
    given = inputs.non_negative(given, "or the objective is not convex")
    values = given.values
    if inputs.is_readable(values):
        values = np.asarray(values, float)
        if not values.any():
            raise ValueError("`sample_weight` is zero everywhere. Give some row a positive weight.")
        if not isinstance(given.values, jax.Array):
            # Only ratios matter, and a power of two brings them into range without rounding.
            given = given._replace(values=np.ldexp(values, -np.frexp(values.max())[1]))
    weights, ignored = inputs.as_finite(given, dtype), values == 0
    return Samples(inputs.as_measurements(matrix, dtype, ignored), weights / weights.sum(), ignored)


def _equal_weights(rows: int, dtype: DTypeLike) -> Array:
    share = 1 / jnp.asarray(rows).astype(dtype) if jax.export.is_symbolic_dim(rows) else 1 / rows
    return jnp.full(rows, share, dtype)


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
    scores = inputs.product(features, coef)
    if not has_intercept(params):
        return scores
    return scores + jnp.broadcast_to(params["intercept"], scores.shape)


def tamed(numbers: Array, weights: Array, *, exponents: bool = False) -> Array:
    """Scores or targets, with 0 where a row has weight 0 and its loss could overflow or be NaN.

    Zero times such a loss, or its slope, is NaN. The other rows of weight 0 keep their numbers, so
    that the derivative in their weights stays true.
    """
    limit = float(jnp.finfo(jnp.result_type(numbers, 1.0)).max) ** 0.25
    is_tame = jnp.abs(numbers) < (math.log(limit) if exponents else limit)
    counts = jnp.expand_dims(weights != 0, tuple(range(1, numbers.ndim)))
    return jnp.where(counts | is_tame, numbers, 0)


def penalised_mean(losses: Array, weights: Array, params: Tree, l2: Array) -> Array:
    return jnp.sum(weights * losses) + l2 / 2 * jnp.sum(coefficients(params) ** 2)


def design_norm(problem: Problem) -> Array:
    """The smoothness constant of the mean loss, if each row's loss has curvature at most 1."""
    features, _, weights = problem.args[:3]
    return squared_norm(features, weights, ones_column=has_intercept(problem.x0))


def lipschitz(problem: Problem, loss_curvature: float = 1.0) -> Array:
    return loss_curvature * design_norm(problem) + problem.args[3]
