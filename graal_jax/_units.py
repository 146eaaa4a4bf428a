"""A scale for each variable, learned so that its unit of measurement does not matter.

The square of a scale estimates the inverse curvature along its variable; 0 means that nothing is
known yet. Every rule here is a heuristic of ours, built from products of a step and a gradient in
one variable. Those have no unit, so rescaling a variable rescales its scale and nothing else.
"""

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax import _tree as tree
from graal_jax._tree import Tree

_LEAST_STAKE = 1e-2  # as a share of the mean; a variable may be near 0 by chance
_FIRST_WEIGHT, _PAIR_WEIGHT = 0.05, 0.1


def from_sizes(sizes: Tree, forces: Tree, default_stake: Array) -> Tree:
    """The scale in which a step against `forces` moves each variable by its size.

    A variable's *stake* is its size times its force. One of size 0 gets the mean stake, and if all
    are 0, `default_stake`.
    """
    stakes = tree.times(sizes, forces)
    mean = tree.divide(tree.total(stakes), tree.count_nonzero(stakes))
    mean = jnp.where(mean > 0, mean, default_stake)

    def scale_of(stake: Array, force: Array) -> Array:
        typical = mean.astype(stake.dtype)
        stake = jnp.where(stake > 0, jnp.maximum(stake, _LEAST_STAKE * typical), typical)
        return _in_range(tree.divide(tree.sqrt(stake), force))

    return jax.tree.map(scale_of, stakes, forces)


def with_newcomers(scale: Tree, forces: Tree) -> Tree:
    """Give the variables that feel a force for the first time as much weight as all the others."""
    new = jax.tree.map(lambda known, force: jnp.where(known == 0, force, 0), scale, forces)
    known = tree.length(tree.times(scale, forces))
    each = tree.divide(known, tree.sqrt(tree.count_nonzero(new)))
    return jax.tree.map(
        lambda old, force: old + _in_range(tree.divide(each.astype(old.dtype), force)), scale, new
    )


def learn(scale: Tree, s: Tree, y: Tree, pairs: Array, overshoot: Array) -> Tree:
    """Fit the scale to a step s and its change of gradient y, given with <s, y> = 1.

    In the right scale, a variable has the same share of y as of s. `pairs` counts the pairs so far,
    this one included, and `overshoot` says how many times too long the step was.
    """
    moves, responses = _shares(tree.over(s, scale)), _shares(tree.times(scale, y))
    count = jnp.maximum(tree.count_nonzero(tree.add(moves, responses)), 1)
    # The first steps only echo the first guess, so even shares stand in for theirs.
    echo = 1 / pairs
    # What has been learned weighs against this pair, up to the BFGS update of a diagonal, with
    # half its step (Gilbert and Lemarechal, 1989).
    weight = jnp.minimum((_FIRST_WEIGHT + _PAIR_WEIGHT * (pairs - 1)) / count, 1)
    blame = _blame(moves, responses, overshoot)

    def update(old: Array, move: Array, response: Array) -> Array:
        even, mixed, prior, excess = (a.astype(old.dtype) for a in (1 / count, echo, weight, blame))
        expected = jnp.where(move + response > 0, move + mixed * (even - move), 0)
        misfit = jnp.sqrt((response + prior) / (expected + prior))
        return old * jax.lax.rsqrt(misfit * jnp.maximum(excess * response, 1))

    return jax.tree.map(update, scale, moves, responses)


def fitted(scale: Tree, y: Tree) -> Tree:
    """`scale` times the one factor that gives it the curvature of a normalised pair."""
    length = tree.norm(tree.times(scale, y))
    factor = jnp.where(length > 0, tree.reciprocal(length), 1)
    return jax.tree.map(_in_range, tree.scale(factor, scale))


def _shares(vector: Tree) -> Tree:
    return tree.squares(tree.scale(tree.reciprocal(tree.norm(vector)), vector))


def _blame(moves: Tree, responses: Tree, overshoot: Array) -> Array:
    """How much of an overshoot is the fault of a few variables, whose scale is then cut at once.

    It is the whole response over that of the variables which moved, in geometric mean.
    """

    def divergence(move: Array, response: Array) -> Array:
        moved, floor = move > 0, jnp.finfo(move.dtype).tiny
        return move * jnp.log(jnp.where(moved, move / jnp.maximum(response, floor), 1))

    spread = tree.total(jax.tree.map(divergence, *jax.lax.stop_gradient((moves, responses))))
    return jnp.minimum(jnp.exp(spread), overshoot)


def _in_range(scale: Array) -> Array:
    limit = float(jnp.finfo(scale.dtype).max) ** 0.8
    return jnp.where(scale > 0, jnp.clip(scale, 1 / limit, limit), 0)
