"""The stopping rule for `tol=None`: a heuristic of ours that no scale or shift of the loss affects.

A point passes in either of two ways.

- The gradient is `rtol` of the first one, and during its last tenfold fall the point hardly moved.
  A steep start meets the first condition early, but not the second.
- Progress has stopped, and steps of a few roundings change the gradient by as much as its size: the
  dtype has no more to give. The distance left, estimated from that last fall, must be small too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax import _tree as tree
from graal_jax._tree import Tree
from graal_jax.drivers._stopping import Watch, idle_for

_FALL = 0.1
_FLOOR_SIGNS = 3


class Milestone(NamedTuple):
    """The point at which the gradient norm last fell tenfold."""

    params: Tree
    norm: Array
    first_norm: Array
    compliance: Array  # the distance moved in that fall, over the norm before it
    travelled: Array  # from milestone to milestone, since the start
    floor_signs: Array  # since the last progress


def init(x0: Tree) -> Milestone:
    zero = tree.scalar(0, x0)
    return Milestone(x0, zero, zero, zero, zero, jnp.int32(0))


def check(
    mark: Milestone,
    watch: Watch,
    x: Tree,
    norm: Array,
    motion: tuple[Tree, Tree],
    measured_with: Array | None,
    epsilon: float,
) -> tuple[Milestone, Array]:
    """`motion` is the change of point and of gradient since the last evaluation.

    With a prox, `norm` is that of the residual, and `measured_with` its stepsize.
    """
    step, change = motion
    rtol = 1e-8 if epsilon < 1e-10 else 1e-5 if epsilon < 1e-5 else 1e-3
    unit_size = tree.size(x) ** 0.5
    wide = tree.widen(x)
    moved = tree.length(tree.sub(wide, tree.widen(mark.params)))
    first, fell = mark.norm == 0, norm <= _FALL * mark.norm
    still = _FALL * moved <= rtol * jnp.minimum(mark.travelled, unit_size)
    close = fell & still & (norm <= rtol * mark.first_norm)

    # Weighted by where the gradient changed, so that large, idle entries do not vouch for the rest.
    excess = jax.tree.map(lambda s, at: jnp.abs(s) - 4 * epsilon * jnp.abs(at), step, wide)
    is_rounding = tree.dot(jax.tree.map(jnp.abs, change), excess) < 0
    size, at_floor = tree.length(wide), is_rounding & (2 * tree.norm(change) >= norm)
    if measured_with is not None:  # the residual has a rounding error of its own
        at_floor |= norm * measured_with <= 2 * epsilon * size
    at_floor &= norm <= 10 * watch.norm_mark
    signs = jnp.where(watch.idle == 0, 0, mark.floor_signs + at_floor.astype(jnp.int32))
    near = norm * mark.compliance <= rtol**0.5 * jnp.maximum(size, unit_size)
    # A short journey far from the origin is too coarsely rounded to show that it has ended.
    resolved = epsilon * size <= max(rtol, 4 * epsilon) * jnp.maximum(mark.travelled, unit_size) / 2
    exhausted = at_floor & near & resolved & (signs >= _FLOOR_SIGNS) & idle_for(watch, 10, 16)

    reached = Milestone(
        params=x,
        norm=norm,
        first_norm=jnp.where(first, norm, mark.first_norm),
        compliance=tree.divide(moved, mark.norm),
        travelled=mark.travelled + moved,
        floor_signs=signs,
    )
    mark = tree.select(
        (first | fell) & jnp.isfinite(norm), reached, mark._replace(floor_signs=signs)
    )
    return mark, (norm == 0) | close | exhausted
