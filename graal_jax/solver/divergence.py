"""Stops an unbounded fall before it ends in rounding or overflow. This is a heuristic of ours."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.closures import frozen
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.best import Best
from graal_jax.prox import Prox
from graal_jax.prox.proximal import feasible
from graal_jax.solver.tolerance import Tolerance

PLUNGE = 1e4  # times the first value
_LINE_ROUNDINGS = 30


@stored_as("divergence")
class Divergence(NamedTuple):
    certain: Array  # there seems to be no minimiser
    depth: Array  # a value this far below 0 calls for a check; at first 0, or inf on a bounded set

    def has_plunged(self, loss: Array) -> Array:
        return (self.depth > 0) & (loss.astype(self.depth.dtype) < -self.depth)


def is_confined(prox: Prox | None, like: Tree) -> Array | bool:
    """Whether the prox's domain is bounded: two opposite points far away both project nearby."""
    if prox is None or prox.has_unbounded_domain:
        return False
    far = float(jnp.finfo(tree.scalar_dtype(like)).max) ** 0.4
    direction = tree.scattered(tree.widen(like), 0)

    def comes_back(length: float) -> Array:
        return tree.peak(feasible(prox, tree.scale(length, direction))) < far**0.8

    return frozen(lambda: comes_back(far) & comes_back(-far))


def observe(old: Divergence, best: Best, tolerance: Tolerance) -> Divergence:
    """After a step."""
    largest = float(jnp.finfo(old.depth.dtype).max) ** 0.7
    overflows = jnp.maximum(tree.peak(best.point), -best.loss) > largest
    first_value = jnp.abs(best.loss.astype(old.depth.dtype) + tolerance.fall)
    first_depth = PLUNGE * jnp.maximum(first_value, best.step.descent)
    depth = jnp.where((old.depth == 0) & (best.step.descent > 0), first_depth, old.depth)
    return Divergence(old.certain | overflows, depth)


def checked(old: Divergence, best: Best, rise: Array, tolerance: Tolerance) -> Divergence:
    """After a check. `rise` is that of the value if each variable moved by its magnitude."""
    # Along a straight line the fall grows as the distance, and the rounding as its square.
    room = tolerance.fall / (_LINE_ROUNDINGS * tolerance.epsilon * rise)
    plunged = old.has_plunged(best.loss)
    depth = jnp.where(plunged, jnp.fmax(room, 2) * tolerance.value, old.depth)
    return Divergence(certain=plunged & (room < 1), depth=depth)
