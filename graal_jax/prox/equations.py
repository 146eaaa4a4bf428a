"""Rewrites linear equations so that none repeats the others, and finds those that contradict.

What is concrete is worked on in NumPy's float64, whatever the precision of the solve.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from graal_jax.base import checks, tree
from graal_jax.data import sparse
from graal_jax.data.arrays import as_numbers

_ROUNDINGS = 4


def independent(matrix: Any, rhs: Any) -> tuple[Any, Any]:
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
    # The rank is judged in balanced rows and columns, so that no unit decides it.
    scales = _inverse_peaks(matrix, axis=1)
    units = _inverse_peaks(scales * matrix, axis=0)
    balanced, sides = (
        scales * matrix * units,
        scales * (rhs if rhs.ndim == 2 else rhs.reshape(-1, 1)),
    )
    with jax.default_matmul_precision("highest"):
        mixing, kept, lost = _mixing(_constant(balanced), epsilon)
        rows, levels = _product(mixing, balanced), _product(mixing, sides)
        # An equation that is lost as a copy of others may be off by what sets it apart.
        slack = max(epsilon, rhs_epsilon) ** (2 / 3) + lost
        solution = _product(rows.T, levels)
        holds = _are_solved(_constant(balanced), _constant(solution), _constant(sides), kept, slack)
    if checks.is_concrete(holds) and not holds:
        raise ValueError(
            "No x has `matrix @ x = rhs`: some rows of `matrix` are combinations of others, at "
            "least up to rounding, and their entries of `rhs` disagree. Drop or correct those rows."
        )
    levels = levels * _library(holds).where(holds, 1, np.nan)
    scales = _inverse_peaks(rows / units, axis=1)
    return scales * rows / units, scales * levels if rhs.ndim == 2 else (scales * levels)[:, 0]


def orthonormal(rows: Any, levels: Any) -> tuple[Any, Any]:
    """The same independent equations with orthonormal rows, so a projection takes two products."""
    xp = _library(rows)
    with jax.default_matmul_precision("highest"):
        mixing, kept, _ = _mixing(rows, float(np.finfo(rows.dtype).eps))
        complete = xp.sum(xp.any(kept != 0, axis=0)) == xp.sum(xp.any(rows != 0, axis=1))
        if checks.is_concrete(complete) and not complete:
            raise ValueError(
                "The columns of `matrix` are too many decades apart for so many equations. "
                "Rescale the variables."
            )
        return _product(mixing, rows), _product(mixing, levels) * xp.where(complete, 1, np.nan)


def _inverse_peaks(matrix: Any, axis: int) -> Any:
    xp = _library(matrix)
    peaks = xp.max(xp.abs(_constant(matrix)), axis=axis, keepdims=True, initial=0)
    return 1 / xp.where(peaks > 0, peaks, 1)


def _mixing(matrix: Any, epsilon: float) -> tuple[Any, Any, Any]:
    """T that makes the rows of T @ matrix orthonormal or 0, a basis of the range, and what is 0.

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
    return xp.linalg.solve(factor, rough), xp.where(kept[None], left, 0), lost


def _are_solved(matrix: Any, solution: Any, sides: Any, kept: Any, slack: Any) -> Any:
    """Each row is judged by the terms of those rows that it depends on, and by no others."""
    xp = _library(matrix, solution)
    dependence = _library(kept).eye(len(kept), dtype=kept.dtype) - _product(kept, kept.T)
    residuals = _product(matrix, solution) - sides
    terms = _product(xp.abs(matrix), xp.abs(solution)) + xp.abs(sides)
    rounding = _ROUNDINGS * np.finfo(kept.dtype).eps * xp.sum(xp.abs(residuals), 0, keepdims=True)
    allowed = slack * _product(xp.abs(dependence), terms) + rounding
    return xp.all(xp.abs(_product(dependence, residuals)) <= allowed)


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
