"""The smoothed maximum of affine functions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.data.tables import require_aligned
from graal_jax.problems import _data as data
from graal_jax.problems._data import Matrix
from graal_jax.problems._problem import Problem
from graal_jax.problems._spectrum import largest_squared_row


def log_sum_exp(
    matrix: Any, offsets: Any, *, smoothing: ArrayLike = 1.0, l2: ArrayLike = 0.0
) -> Problem:
    """smoothing * log(sum(exp((A x - b) / smoothing))) + (l2 / 2) |x|^2, from x = 0.

    The first term tends to max(A x - b) as `smoothing` falls. Without `l2`, it is bounded below
    only if 0 lies in the convex hull of the rows of A.

    Args:
      matrix: A, dense or sparse.
      offsets: b, one number a row.
      smoothing: a positive number. The Lipschitz constant is max |row|^2 / smoothing + l2.
      l2: the ridge penalty.

    Returns:
      A problem with `args = (matrix, offsets, smoothing, l2)`.
    """
    require_aligned(matrix=matrix, offsets=offsets)
    matrix = data.read_matrix("matrix", matrix)
    (rows, columns), dtype = matrix.shape, data.float_dtype(matrix)
    offsets = data.read_vector("offsets", offsets, rows, per="row of `matrix`")
    args = (
        data.as_measurements(matrix, dtype),
        data.as_measurements(offsets, dtype),
        data.as_scalar("smoothing", smoothing, dtype),
        data.as_scalar("l2", l2, dtype, or_zero=True),
    )
    x0 = jnp.zeros(columns, dtype)
    return Problem(_log_sum_exp, x0, args=args, name="log_sum_exp", lipschitz=_lipschitz)


def _log_sum_exp(x: Array, matrix: Matrix, offsets: Array, smoothing: Array, l2: Array) -> Array:
    x = data.as_point(x, matrix.shape[1])
    scores = data.product(matrix, x) - offsets
    return smoothing * jax.nn.logsumexp(scores / smoothing) + l2 / 2 * jnp.sum(x**2)


def _lipschitz(problem: Problem) -> Array:
    matrix, _, smoothing, l2 = problem.args
    return largest_squared_row(matrix) / smoothing + l2
