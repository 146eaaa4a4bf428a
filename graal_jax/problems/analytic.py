"""Test functions that are not quadratic. All but `log_sum_exp` have known minimisers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks
from graal_jax.data.tables import require_aligned
from graal_jax.problems import inputs
from graal_jax.problems.inputs import Matrix
from graal_jax.problems.problem import Problem
from graal_jax.problems.spectrum import largest_squared_row


def norm_power(dimension: int, power: ArrayLike = 4.0, *, center: Any = None) -> Problem:
    """|x - center|^power in the Euclidean norm, from x = (1, ..., 1). The centre defaults to 0.

    `power` must exceed 1. Above 2 the function is (power, power - 1)-smooth and flat at its
    minimum. Below 2 its curvature is unbounded there, and it has no constants.
    `args = (center, power)`.
    """
    dimension = checks.require_count("dimension", dimension)
    center = np.zeros(dimension) if center is None else center
    center = inputs.as_finite(inputs.read_vector("center", center, dimension, per="dimension"))
    exponent = inputs.as_scalar("power", power, center.dtype)
    if checks.is_concrete(power) and np.asarray(power) <= 1:
        raise ValueError(f"`power` must exceed 1 for a convex, smooth function, but it is {power}.")
    return Problem(
        _norm_power,
        jnp.ones(dimension, center.dtype),
        args=(center, jnp.where(exponent > 1, exponent, jnp.nan)),
        name="norm_power",
        lipschitz=_norm_power_lipschitz,
        l0=_norm_power_l0,
        l1=_norm_power_l1,
        solution=_center,
    )


def _norm_power(x: Array, center: Array, power: Array) -> Array:
    square = jnp.sum((inputs.as_point(x, len(center)) - center) ** 2)
    # At the centre the chain rule gives 0 * inf. The Hessian there is 2 I for power 2, else 0.
    at_center = square == 0
    away = jnp.where(at_center, 1, square) ** (power / 2)
    return jnp.where(at_center, jnp.where(power == 2, square, 0), away)


def _norm_power_lipschitz(problem: Problem) -> Array:
    power = problem.args[1]
    return jnp.where(power == 2, power, jnp.inf)


def _norm_power_l0(problem: Problem) -> Array:
    power = problem.args[1]
    return jnp.where(power >= 2, power, jnp.inf)


def _norm_power_l1(problem: Problem) -> Array:
    power = problem.args[1]
    return jnp.where(power == 2, 0, _norm_power_l0(problem) - 1)


def _center(problem: Problem) -> Array:
    return problem.args[0]


def exponential_sum(dimension: int, *, rate: ArrayLike = 1.0) -> Problem:
    """sum(exp(rate x) - rate x): steep on one side of 0 and nearly linear on the other.

    It is (rate^2, rate)-smooth. The start runs evenly from 5 to -5, and `args = (rate,)`.
    """
    return _separable(_exponential_sum, "exponential_sum", dimension, rate)


def _exponential_sum(x: Array, rate: Array) -> Array:
    scaled = rate * jnp.asarray(x)
    return jnp.sum(jnp.exp(scaled) - scaled)


def cosh_sum(dimension: int, *, rate: ArrayLike = 1.0) -> Problem:
    """sum(cosh(rate x)): steep on both sides of 0.

    It is (rate^2, rate)-smooth. The start runs evenly from 5 to -5, and `args = (rate,)`.
    """
    return _separable(_cosh_sum, "cosh_sum", dimension, rate)


def _cosh_sum(x: Array, rate: Array) -> Array:
    return jnp.sum(jnp.cosh(rate * jnp.asarray(x)))


def _separable(fun: Callable[..., Array], name: str, dimension: int, rate: ArrayLike) -> Problem:
    dtype = inputs.default_dtype()
    x0 = jnp.asarray(np.linspace(5, -5, checks.require_count("dimension", dimension)), dtype)
    args = (inputs.as_scalar("rate", rate, dtype),)
    return Problem(fun, x0, args=args, name=name, l0=_squared_rate, l1=_rate, solution=_origin)


def _rate(problem: Problem) -> Array:
    return problem.args[0]


def _squared_rate(problem: Problem) -> Array:
    return problem.args[0] ** 2


def _origin(problem: Problem) -> Array:
    return jnp.zeros_like(problem.x0)


def exponential_valley(mu: ArrayLike = 1e-3) -> Problem:
    """exp(x) + exp(1 - x) + (mu / 2) y^2, from (-6, -5). It is (3.3 + mu, 1)-smooth.

    The minimum is 2 sqrt(e), at (0.5, 0), and `args = (mu,)`. After an experiment of Tyurin
    (arXiv:2508.06884); the default `mu` and the start are reconstructed, not confirmed.
    """
    dtype = inputs.default_dtype()
    return Problem(
        _exponential_valley,
        jnp.array([-6, -5], dtype),
        args=(inputs.as_scalar("mu", mu, dtype, or_zero=True),),
        name="exponential_valley",
        l0=_exponential_valley_l0,
        l1=jnp.ones((), dtype),
        solution=_valley_floor,
    )


def _exponential_valley(point: Array, mu: Array) -> Array:
    x, y = inputs.as_point(point, 2)
    return jnp.exp(x) + jnp.exp(1 - x) + mu / 2 * y**2


def _exponential_valley_l0(problem: Problem) -> Array:
    # In x, f'' = sqrt(f'^2 + 4 e) <= |f'| + 2 sqrt(e), and 2 sqrt(e) = 3.297.
    return 3.3 + problem.args[0]


def square_root_valley(mu: ArrayLike = 1e-3) -> Problem:
    """-sqrt(x) - sqrt(1 - x) + (mu / 2) y^2 on 0 < x < 1, from (0.3, -0.15). NaN outside.

    Its curvature outgrows every (L0, L1) bound, so it carries no constants; for mu <= 4,
    |Hessian| <= 4 + 10 |gradient|^3. The minimum is -sqrt(2), at (0.5, 0), and `args = (mu,)`.
    After an experiment of Tyurin (arXiv:2508.06884); the default `mu` and the start are
    reconstructed, not confirmed.
    """
    dtype = inputs.default_dtype()
    return Problem(
        _square_root_valley,
        jnp.array([0.3, -0.15], dtype),
        args=(inputs.as_scalar("mu", mu, dtype, or_zero=True),),
        name="square_root_valley",
        solution=_valley_floor,
    )


def _square_root_valley(point: Array, mu: Array) -> Array:
    x, y = inputs.as_point(point, 2)
    return -jnp.sqrt(x) - jnp.sqrt(1 - x) + mu / 2 * y**2


def _valley_floor(problem: Problem) -> Array:
    return jnp.array([0.5, 0], problem.args[0].dtype)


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
    matrix = inputs.read_matrix("matrix", matrix)
    (rows, columns), dtype = matrix.shape, inputs.float_dtype(matrix)
    offsets = inputs.read_vector("offsets", offsets, rows, per="row of `matrix`")
    args = (
        inputs.as_measurements(matrix, dtype),
        inputs.as_measurements(offsets, dtype),
        inputs.as_scalar("smoothing", smoothing, dtype),
        inputs.as_scalar("l2", l2, dtype, or_zero=True),
    )
    x0 = jnp.zeros(columns, dtype)
    return Problem(_log_sum_exp, x0, args=args, name="log_sum_exp", lipschitz=_lipschitz)


def _log_sum_exp(x: Array, matrix: Matrix, offsets: Array, smoothing: Array, l2: Array) -> Array:
    x = inputs.as_point(x, matrix.shape[1])
    scores = inputs.product(matrix, x) - offsets
    return smoothing * jax.nn.logsumexp(scores / smoothing) + l2 / 2 * jnp.sum(x**2)


def _lipschitz(problem: Problem) -> Array:
    matrix, _, smoothing, l2 = problem.args
    return largest_squared_row(matrix) / smoothing + l2
