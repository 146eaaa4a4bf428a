"""A scale for each variable, learned so that its unit of measurement does not matter.

The square of a scale estimates the inverse curvature along its variable; 0 means that nothing is
known yet. Every rule here is a heuristic of ours. All but `pooled` are built from products of a
step and a gradient in one variable. Those have no unit, so rescaling a variable rescales its scale
and nothing else.
"""

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.numerics import tree, varying
from graal_jax.numerics.tree import Tree

_LEAST_STAKE = 0.1  # as a share of the mean; a variable may be near 0 by chance
_FIRST_WEIGHT, _PAIR_WEIGHT, _LEAST_ECHO = 0.05, 0.2, 0.5
_QUIET, _SPARED = 0.03, 0.6
_BEST_FIT, _DOUBT_KEPT = 0.1, 0.9
_TIE = 1e-3  # a scale that has just been pooled ties with equal units, and is left to learn


def from_sizes(sizes: Tree, forces: Tree, default_stake: Array, most: float) -> Tree:
    """The scale in which a step against `forces` moves each variable by its size.

    A variable's *stake* is its size times its force. One of size 0 gets the mean stake, and if all
    are 0, `default_stake`. A small one is raised towards the mean, by a factor of `most` at most.
    """
    stakes = tree.times(sizes, forces)
    mean = tree.divide(tree.total(stakes), tree.count_nonzero(stakes))
    mean = jnp.where(mean > 0, mean, default_stake)

    def scale_of(stake: Array, force: Array) -> Array:
        typical = mean.astype(stake.dtype)
        raised = jnp.clip(_LEAST_STAKE * typical, stake, most * jnp.where(stake > 0, stake, 1))
        stake = jnp.where(stake > 0, raised, typical)
        return _in_range(tree.divide(tree.sqrt(stake), force))

    return jax.tree.map(scale_of, stakes, forces)


def with_newcomers(scale: Tree, slope: Tree, y: Tree) -> Tree:
    """Give the variables that feel a force for the first time as much weight as all the others.

    The force may show in the slope or only in its change y, so each is weighed against its kind.
    """

    def relative(forces: Tree) -> Tree:
        whole = tree.length(tree.times(scale, forces))
        return tree.magnitudes(tree.scale(tree.reciprocal(whole), forces))

    def welcomed() -> Tree:
        felt = tree.maximum(relative(slope), relative(y))
        new = jax.tree.map(lambda known, force: jnp.where(known == 0, force, 0), scale, felt)
        each = tree.reciprocal(tree.sqrt(tree.count_nonzero(new)))
        shares = tree.over(jax.tree.map(lambda force: jnp.full_like(force, each), new), new)
        return tree.add(scale, jax.tree.map(_in_range, shares))

    if not tree.is_large(scale):
        return welcomed()
    forces = tree.add(*tree.magnitudes((slope, y)))
    unscaled = jax.tree.map(lambda known, force: jnp.where(known == 0, force, 0), scale, forces)
    return varying.cond(tree.total(unscaled) > 0, welcomed, lambda: scale)


def learn(scale: Tree, s: Tree, y: Tree, pairs: Array, overshoot: Array) -> Tree:
    """Fit the scale to a step s and its change of gradient y, given with <s, y> = 1.

    In the right scale, a variable has the same share of y as of s. `pairs` counts the pairs so far,
    this one included, and `overshoot` says how many times too long the step was.
    """
    moves, responses = _shares(tree.over(s, scale)), _shares(tree.times(scale, y))
    count = jnp.maximum(tree.count_nonzero(tree.add(moves, responses)), 1)
    # Steps echo the scale that made them, so even shares stand in for part of theirs.
    echo = jnp.maximum(1 / pairs, _LEAST_ECHO)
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


def weigh_equal_units(doubt: Array, scale: Tree, s: Tree, y: Tree) -> tuple[Array, Array]:
    """The doubt that all variables have one unit, and whether to `pool` their scales now.

    A scale explains a pair the better, the smaller the angle between s and y in it. One pair can
    refute equal units, but not prove them, so the doubt fades slowly.
    """
    own = tree.length(tree.over(s, scale)) * tree.length(tree.times(scale, y))
    misfit = tree.divide(tree.length(s) * tree.length(y), own)
    evidence = jnp.log(jnp.clip(jnp.where(misfit > 0, misfit, 1), _BEST_FIT, 1e30))
    doubt = jnp.maximum(_DOUBT_KEPT * doubt + evidence, 0)
    return doubt, (evidence < -_TIE) & (doubt == 0)


def pooled(scale: Tree, y: Tree) -> Tree:
    """One scale for all. Many estimates of one number differ by noise alone, which costs steps."""
    common = tree.reciprocal(tree.length(y))
    return jax.tree.map(lambda leaf: _in_range(jnp.full_like(leaf, common)), scale)


def fitted(scale: Tree, y: Tree) -> Tree:
    """`scale` times the one factor that gives it the curvature of a normalised pair.

    A variable that was quiet in y is spared most of a cut. Otherwise a few scales that are far too
    large would drag the others down, to where they never move enough to be corrected.
    """
    length = tree.length(tree.times(scale, y))
    factor = jnp.where(length > 0, tree.reciprocal(length), 1)
    quiet = _QUIET * jax.lax.rsqrt(jnp.maximum(tree.count_nonzero(y), 1))

    def fit(old: Array, change: Array) -> Array:
        kept = jnp.where(change == 0, 0, _SPARED * old)
        kept /= jnp.maximum(kept * jnp.abs(change) / quiet.astype(old.dtype), 1)
        return _in_range(jnp.maximum(factor.astype(old.dtype) * old, kept))

    return jax.tree.map(fit, scale, y)


def capped(scale: Tree, s: Tree, y: Tree) -> Tree:
    """By Cauchy and Schwarz, the curvature along a variable is at least its y^2 / <s, y>.

    That holds for a variable on a bound too, whose scale no pair on the face corrects.
    """
    factor = tree.reciprocal(tree.sqrt(tree.dot(s, y)))
    excess = tree.times(scale, tree.magnitudes(tree.scale(factor, y)))
    return jax.tree.map(lambda old, times: old / jnp.maximum(times, 1), scale, excess)


def reined_in(scale: Tree, x: Tree, s: Tree) -> tuple[Tree, Array]:
    """After the step s from x has hit a wall: the scale, and the most that any of it was cut by.

    A variable with little at stake can be flung far at no visible cost, until it meets a wall that
    holds all the others up. So one that went beyond its own size is kept within it next time.
    """
    length = tree.length(tree.over(s, scale))

    def excess(old: Array, size: Array, move: Array) -> Array:
        flung = (move > size) & (size > 0)
        return jnp.where(flung, tree.divide(old * length.astype(old.dtype), size), 1)

    cuts = jax.tree.map(excess, scale, *tree.magnitudes((x, s)))
    return jax.tree.map(_in_range, tree.over(scale, cuts)), tree.peak(cuts)


def _shares(vector: Tree) -> Tree:
    return tree.squares(tree.scale(tree.reciprocal(tree.length(vector)), vector))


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
