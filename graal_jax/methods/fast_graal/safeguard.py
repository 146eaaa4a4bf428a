"""Watches for progress, and chooses how bold the method may be.

Progress is a record low of the gradient norm, or a point that convexity proves better than the best
so far. Without it the method goes back to the best point and down one level. It returns to the top
once the gradient norm has fallen tenfold, so either that norm tends to 0 or the level settles.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax import _constants as proven
from graal_jax import _tree as tree
from graal_jax._tree import Tree
from graal_jax.methods.fast_graal.momentum import Constants
from graal_jax.methods.fast_graal.reading import Reading

QUASI_NEWTON, BOLD, CAUTIOUS, PROVEN = 0, 1, 2, 3

# theta, gamma and nu for each level of momentum steps.
_CONSTANTS = {
    BOLD: (0.0, 0.15, 1.5),
    CAUTIOUS: (0.0, 0.1, 0.25),
    PROVEN: (3.0, 0.1, proven.matching_nu(3.0, 0.1)),
}
_PATIENCE = 60
_RECOVERY = 0.1


class Safeguard(NamedTuple):
    level: Array
    idle: Array  # evaluations since the last progress
    best: Tree
    best_penalty: Array
    least_norm: Array  # the record low of the gradient norm
    fallback_norm: Array  # that record when the level last went down


def init(x0: Tree, top: int) -> Safeguard:
    zero = tree.scalar(0, x0)
    return Safeguard(jnp.int32(top), jnp.int32(0), x0, zero, zero, zero)


def observe(state: Safeguard, new: Reading, first: Array, top: int) -> tuple[Safeguard, Array]:
    """The new state, and whether to fall back to its best point now."""

    def is_lower() -> Array:
        # For convex f, f(x) - f(best) <= <g(x), x - best>.
        excess = tree.dot(new.gradient, tree.sub(new.point, state.best))
        return excess + (new.penalty - state.best_penalty) < 0

    record = new.finite & (first | (new.residual_norm < 0.99 * state.least_norm))
    progress = new.finite & tree.either(record, is_lower, new.point)
    least_norm = jnp.where(record, new.residual_norm, state.least_norm)
    idle = jnp.where(progress | first | (state.level == PROVEN), 0, state.idle + 1)
    fall_back = idle >= _PATIENCE
    recovered = least_norm < _RECOVERY * state.fallback_norm
    level = jnp.where(fall_back, state.level + 1, jnp.where(recovered, top, state.level))
    state = Safeguard(
        level=level,
        idle=jnp.where(fall_back, 0, idle),
        best=tree.select(progress, new.point, state.best),
        best_penalty=jnp.where(progress, new.penalty, state.best_penalty),
        least_norm=least_norm,
        fallback_norm=jnp.where(fall_back, least_norm, state.fallback_norm),
    )
    return state, fall_back


def constants(level: Array, like: Tree) -> Constants:
    theta, gamma, nu = (
        jnp.where(level == PROVEN, tree.scalar(last, like), jnp.where(level == CAUTIOUS, mid, top))
        for top, mid, last in zip(*_CONSTANTS.values(), strict=True)
    )
    return Constants(theta, gamma, nu, restarts=level != PROVEN)
