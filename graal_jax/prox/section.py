"""The projection onto a box that is cut by one equation, and so onto a simplex or an l1 ball.

The answer is clip(x - shift * weights), with the shift that meets the equation. A search finds it,
and the derivatives follow from which entries it leaves free.
"""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, meshes, tree
from graal_jax.base.tree import Tree
from graal_jax.prox import entries
from graal_jax.prox.interface import STATIC, Prox, keeps_labels, prox_class
from graal_jax.prox.settings import as_bounds, as_coefficients, as_setting, is_spelt_out

_SUM_ROUNDINGS = 2
_EDGE_ROUNDINGS = 16  # by which `total` may miss the box, as 10 * 0.1 may miss 1


class _Section(NamedTuple):
    lower: Array
    upper: Array
    weights: Array  # of size 1 at most
    total: Array
    direction: Array  # the weights, times the mobility of each entry

    def shifted(self, x: Array, shift: Array) -> Array:
        # The inner clip keeps XLA from fusing the product and the difference in some kernels only,
        # which would then disagree about a distant x.
        most = jnp.finfo(x.dtype).max
        return jnp.clip(x - jnp.clip(shift * self.direction, -most, most), self.lower, self.upper)

    def excess(self, y: Array) -> Array:
        return jnp.sum(self.weights * y) - self.total


def _bracket(x: Array, section: _Section) -> tuple[Array, Array]:
    """Two equal or neighbouring floats between which the shift lies.

    It bisects the floats in their order, so it needs no first guess and no tolerance, and takes as
    many passes as a float has bits at most. Sorting the kinks is slower.
    """
    integer = np.dtype(f"int{8 * x.dtype.itemsize}")
    last = np.finfo(x.dtype).max.view(integer)

    def number(rank: Array) -> Array:
        size = jax.lax.bitcast_convert_type(jnp.abs(rank), x.dtype)
        return jnp.where(rank < 0, -size, size)

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low & high) + ((low ^ high) >> 1)  # their sum would overflow
        excess = section.excess(section.shifted(x, number(middle)))
        return jnp.where(excess < 0, low, middle), jnp.where(excess > 0, high, middle)

    ends = meshes.varying_along(
        meshes.axes_of((x, section)), (jnp.asarray(-last), jnp.asarray(last))
    )
    low, high = jax.lax.while_loop(lambda ends: ends[0] + 1 < ends[1], halve, ends)
    return number(low), number(high)


def _at_a_near_corner(y: Array, section: _Section) -> Array:
    """`y`, or the corner of the box from which only the rounding of the sum has moved it."""
    lower, upper, weights, *_ = section
    corner = jnp.where(weights == 0, y, jnp.where(y - lower < upper - y, lower, upper))
    rounding = _SUM_ROUNDINGS * tree.epsilon(y) * jnp.sum(jnp.abs(weights * y))
    return jnp.where(jnp.sum(jnp.abs(weights * (y - corner))) <= rounding, corner, y)


@jax.custom_jvp
def _project(x: Array, section: _Section) -> tuple[Array, Array]:
    """The projection and its shift."""
    low, high = _bracket(x, section)
    # For a distant x even neighbouring shifts give points far apart. One between them is feasible.
    above, below = section.shifted(x, low), section.shifted(x, high)
    over, under = section.excess(above), section.excess(below)
    y = above + jnp.clip(tree.divide(over, over - under), 0, 1) * (below - above)
    return _at_a_near_corner(jnp.clip(y, section.lower, section.upper), section), low


@_project.defjvp
def _project_jvp(
    primals: tuple[Array, _Section], tangents: tuple[Array, _Section]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (x, section), (dx, change) = primals, tangents
    y, shift = _project(x, section)
    lower, upper, weights, *_ = section
    unclipped = x - shift * section.direction
    inside = (lower < y) & (y < upper)
    at_upper = jnp.where(lower < upper, y >= upper, unclipped > upper)
    free = _with_one_at_least(inside & (weights != 0), x - y, shift, section)

    held = jnp.where(inside | free, 0, jnp.where(at_upper, change.upper, change.lower))
    move = dx - shift * change.direction
    # The equation alone fixes a single free entry, and its derivative in x must be exactly 0.
    moves = jnp.where(weights == 0, inside, free & (jnp.sum(free, dtype=x.dtype) > 1))
    dy = jnp.where(moves, move, held)
    direction = jnp.where(free, section.direction, 0)
    rate = jnp.sum(weights * direction)
    excess = jnp.sum(weights * dy + change.weights * y) - change.total
    d_shift = tree.divide(excess + jnp.sum(jnp.where(free & ~moves, weights * move, 0)), rate)
    return (y, shift), (dy - excess * tree.divide(direction, rate), d_shift)


def _with_one_at_least(free: Array, moves: Array, shift: Array, section: _Section) -> Array:
    """At a corner, the entry that is nearest to leaving its bound takes up a change of `total`."""
    movable = (section.weights != 0) & (section.lower < section.upper)
    kinks = tree.divide(moves, section.direction)
    # Beyond the last kink every shift serves, and a huge one would round the distances to a tie.
    first = jnp.min(kinks, where=movable, initial=jnp.inf)
    last = jnp.max(kinks, where=movable, initial=-jnp.inf)
    distances = jnp.where(movable, jnp.abs(kinks - jnp.clip(shift, first, last)), jnp.inf)
    nearest = jnp.arange(free.size, dtype=jnp.int32) == jax.lax.argmin(distances, 0, jnp.int32)
    return jnp.where(jnp.any(free), free, nearest & movable)


def _span(section: _Section, epsilon: float, xp: ModuleType) -> tuple[Any, Any]:
    """The least and the greatest `total` that the box allows, up to rounding."""
    lower, upper, weights, *_ = section
    least = weights * xp.where(weights > 0, lower, xp.where(weights < 0, upper, 0))
    most = weights * xp.where(weights > 0, upper, xp.where(weights < 0, lower, 0))
    slack = _EDGE_ROUNDINGS * epsilon
    return xp.sum(least * (1 - slack * xp.sign(least))), xp.sum(most * (1 + slack * xp.sign(most)))


@prox_class("box_section")
class BoxSection(Prox):
    lower: Tree
    upper: Tree
    weights: Tree
    total: ArrayLike

    is_constraint = is_oblique = True

    def check(self, params: Tree) -> None:
        if not checks.is_concrete(self):
            return
        section = self._section(params, np)
        least, most = _span(section, tree.epsilon((params, self)), np)
        if not least <= section.total <= most:
            least, most = _span(section, 0, np)
            raise ValueError(
                f"The section is empty: in the box, <weights, x> runs from {least:.9g} to "
                f"{most:.9g}, but `total` is {section.total:.9g}. Widen the bounds, or change "
                "`total`."
            )

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        entries.require_real("box_section", params)
        x, (lower, upper, weights, total, _) = entries.joined(params), self._section(params, jnp)
        peak = jax.lax.stop_gradient(tree.peak(weights))
        # A power of 2 rounds nothing. With `frexp`, the check could not widen this to float64.
        factor = 2 ** -jnp.ceil(jnp.log2(jnp.where(peak > 0, peak, 1)))
        weights, mobilities = factor * weights, entries.mobilities(stepsizes, params, weights != 0)
        section = _Section(lower, upper, weights, factor * total, mobilities * weights)
        least, most = _span(section, tree.epsilon((params, self)), jnp)
        valid = jnp.all(lower <= upper) & (least <= section.total) & (section.total <= most)
        return entries.parted(jnp.where(valid, _project(x, section)[0], jnp.nan), params)

    def _section(self, params: Tree, xp: ModuleType) -> _Section:
        weights = entries.coefficients("weights", self.weights, params, xp)
        lower = entries.for_each_entry(self.lower, params, xp)
        upper = entries.for_each_entry(self.upper, params, xp)
        return _Section(lower, upper, weights, xp.asarray(self.total, weights.dtype), weights)


@keeps_labels
def box_section(lower: Tree, upper: Tree, weights: Tree, total: ArrayLike) -> Prox:
    """The constraint lower <= x <= upper and <weights, x> = total, as in the dual of an SVM.

    Args:
      lower: as for `box`.
      upper: likewise.
      weights: of any sign, or 0, given like the normal of `halfspace`.
      total: a number.
    """
    checks.require_finite("total", total)
    weights = as_coefficients("weights", weights)
    lower, upper = as_bounds(lower, upper)
    prox = BoxSection(lower, upper, weights, as_setting("total", total))
    if is_spelt_out(weights):  # then they tell the shape of the parameters
        prox.check(weights)
    return prox


def _onto_simplex(x: Array, stepsizes: Tree, total: Array) -> Array:
    ones = jnp.ones_like(x)
    mobilities = entries.mobilities(stepsizes, x, ones > 0)
    return _project(x, _Section(0 * ones, jnp.inf * ones, ones, total, mobilities))[0]


@prox_class("simplex")
class Simplex(Prox):
    total: ArrayLike
    axis: int | None = dataclasses.field(metadata=STATIC)

    is_constraint = is_oblique = True

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        def project(x: Array, t: Array) -> Array:
            limit = tree.scalar(self.total, x)
            y = _onto_simplex(x, t, limit)
            # To mend the rounding of its sum would fill the zeros of a feasible point.
            close = jnp.abs(jnp.sum(x) - limit) <= _EDGE_ROUNDINGS * tree.epsilon(x) * limit
            stays = close & jnp.all((t == 0) & (x >= 0))
            return jnp.where(
                limit > 0, y - jax.lax.stop_gradient(jnp.where(stays & (x == 0), y, 0)), jnp.nan
            )

        entries.require_real("simplex", params)
        return entries.over_slices(project, self.axis, params, stepsizes)


def simplex(total: ArrayLike = 1.0, *, axis: int | None = None) -> Prox:
    """The constraint x >= 0 and sum(x) = total; with `axis`, for each slice along that axis."""
    checks.require_positive("total", total)
    return Simplex(as_setting("total", total), axis)


@prox_class("l1_ball")
class L1Ball(Prox):
    radius: ArrayLike

    is_constraint = is_oblique = True

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        # Not Optax's projection_l1_ball: it is NaN at a radius of 0, and loses a distant x.
        def project(x: Array, t: Array) -> Array:
            sizes, limit = jnp.abs(x), tree.scalar(self.radius, x)
            inside = jnp.sum(sizes) < limit
            shrunk = _onto_simplex(sizes, t, jnp.where(inside, jnp.sum(sizes), limit))
            signs = tree.divide(x, sizes.astype(x.dtype)) if jnp.iscomplexobj(x) else jnp.sign(x)
            projected = jnp.where(inside, x, signs * shrunk.astype(x.dtype))
            return jnp.where(limit >= 0, projected, jnp.nan)

        return entries.over_slices(project, None, params, stepsizes)


def l1_ball(radius: ArrayLike = 1.0) -> Prox:
    """The constraint sum(|x|) <= radius."""
    checks.require_positive("radius", radius, or_zero=True)
    return L1Ball(as_setting("radius", radius))
