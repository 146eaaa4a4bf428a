"""Tells a minimiser at 0 from one that only looks like 0 beside a far start.

The two solves are alike until they reach the answer's own scale, which the first never does. So a
challenge that cannot tell them apart ends with a probe at 0 itself.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.drivers.judging.best import Move, Point
from graal_jax.numerics.tree import Tree
from graal_jax.prox._proximal import feasible


def limit(point: Tree, sizes: Tree, prox: Any) -> Tree:
    """The feasible point with 0 for each variable that owes most of its size to the past."""
    zeroed = jax.tree.map(lambda x, size: jnp.where(2 * jnp.abs(x) < size, 0, x), point, sizes)
    return feasible(prox, zeroed)


def is_confirmed(probed: Point, move: Move) -> Array:
    """A squared `norm` has no gradient at 0, so there the value decides."""
    flat = probed.finite & probed.is_flat & ~move.step.clearly_higher
    return flat | ~probed.finite & (probed.merit == 0)
