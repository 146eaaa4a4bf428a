"""The columns of tidy tables. Only `table` imports pandas."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base.extras import require
from graal_jax.base.tree import Tree

if TYPE_CHECKING:
    from pandas import DataFrame

Columns = dict[str, np.ndarray]


def table(columns: Columns) -> "DataFrame":
    """A row for each entry of the columns, which are broadcast against each other."""
    flat = map(np.ravel, np.broadcast_arrays(*columns.values()))
    return require("pandas", "pandas").DataFrame(dict(zip(columns, flat, strict=True)))


def labels(shape: tuple[int, ...], **settings: Array | None) -> Columns:
    """What tells the members of a batch of this `shape` apart.

    A stepsize or a strength varies along the last axis. Any other axis counts instances.
    """
    known = {name: _as_written(each) for name, each in settings.items() if each is not None}
    is_explained = bool(shape) and any(map(_may_vary, known.values()))
    axes = list(range(len(shape) - is_explained))
    names = ["instance"] if len(axes) == 1 else [f"instance_{axis}" for axis in axes]
    return dict(zip(names, np.indices(shape)[axes], strict=True)) | known


def _may_vary(setting: np.ndarray) -> bool:
    """Whether it varies along the last axis, or has too few entries to tell."""
    return setting.size == 0 or setting.shape[-1] == 1 or bool((setting != setting[..., :1]).any())


def by_evaluation(members: Columns, num_evals: Array, record: Tree, **traces: Array) -> Columns:
    """With a column for each number in the `record` of an evaluation."""
    shape = traces["value"].shape
    for path, leaf in jax.tree.leaves_with_path(record):
        if leaf.shape == shape and not np.iscomplexobj(leaf):
            keys = (jax.tree_util.keystr((key,), simple=True) for key in path)
            traces["_".join(["record", *keys])] = leaf
    # Counting back from the last evaluation includes those of a solve that this one resumed.
    evaluation = np.asarray(num_evals)[..., None] + np.arange(1 - shape[-1], 1)
    members = {name: column[..., None] for name, column in members.items()}
    return members | {"evaluation": evaluation} | widened(**traces)


def widened(**columns: ArrayLike) -> Columns:
    """In float64, since pandas lacks JAX's narrow dtypes. Integers and booleans stay."""
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    return {name: a if a.dtype.kind in "biu" else a.astype(float) for name, a in arrays.items()}


def _as_written(numbers: ArrayLike) -> np.ndarray:
    """By their shortest decimals, so that float32's 0.1 can be looked up as 0.1."""
    return np.asarray(numbers).astype(str).astype(float)
