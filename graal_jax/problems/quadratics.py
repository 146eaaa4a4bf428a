"""Convex quadratics."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks
from graal_jax.data.sparse import is_sparse
from graal_jax.data.tables import require_aligned
from graal_jax.problems import inputs
from graal_jax.problems.inputs import Matrix
from graal_jax.problems.problem import Problem
from graal_jax.problems.spectrum import SMALL_ORDER, on_host, squared_norm, to_host

# A matrix computed in floating point is symmetric and semidefinite only to so many roundings.
_ROUNDINGS = 100


def quadratic(hessian: Any, linear: Any = None) -> Problem:
    """x'A x / 2 - b'x, from x = (1, ..., 1).

    Args:
      hessian: A, symmetric and positive semidefinite: dense, sparse, or a vector that stands for a
        diagonal matrix. If A is sparse or has over 1,000 rows, only its symmetry and the signs on
        its diagonal are checked.
      linear: b, by default 0.

    Returns:
      A problem with `args = (hessian, linear)`. Its solution is known unless A is sparse.
    """
    require_aligned(hessian=hessian, linear=linear)
    hessian = _checked_hessian(hessian)
    dimension, dtype = hessian.shape[0], hessian.dtype
    linear = np.zeros(dimension) if linear is None else linear
    return Problem(
        _quadratic,
        jnp.ones(dimension, dtype),
        args=(
            hessian,
            inputs.as_vector("linear", linear, dimension, dtype, per="row of `hessian`"),
        ),
        name="quadratic",
        lipschitz=_quadratic_lipschitz,
        solution=_quadratic_solution,
    )


def _quadratic(x: Array, hessian: Matrix, linear: Array) -> Array:
    x = inputs.as_point(x, len(linear))
    image = hessian * x if hessian.ndim == 1 else inputs.product(hessian, x)
    return jnp.sum(x * (image / 2 - linear))


def _checked_hessian(hessian: Any) -> Matrix:
    if not is_sparse(hessian):
        diagonal = inputs.read("hessian", hessian)
        if len(diagonal.shape) == 1 and diagonal.shape != (0,):
            return inputs.as_finite(inputs.non_negative(diagonal, "or the objective is not convex"))
    matrix = inputs.as_matrix("hessian", hessian)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"`hessian` must be square, but its shape is {matrix.shape}.")
    if checks.is_concrete(matrix):
        _require_semidefinite(to_host(matrix), float(np.finfo(matrix.dtype).eps))
    return matrix


def _require_semidefinite(matrix: Any, epsilon: float) -> None:
    tolerance = _ROUNDINGS * epsilon * abs(matrix).sum(axis=1).max()
    if abs(matrix - matrix.T).max() > tolerance:
        raise ValueError("`hessian` is not symmetric. Pass `(A + A.T) / 2`.")
    small = isinstance(matrix, np.ndarray) and len(matrix) <= SMALL_ORDER
    least = (np.linalg.eigvalsh(matrix) if small else matrix.diagonal()).min()
    if least < -tolerance:
        raise ValueError(
            f"`hessian` must be positive semidefinite, but it has an eigenvalue of {least:.3g} or "
            "less, so the objective is not convex and has no minimum."
        )


def _quadratic_lipschitz(problem: Problem) -> Array:
    hessian, linear = problem.args
    if hessian.ndim == 1:
        return hessian.max()
    return jnp.sqrt(squared_norm(hessian, jnp.ones_like(linear)))


def _quadratic_solution(problem: Problem) -> Array | None:
    hessian, linear = problem.args
    if is_sparse(hessian):
        return None
    if hessian.ndim == 1:
        return linear / jnp.where((hessian == 0) & (linear == 0), 1, hessian)
    epsilon = float(np.finfo(hessian.dtype).eps)

    def solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
        eigenvalues, basis = np.linalg.eigh(matrix)
        largest, components = abs(eigenvalues).max(), basis.T @ vector
        curved = eigenvalues > len(vector) ** 0.5 * epsilon * largest
        x = basis[:, curved] @ (components[curved] / eigenvalues[curved])
        noise = _ROUNDINGS * epsilon * largest
        convex = eigenvalues[0] >= -noise
        # If b has a part in a flat direction, the objective falls along it for ever.
        bounded = np.linalg.norm(components[~curved]) <= noise * np.linalg.norm(x)
        return x if convex and bounded else np.full_like(x, np.nan)

    return on_host(solve, linear.shape, hessian, linear)


def worst_case(dimension: int, *, lipschitz: ArrayLike = 1.0) -> Problem:
    """Nesterov's worst function for first-order methods, from x = 0.

    (L / 8) (x_1^2 + sum((x_i - x_{i+1})^2) + x_d^2 - 2 x_1). Each gradient reveals one more
    coordinate, so after k < d of them, a method that stays in their span has a gap of at least
    (L / 8) (1 / (k + 1) - 1 / (d + 1)). The minimiser is x_i = 1 - i / (d + 1).
    `args = (lipschitz,)`.

    Reference:
      Nesterov, "Lectures on Convex Optimization", section 2.1.2.
    """
    dtype = inputs.default_dtype()
    return Problem(
        _worst_case,
        jnp.zeros(checks.require_count("dimension", dimension), dtype),
        args=(inputs.as_scalar("lipschitz", lipschitz, dtype),),
        name="worst_case",
        lipschitz=_worst_case_lipschitz,
        solution=_worst_case_solution,
    )


def _worst_case(x: Array, lipschitz: Array) -> Array:
    x = inputs.as_point(x, np.size(x))
    return lipschitz / 8 * (jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) - 2 * x[0])


def _worst_case_lipschitz(problem: Problem) -> Array:
    return problem.args[0]


def _worst_case_solution(problem: Problem) -> Array:
    dimension = len(problem.x0)
    return jnp.arange(dimension, 0, -1, dtype=problem.args[0].dtype) / (dimension + 1)
