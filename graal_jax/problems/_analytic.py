"""Functions with known minimisers whose curvature is unbounded."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks
from graal_jax.problems import _data as data
from graal_jax.problems._problem import Problem


def norm_power(dimension: int, power: ArrayLike = 4.0, *, center: Any = None) -> Problem:
    """|x - center|^power in the Euclidean norm, from x = (1, ..., 1). The centre defaults to 0.

    `power` must exceed 1. Above 2 the function is (power, power - 1)-smooth and flat at its
    minimum. Below 2 its curvature is unbounded there, and it has no constants.
    `args = (center, power)`.
    """
    dimension = checks.require_count("dimension", dimension)
    center = np.zeros(dimension) if center is None else center
    center = data.as_finite(data.read_vector("center", center, dimension, per="dimension"))
    exponent = data.as_scalar("power", power, center.dtype)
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
    square = jnp.sum((data.as_point(x, len(center)) - center) ** 2)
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


def _separable(fun: Any, name: str, dimension: int, rate: ArrayLike) -> Problem:
    dtype = data.default_dtype()
    x0 = jnp.asarray(np.linspace(5, -5, checks.require_count("dimension", dimension)), dtype)
    args = (data.as_scalar("rate", rate, dtype),)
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
    dtype = data.default_dtype()
    return Problem(
        _exponential_valley,
        jnp.array([-6, -5], dtype),
        args=(data.as_scalar("mu", mu, dtype, or_zero=True),),
        name="exponential_valley",
        l0=_exponential_valley_l0,
        l1=jnp.ones((), dtype),
        solution=_valley_floor,
    )


def _exponential_valley(point: Array, mu: Array) -> Array:
    x, y = data.as_point(point, 2)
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
    dtype = data.default_dtype()
    return Problem(
        _square_root_valley,
        jnp.array([0.3, -0.15], dtype),
        args=(data.as_scalar("mu", mu, dtype, or_zero=True),),
        name="square_root_valley",
        solution=_valley_floor,
    )


def _square_root_valley(point: Array, mu: Array) -> Array:
    x, y = data.as_point(point, 2)
    return -jnp.sqrt(x) - jnp.sqrt(1 - x) + mu / 2 * y**2


def _valley_floor(problem: Problem) -> Array:
    return jnp.array([0.5, 0], problem.args[0].dtype)
