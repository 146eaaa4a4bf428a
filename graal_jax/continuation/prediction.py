"""Where the next solution of a path will lie, from the last few. These are heuristics of ours.

A ridge path is smooth in the logarithm of the strength, and a lasso path is straight in the
strength itself between its kinks. So polynomials in both are tried, of every degree.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.tree import Tree, contract

_POINTS = 6


class Trend(NamedTuple):
    """The latest solutions, newest first, along a leading axis."""

    strengths: Array  # NaN where there is none yet
    points: Tree

    @property
    def latest(self) -> Tree:
        return jax.tree.map(lambda rows: rows[0], self.points)


def init(x0: Tree) -> Trend:
    rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_POINTS, *leaf.shape)), tree.widen(x0))
    return Trend(jnp.full(_POINTS, jnp.nan, tree.scalar_dtype(x0)), rows)


def extended(trend: Trend, strength: Array, point: Tree) -> Trend:
    return jax.tree.map(
        lambda rows, row: jnp.concatenate([row[None].astype(rows.dtype), rows[:-1]]),
        trend,
        Trend(strength, point),
    )


def predicted(trend: Trend, strength: Array, has_kinks: bool) -> Tree:
    """With `has_kinks`, a variable that is at 0, or would pass through it, stays there."""
    offsets = jax.tree.map(lambda rows: rows - rows[0], trend.points)
    weights = _weights(trend.strengths, strength.astype(trend.strengths.dtype))
    chosen = _most_settled(weights, offsets)

    def of_leaf(rows: Array, offset: Array) -> Array:
        shares = jax.lax.expand_dims(chosen.astype(rows.dtype), range(1, rows.ndim))
        latest, guess = rows[0], rows[0] + jnp.sum(shares * offset, axis=0)
        held = (offset[1] == 0) | ~jnp.isfinite(guess)  # on a bound, most likely
        guess = jnp.where(held, latest, guess)
        return jnp.where(jnp.real(jnp.conj(latest) * guess) > 0, guess, 0) if has_kinks else guess

    return jax.tree.map(of_leaf, trend.points, offsets)


def _weights(strengths: Array, target: Array) -> Array:
    """Lagrange's weights, by axis, degree and point. They are not finite if a point is lacking."""
    known = jnp.stack([strengths, jnp.log(jnp.abs(strengths))])[:, :, None]
    wanted = jnp.stack([target, jnp.log(jnp.abs(target))])[:, None, None]
    factors = (wanted - known) / (jnp.swapaxes(known, 1, 2) - known)
    used = jnp.tri(_POINTS, dtype=bool)  # a degree uses the points up to its own number
    counts = used[None, :, :, None] & ~jnp.eye(_POINTS, dtype=bool)[None, None]
    return jnp.where(used[None], jnp.prod(jnp.where(counts, factors[:, None], 1), axis=2), 0)


def _most_settled(weights: Array, offsets: Tree) -> Array:
    """The weights of the polynomial that one more degree would change least.

    Noise, a kink or a long jump makes the terms of the series grow again. It is cut where they do.
    """
    terms = (weights[:, 1:] - weights[:, :-1]).reshape(-1, _POINTS)

    def squares(offset: Array) -> Array:
        shares = tree.divide(
            offset, jnp.max(jnp.abs(offset), axis=0, keepdims=True).astype(offset.dtype)
        )
        changes = contract(terms.astype(shares.dtype), shares)
        return jnp.sum(tree.squares(changes), axis=tuple(range(1, changes.ndim)), dtype=terms.dtype)

    sizes = jax.tree.reduce_associative(jnp.add, jax.tree.map(squares, offsets))
    sizes = jnp.where(jnp.isfinite(sizes), sizes, jnp.inf)
    chosen = weights[:, :-1].reshape(-1, _POINTS)[jnp.argmin(sizes)]
    return jnp.where(jnp.isfinite(chosen), chosen, 0)
