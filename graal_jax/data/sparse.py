"""Takes sparse matrices of any kind apart into entries and their positions."""

from typing import Any, NamedTuple

import numpy as np

from graal_jax.data import tables
from graal_jax.data.arrays import as_numbers

_JAX_SPARSE = "jax.experimental.sparse"


class Triplets(NamedTuple):
    entries: Any
    positions: Any  # a row for each entry
    shape: tuple[int, ...]

    def as_bcoo(self) -> Any:
        """A BCOO, with fast products unless the entries are traced."""
        # JAX's sparse package is slow to import, and most solves do without.
        from graal_jax.data.ellpack_matrix import from_entries

        return from_entries(self.entries, self.positions, self.shape)


def is_scipy_sparse(data: Any) -> bool:
    return tables.is_instance(data, "scipy.sparse", "sparray", "spmatrix")


def is_jax_sparse(data: Any) -> bool:
    return tables.is_instance(data, _JAX_SPARSE, "BCOO", "BCSR")


def is_sparse(data: Any) -> bool:
    if tables.is_instance(data, "pandas", "DataFrame"):
        kinds = [tables.is_instance(dtype, "pandas", "SparseDtype") for dtype in data.dtypes]
        return bool(kinds) and all(kinds)
    return is_scipy_sparse(data) or is_jax_sparse(data)


def as_triplets(name: str, data: Any) -> Triplets:
    """The stored entries of `data`, which is never made dense."""
    if tables.is_instance(data, _JAX_SPARSE, "BCSR"):
        data = data.to_bcoo()
    if tables.is_instance(data, _JAX_SPARSE, "BCOO"):
        if data.n_batch or data.n_dense:
            data = data.update_layout(n_batch=0, n_dense=0)
        return Triplets(data.data, data.indices, tuple(data.shape))
    if max(data.shape) > np.iinfo(np.int32).max:
        raise ValueError(
            f"`{name}` has shape {data.shape}, too large for 32-bit indices. Drop its empty rows "
            "and columns."
        )
    if not is_scipy_sparse(data):
        return _of_frame(name, data)
    matrix = data.tocoo(copy=data.dtype == bool)
    if matrix.dtype == bool:  # an entry that is listed twice is True, and not 2
        matrix.sum_duplicates()
    return Triplets(matrix.data, np.column_stack(matrix.coords), tuple(matrix.shape))


def _of_frame(name: str, frame: Any) -> Triplets:
    if unfit := [label for label, dtype in frame.dtypes.items() if not _is_zero(dtype.fill_value)]:
        raise ValueError(
            f"The gaps in the columns {unfit[:5]} of the sparse frame `{name}` do not stand for 0. "
            "If they should, pass `frame.fillna(0).astype(pandas.SparseDtype(float, 0))`."
        )
    entries, positions = [], []
    for number, (label, series) in enumerate(frame.items()):
        rows = series.array.sp_index.indices
        entries.append(as_numbers(f"{name}[{label!r}]", series.array.sp_values, gaps_as_nan=True))
        positions.append(np.column_stack([rows, np.full_like(rows, number)]))
    return Triplets(np.concatenate(entries), np.concatenate(positions), tuple(frame.shape))


def _is_zero(fill: Any) -> bool:
    return isinstance(fill, int | float | np.number | np.bool_) and bool(fill == 0)
