"""The projections onto a halfspace and onto the solutions of linear equations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from graal_jax.base import checks, tree
from graal_jax.base.tree import Tree, contract
from graal_jax.prox import equations
from graal_jax.prox.entries import (
    coefficients,
    joined,
    mobilities,
    parted,
    require_real,
    together_where,
)
from graal_jax.prox.interface import Prox, keeps_labels, prox_class
from graal_jax.prox.settings import as_coefficients, as_setting

_MOST_EQUATIONS = 64  # with more, a factorisation in every step costs too much


@prox_class("halfspace")
class Halfspace(Prox):
    normal: Tree
    offset: ArrayLike

    is_constraint = is_oblique = True

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        # Not Optax's projection_halfspace: its derivative on the boundary is no projector.
        require_real("halfspace", params)
        x, normal = joined(params), coefficients("normal", self.normal, params)
        length, offset = tree.norm(normal), tree.scalar(self.offset, x)
        unit, level = tree.divide(normal, length), tree.divide(offset, length)
        projected = _onto_plane(x, unit, level, mobilities(stepsizes, params, normal != 0))
        projected = jnp.where(tree.dot(unit, x) <= level, x, projected)
        return parted(jnp.where((length > 0) | (offset >= 0), projected, jnp.nan), params)


@keeps_labels
def halfspace(normal: Tree, offset: ArrayLike) -> Prox:
    """The constraint <normal, x> <= offset.

    Args:
      normal: shaped like the parameters. A number stands for all entries of a leaf or of the tree.
      offset: a number.
    """
    checks.require_finite("offset", offset)
    normal, offset = as_coefficients("normal", normal), as_setting("offset", offset)
    _require_a_halfspace(normal, offset)
    return Halfspace(normal, offset)


def _require_a_halfspace(normal: Tree, offset: Any) -> None:
    if not checks.is_concrete(normal, offset):
        return
    if offset < 0 and not any(map(np.any, jax.tree.leaves(normal))):
        raise ValueError(f"The halfspace is empty: `normal` is 0, and `offset` is {offset} < 0.")


@prox_class("affine")
class Affine(Prox):
    """rows @ x = levels, with rows that are orthonormal or 0."""

    rows: Array
    levels: Array

    is_constraint = True

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        x = _unknowns(params, self.rows, self.levels)
        rows, levels = jnp.asarray(self.rows, x.dtype), jnp.asarray(self.levels, x.dtype)

        def excess(y: Array) -> Array:
            return contract(rows, contract(rows, y) - levels, (0, 0))

        return parted(_refined(x, excess).ravel(), params)

    def _block_means(self, amounts: Tree) -> Tree:
        used = jnp.any(self.rows != 0, axis=0)
        columns = _unknowns(amounts, self.rows, self.levels)[0].size
        return together_where(jnp.repeat(used, columns), amounts)


@prox_class("affine", tag="few_equations")
class FewEquations(Prox):
    """rows @ x = levels. Each entry has its own stepsize, so every call factorises the rows."""

    rows: Array
    levels: Array

    is_constraint = is_oblique = True

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        x = _unknowns(params, self.rows, self.levels)
        rows, levels = jnp.asarray(self.rows, x.real.dtype), jnp.asarray(self.levels, x.dtype)
        mobility = mobilities(stepsizes, params, jnp.any(rows != 0, axis=0))
        if len(rows) == 1:
            return parted(_onto_plane(x, rows[0], levels[0], mobility), params)
        with jax.default_matmul_precision("highest"):
            weights = jnp.sqrt(mobility)
            basis, triangle = _factorised((rows * weights[None]).T)
            gram = jax.scipy.linalg.cho_factor((basis.T @ basis).astype(x.dtype))

            def excess(y: Array) -> Array:
                residual = rows.astype(y.dtype) @ y - levels
                residual = solve_triangular(triangle.astype(y.dtype), residual, trans="T")
                shares = jax.scipy.linalg.cho_solve(gram, residual)
                return (weights[:, None] * basis[: x.size]).astype(y.dtype) @ shares

            return parted(_refined(x, excess), params)


@keeps_labels
def affine(matrix: Any, rhs: Any) -> Prox:
    """The constraint matrix @ x = rhs. Rows may have any scale, and may repeat what others say.

    The matrix is factorised here, as a dense one, and the prox holds equivalent equations. So
    batch or differentiate a function that calls `affine`. With up to 64 equations on a vector, the
    units of the variables do not matter.

    Args:
      matrix: a row for each equation and a column for each parameter. The entries of a tree are
        in the order of `jax.flatten_util.ravel_pytree`.
      rhs: a number, or one for each equation; or a matrix, if x is one and the product is meant
        as it is written.
    """
    rows, levels = equations.independent(matrix, rhs)
    if levels.ndim == 1 and len(levels) <= _MOST_EQUATIONS:
        return FewEquations(rows, levels)
    return Affine(*equations.orthonormal(rows, levels))


def _refined(x: Array, excess: Callable[[Array], Array]) -> Array:
    """x less its excess, twice: once leaves the rounding of x, which may dwarf the answer."""
    once = x - excess(x)
    return once - jax.lax.stop_gradient(excess(once))


def _onto_plane(x: Array, unit: Array, level: Array, mobility: Array) -> Array:
    """The nearest point with <unit, x> = level, where each entry gives way by its `mobility`."""
    direction = tree.divide(mobility * unit, tree.dot(unit, mobility * unit))
    # Not tree.dot, which would leave the imaginary parts free.
    return _refined(x, lambda y: (jnp.sum(unit * y) - level) * direction)


def _unknowns(params: Tree, rows: Array, levels: Array) -> Array:
    """The parameters in the shape that the rows multiply."""
    x, shapes = joined(params), [leaf.shape for leaf in jax.tree.leaves(params)]
    wanted = (rows.shape[1], *levels.shape[1:])
    if (shapes if levels.ndim > 1 else [x.shape]) != [wanted]:
        raise ValueError(
            f"`matrix` and `rhs` are for parameters of shape {wanted}, but these have {x.size} "
            f"entries, in the shapes {shapes}. Give a column for each entry, and use "
            "`gj.prox.per_leaf` to pick a part out of a tree."
        )
    return x.reshape(wanted)


def _factorised(columns: Array) -> tuple[Array, Array]:
    """L and U of Gaussian elimination. L is well conditioned however the rows are scaled.

    That is the method of Peters and Wilkinson (1970). A column of zeros is given a row of its own.
    """
    columns = jnp.concatenate([columns, jnp.diag(jnp.all(columns == 0, 0).astype(columns.dtype))])
    fixed, count = jax.lax.stop_gradient(columns), columns.shape[1]
    both, _, order = jax.lax.linalg.lu(fixed)
    lower = jnp.tril(both, -1) + jnp.eye(len(both), count, dtype=both.dtype)
    upper = jnp.triu(both[:count])
    # Any U keeps the solutions, so it is a constant, and L has the derivative of `columns` / U.
    change = solve_triangular(upper, (columns - fixed).T, trans="T").T
    return jnp.zeros_like(lower).at[order].set(lower, unique_indices=True) + change, upper
