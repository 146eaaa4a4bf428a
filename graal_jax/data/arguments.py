"""Prepares the arguments of a user's function, changing as little as JAX allows.

Integers stay integers, since they may be indices, and NaN stays, since the function may mask it.
"""

from typing import Any

import jax
import numpy as np

from graal_jax.base.tree import Tree
from graal_jax.data import sparse, tables
from graal_jax.data.arrays import (
    NotNumbersError,
    as_numbers,
    require_in_range,
    require_resolved,
    require_sparse_resolved,
)

_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)


def as_arguments(name: str, arguments: Tree) -> Tree:
    """`arguments`, with tables as arrays and SciPy's sparse matrices as BCOO."""

    def convert(path: jax.tree_util.KeyPath, leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) or (type(leaf) is float and abs(leaf) <= _LARGEST_FLOAT32):
            return leaf
        return _as_argument(name + jax.tree_util.keystr(path), leaf)

    return jax.tree.map_with_path(convert, arguments)


def refuse_numpy_matrices(**inputs: Tree) -> None:
    """For what reaches a user's function, which may rely on the operators of `np.matrix`."""
    for name, holder in inputs.items():
        for path, leaf in jax.tree.leaves_with_path(holder):
            if isinstance(leaf, np.matrix):
                raise TypeError(
                    f"`{name}{jax.tree_util.keystr(path)}` is an `np.matrix`, whose `*` and `**` "
                    "are matrix operations. Your function would get an array, for which they are "
                    "entrywise. Pass `np.asarray(matrix)`, or `toarray()` in place of `todense()`, "
                    "and write `@` for a matrix product."
                )


def is_text(leaf: object) -> bool:
    """Whether a converted argument is an array of strings or objects, which JAX cannot take."""
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind in "OUS"


def _as_argument(name: str, leaf: Any) -> Any:
    if sparse.is_scipy_sparse(leaf):
        triplets = sparse.as_triplets(name, leaf)
        require_in_range(name, triplets.entries, positions=triplets.positions)
        require_sparse_resolved(name, *triplets, _narrowed(triplets.entries))
        if not tables.is_instance(leaf, "scipy.sparse", "spmatrix"):
            return triplets.as_bcoo()
        # JAX's sparse package is slow to import.
        from graal_jax.data.ellpack_matrix import as_spmatrix

        return as_spmatrix(triplets.as_bcoo())
    if isinstance(leaf, float | np.number):
        require_in_range(name, as_numbers(name, leaf))
        return leaf
    is_table = hasattr(leaf, "to_numpy") or tables.is_instance(leaf, "polars", "LazyFrame")
    if isinstance(leaf, type) or not (is_table or isinstance(leaf, np.ndarray)):
        return leaf
    try:
        array = as_numbers(name, leaf)
    except NotNumbersError:
        if (labels := _as_labels(leaf)) is None:
            raise
        return labels
    require_in_range(name, array, tables.column_names(leaf))
    require_resolved(name, array, _narrowed(array), tables.column_names(leaf))
    return array


def _narrowed(array: np.ndarray) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(array.dtype)


def _as_labels(leaf: Any) -> np.ndarray | None:
    """Text that the function may compare or look up while it is traced."""
    if tables.is_frame(leaf) or np.ma.is_masked(leaf):
        return None
    values = tables.as_column(leaf).values
    return values if is_text(values) else None
