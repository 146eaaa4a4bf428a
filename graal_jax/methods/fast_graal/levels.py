"""Chooses how bold the momentum steps may be.

Progress is a record low of the gradient norm, or a point that convexity proves better than the best
so far. Without it the method goes back to the best point and down one level. It returns to the top
once the gradient norm has fallen tenfold, so either that norm tends to 0 or the level settles.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.fast_graal.momentum import Constants
from graal_jax.methods.fast_graal.reading import Reading
from graal_jax.methods.shared import constants as proven
from graal_jax.methods.shared.best import Progress, no_progress_yet, progress_after

BOLD, CAUTIOUS, PROVEN = 1, 2, 3

# theta, gamma and nu for each level of momentum steps.
_CONSTANTS = {
    BOLD: (0.0, 0.15, 1.5),
    CAUTIOUS: (0.0, 0.1, 0.25),
    PROVEN: (3.0, 0.1, proven.matching_nu(3.0, 0.1)),
}
_PATIENCE = 60
_RECOVERY = 0.1


@stored_as("safeguard")
class Safeguard(NamedTuple):
    level: Array
    best: Tree
    best_penalty: Array
    progress: Progress
    fallback_norm: Array  # the least gradient norm when the level last went down


def init(x0: Tree) -> Safeguard:
    zero = tree.scalar(0, x0)
    return Safeguard(jnp.int32(BOLD), x0, zero, no_progress_yet(x0), zero)


def observe(state: Safeguard, new: Reading, first: Array) -> tuple[Safeguard, Array]:
    """The new state, and whether to fall back to its best point now."""
    # For convex f, f(x) - f(best) <= <g(x), x - best>.
    excess = tree.dot(new.gradient, tree.sub(new.point, state.best))
    lower = new.finite & (first | (excess + (new.penalty - state.best_penalty) < 0))
    seen = progress_after(state.progress, lower, jnp.where(new.finite, new.residual_norm, jnp.inf))
    better = seen.idle == 0
    fall_back = (seen.idle >= _PATIENCE) & (state.level != PROVEN) & ~first
    recovered = seen.least_norm < _RECOVERY * state.fallback_norm
    state = Safeguard(
        level=jnp.where(fall_back, state.level + 1, jnp.where(recovered, BOLD, state.level)),
        best=control.select(better, new.point, state.best),
        best_penalty=jnp.where(better, new.penalty, state.best_penalty),
        progress=seen._replace(idle=jnp.where(fall_back, 0, seen.idle)),
        fallback_norm=jnp.where(fall_back, seen.least_norm, state.fallback_norm),
    )
    return state, fall_back


def constants(level: Array, like: Tree) -> Constants:
    theta, gamma, nu = (
        jnp.where(level == PROVEN, tree.scalar(last, like), jnp.where(level == CAUTIOUS, mid, top))
        for top, mid, last in zip(*_CONSTANTS.values(), strict=True)
    )
    return Constants(theta, gamma, nu, restarts=level != PROVEN)
