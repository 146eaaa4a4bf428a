"""Rewrites linear equations with orthonormal rows, so that a projection takes two products.

What is concrete is worked on in NumPy's float64, whatever the precision of the solve.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from graal_jax.data import sparse
from graal_jax.data.arrays import as_numbers
from graal_jax.numerics import tree
from graal_jax.support import checks

_ROUNDINGS = 4


def orthonormal(matrix: Any, rhs: Any) -> tuple[Any, Any]:
    """Rows and levels such that rows @ x = levels says the same as matrix @ x = rhs.

    A redundant row becomes 0. Equations that contradict each other raise or, if traced, give NaN.
    """
    (matrix, epsilon), (rhs, rhs_epsilon) = _as_real("matrix", matrix), _as_real("rhs", rhs)
    matrix = matrix[None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or rhs.ndim > 2 or rhs.shape[:1] not in ((), matrix.shape[:1]):
        raise ValueError(
            f"`matrix` has shape {matrix.shape} and `rhs` {rhs.shape}. Give a row of `matrix` and "
            "an entry of `rhs` for each equation, and a column of `matrix` for each parameter."
        )
    xp = _library(matrix)
    peaks = xp.max(xp.abs(_constant(matrix)), axis=1, keepdims=True, initial=0)
    scales = 1 / xp.where(peaks > 0, peaks, 1)
    with jax.default_matmul_precision("highest"):
        matrix = scales * matrix
        mixing, lost = _mixing(matrix, epsilon)
        sides = scales * (rhs if rhs.ndim == 2 else rhs.reshape(-1, 1))
        rows, levels = _product(mixing, matrix), _product(mixing, sides)
        solution = _product(rows.T, levels)
        # An equation that is lost as a copy of others may be off by what sets it apart.
        slack = max(epsilon, rhs_epsilon) ** (2 / 3) + lost
        holds = _are_solved(_constant(matrix), _constant(solution), _constant(sides), slack)
    if checks.is_concrete(holds) and not holds:
        raise ValueError(
            "No x has `matrix @ x = rhs`: some rows of `matrix` are combinations of others, at "
            "least up to rounding, and their entries of `rhs` disagree. Drop or correct those rows."
        )
    levels = levels * _library(holds).where(holds, 1, np.nan)
    return rows, levels if rhs.ndim == 2 else levels[:, 0]


def _mixing(matrix: Any, epsilon: float) -> tuple[Any, Any]:
    """T such that the rows of T @ matrix are orthonormal or 0, and the size of what counts as 0.

    Mixing the given rows keeps the small entries exact, which singular vectors would not. The rough
    T may be a constant, as any T keeps the solutions; so no derivative passes through an SVD.
    """
    xp = _library(matrix)
    left, values, _ = xp.linalg.svd(_constant(matrix), full_matrices=False)
    lost = _ROUNDINGS * epsilon * xp.linalg.norm(values)
    kept = values > lost
    rough = xp.where(kept, 1 / xp.where(kept, values, 1), 0)[:, None] * left.T
    rows = rough @ matrix
    factor = xp.linalg.cholesky(rows @ rows.T + xp.diag(xp.where(kept, 0, xp.ones_like(values))))
    return xp.linalg.solve(factor, rough), lost


def _are_solved(matrix: Any, solution: Any, sides: Any, slack: Any) -> Any:
    xp = _library(matrix, solution)
    misfit = xp.max(xp.abs(_product(matrix, solution) - sides), axis=0, initial=0)
    return xp.all(misfit <= slack * xp.sum(xp.abs(solution), axis=0))


def _as_real(name: str, data: Any) -> tuple[Any, float]:
    """The data as floats, and the precision in which it came."""
    if sparse.is_scipy_sparse(data):
        data = data.toarray()
    elif sparse.is_sparse(data) and hasattr(data, "todense"):
        data = data.todense()
    concrete = checks.is_concrete(data)
    array: Any = as_numbers(name, data) if concrete else jnp.asarray(data)
    if array.dtype.kind == "c":
        raise TypeError(f"`{name}` must hold only real numbers. Split off the imaginary parts.")
    if not concrete:
        array = array.astype(tree.scalar_dtype(array) if array.dtype.kind == "f" else float)
        return array, tree.epsilon(array)
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be finite, but it holds NaN or an infinity.")
    return array.astype(float), float(np.finfo(np.float32 if _is_narrow(array) else float).eps)


def _is_narrow(array: np.ndarray) -> bool:
    return array.dtype.kind not in "biu" and array.dtype.itemsize < 8


def _library(*arrays: Any) -> Any:
    return np if all(isinstance(array, np.ndarray | np.generic) for array in arrays) else jnp


def _product(left: Any, right: Any) -> Any:
    return _library(left, right).matmul(left, right)


def _constant(array: Any) -> Any:
    return array if _library(array) is np else jax.lax.stop_gradient(array)
