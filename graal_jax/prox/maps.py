"""The maps that `prox.of` takes, as callable pytrees."""

import dataclasses
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from graal_jax.base import checks
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree, contract
from graal_jax.data.arguments import as_arguments
from graal_jax.data.sparse import is_jax_sparse
from graal_jax.prox.entries import joined
from graal_jax.prox.settings import as_setting


@stored_as("prox.matrix_map")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MatrixMap:
    matrix: Any  # dense or sparse

    def __call__(self, params: Tree) -> Array:
        columns, is_matrix = self.matrix.shape[-1], getattr(params, "ndim", 0) == 2
        x = params if is_matrix and len(params) == columns else joined(params)
        if len(x) != columns:
            raise ValueError(
                f"The matrix given to `of` has {columns} columns, but there are {len(x)} "
                "parameters. To act on a part of them, pass a function, such as "
                "`lambda p: matrix @ p['coef']`."
            )
        if is_jax_sparse(self.matrix):
            return self.matrix @ x
        return contract(jnp.asarray(self.matrix, x.dtype), x)


Map: TypeAlias = MatrixMap | Partial


def as_map(given: Any) -> Map:
    if isinstance(given, Partial):
        return given
    if callable(given):
        return Partial(given)
    matrix = as_arguments("map", np.asarray(given) if isinstance(given, list | tuple) else given)
    matrix = matrix if is_jax_sparse(matrix) else as_setting("map", matrix)
    if getattr(matrix, "ndim", 0) not in (1, 2):
        raise ValueError(
            f"`of` takes a matrix, one row of it, or a function, but it was given {given!r}."
        )
    entries = matrix.data if is_jax_sparse(matrix) else matrix
    if checks.is_concrete(entries) and not np.isfinite(entries).all():
        raise ValueError("The matrix given to `of` holds NaN or inf. Fill in those entries.")
    return MatrixMap(matrix)


def operand(function: Map) -> Any:
    """The matrix or the function that was given, for a `repr`."""
    if isinstance(function, MatrixMap):
        return function.matrix
    return function.args[0] if function.args else function.func


def description(function: Map) -> str:
    """For the label of a term."""
    if isinstance(function, MatrixMap):
        return "a matrix"
    name = getattr(function.func, "__name__", "<lambda>")
    return "a function" if name == "<lambda>" else name
