"""Linear algebra behind the constants and solutions. It runs in float64, in NumPy and SciPy."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO

from graal_jax.base import checks
from graal_jax.problems.inputs import Matrix

# Up to this order, an eigendecomposition takes a fraction of a second and a few megabytes.
SMALL_ORDER = 1000

_POWER_ITERATIONS = 30


def on_host(compute: Callable[..., Any], shape: tuple[int, ...], *arrays: Matrix) -> Array:
    """`compute` of float64 copies of `arrays`, in the first one's dtype, also while tracing."""
    dtype = arrays[0].dtype

    def call(*concrete: Any) -> np.ndarray:
        copies = [to_host(array) for array in concrete]
        if not all(np.isfinite(_entries(copy)).all() for copy in copies):
            return np.full(shape, np.nan, dtype)
        with np.errstate(over="ignore"):
            return np.asarray(compute(*copies), dtype)

    if checks.is_concrete(arrays):
        return jax.device_put(call(*arrays))
    result = jax.ShapeDtypeStruct(shape, dtype)
    return jax.pure_callback(call, result, *arrays, vmap_method="sequential")


def to_host(array: Any) -> Any:
    if not isinstance(array, BCOO):
        return np.asarray(array, np.float64)
    entries, indices = np.asarray(array.data, np.float64), np.asarray(array.indices)
    stored = (indices < array.shape).all(axis=1)  # BCOO pads with indices out of bounds.
    return scipy.sparse.csr_array((entries[stored], tuple(indices[stored].T)), shape=array.shape)


def _entries(array: Any) -> np.ndarray:
    return array.data if scipy.sparse.issparse(array) else array


def squared_norm(matrix: Matrix, weights: Array, *, ones_column: bool = False) -> Array:
    """An upper bound on the largest eigenvalue of A' diag(weights) A.

    It is exact, up to rounding, unless A is sparse with both sides above SMALL_ORDER.
    """

    def compute(matrix: Any, weights: np.ndarray) -> float:
        if ones_column:
            matrix = _with_ones(matrix)
        rows = scipy.sparse.diags_array(np.sqrt(weights)) @ matrix
        if scipy.sparse.issparse(rows) and min(rows.shape) > SMALL_ORDER:
            return _collatz_wielandt(abs(rows))
        gram = rows.T @ rows if rows.shape[0] >= rows.shape[1] else rows @ rows.T
        return np.linalg.eigvalsh(gram.toarray() if scipy.sparse.issparse(gram) else gram)[-1]

    return _rounded_up(on_host(compute, (), matrix, weights))


def largest_squared_row(matrix: Matrix, weights: Array | None = None) -> Array:
    """The largest among the rows whose weight is not 0."""

    def compute(rows: Any, weights: np.ndarray | None = None) -> float:
        squares = (rows * rows).sum(axis=1)
        return (squares if weights is None else squares[weights != 0]).max(initial=0)

    return _rounded_up(on_host(compute, (), matrix, *([] if weights is None else [weights])))


def _with_ones(matrix: Any) -> Any:
    ones = np.ones((matrix.shape[0], 1))
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.hstack([matrix, scipy.sparse.csr_array(ones)], format="csr")
    return np.hstack([matrix, ones])


def _collatz_wielandt(magnitudes: Any) -> float:
    """An upper bound on |A|^2 from the entries' magnitudes B; tight if A has no negative entry.

    |A| <= |B|, and max_i (B'B v)_i / v_i >= |B|^2 for every positive v. The Rayleigh quotients of
    power or Lanczos iterations would approach |A|^2 from below, and so bound nothing.
    """
    bound = (magnitudes.data**2).sum()
    vector = np.ones(magnitudes.shape[1])
    for _ in range(_POWER_ITERATIONS if bound else 0):
        image = magnitudes.T @ (magnitudes @ vector)
        bound = min(bound, (image / vector).max())
        vector = np.maximum(image / image.max(), 1e-100)
    return bound


def _rounded_up(bound: Array) -> Array:
    return bound * (1 + 32 * float(np.finfo(bound.dtype).eps))
