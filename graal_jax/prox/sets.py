"""The projections onto a box and onto a Euclidean ball."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, tree
from graal_jax.base.tree import Tree
from graal_jax.prox.chains import Stage
from graal_jax.prox.entries import all_together, along, fitting, leafwise, over_slices, require_real
from graal_jax.prox.interface import STATIC, Prox, keeps_labels, prox_class
from graal_jax.prox.settings import as_bounds, as_setting


@prox_class("box")
class Box(Prox):
    lower: Tree
    upper: Tree

    is_constraint = True
    stage = Stage.BOX

    @property
    def bounds(self) -> tuple[Tree, Tree]:
        return self.lower, self.upper

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        # Not optax.projections.projection_box: its derivative on a bound, 1/2, is no projector.
        def clip(x: Array, low: Array, high: Array) -> Array:
            low, high = fitting(low, x), fitting(high, x)
            clipped = jnp.where(x <= low, low, jnp.where(x >= high, high, x))
            return jnp.where(low <= high, clipped, jnp.nan)

        require_real("box", params)
        return leafwise(clip, params, self.lower, self.upper)


@keeps_labels
def box(lower: Tree = None, upper: Tree = None) -> Prox:
    """The constraint lower <= x <= upper.

    Args:
      lower: a number, an array or a tree, as for `l1`. None or -inf leaves that side open, for
        all parameters, for a leaf or for one entry.
      upper: likewise. For SciPy's list of (lower, upper) pairs, write `box(*zip(*pairs))`.
    """
    return Box(*as_bounds(lower, upper))


def non_negative() -> Prox:
    """The constraint x >= 0."""
    return box(0.0)


@prox_class("l2_ball")
class L2Ball(Prox):
    radius: ArrayLike
    axis: int | None = dataclasses.field(metadata=STATIC)

    is_constraint = True
    stage = Stage.BALL

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        if self.axis is None:
            return _onto_ball(params, self.radius)
        return over_slices(lambda x, _: _onto_ball(x, self.radius), self.axis, params, stepsizes)

    def _block_means(self, amounts: Tree) -> Tree:
        return all_together(amounts) if self.axis is None else along(self.axis, amounts)


def _onto_ball(params: Tree, radius: ArrayLike) -> Tree:
    # Not optax.projections.projection_l2_ball: its norm overflows, and has no derivative at 0.
    size, radius = tree.norm(params), tree.scalar(radius, params)
    factor = jnp.where(size > radius, tree.divide(radius, size), 1)
    return tree.scale(jnp.where(radius >= 0, factor, jnp.nan), params)


def l2_ball(radius: ArrayLike = 1.0, *, axis: int | None = None) -> Prox:
    """The constraint |x| <= radius in the Euclidean norm; with `axis`, for each slice along it."""
    checks.require_positive("radius", radius, or_zero=True)
    return L2Ball(as_setting("radius", radius), axis)
