"""A scale for each variable, learned so that its unit of measurement does not matter.

The square of a scale estimates the inverse curvature along its variable; 0 means that nothing is
known yet. Every rule here is a heuristic of ours. All but the choice of a common scale are built
from products of a step and a gradient in one variable, which have the unit of the value. So
rescaling a variable rescales its scale and nothing else.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector, vectors

_FIRST_MOVE = 0.1  # as a share of each variable's size
_LEAST_TERM, _MOST_RAISE = 0.1, 1e3
_LEAST_FIRST_FALL = 1e-4
_FIRST_PRIOR, _PRIOR_PER_PAIR = 0.05, 0.2
_EVIDENCE_KEPT, _MOST_EVIDENCE, _TIE = 0.9, 10.0, 1e-3
_TOO_FAR = 10.0


@stored_as("scaling")
class Scaling(NamedTuple):
    scale: Tree
    pairs: Array  # how many it has learned from
    unequal: Array  # the evidence that the variables need scales of their own


def init(x0: Tree) -> Scaling:
    zero = tree.scalar(0, x0)
    return Scaling(scale=tree.magnitudes(tree.zeros_like(x0)), pairs=zero, unequal=zero)


def first_scale(x: Tree, slopes: Tree, loss: Array) -> Tree:
    """The scale in which a full step against `slopes` moves each variable by a tenth of its size.

    A variable may be near 0 by chance, so a small term |x g| is raised towards the mean.
    """
    terms = tree.times(tree.magnitudes(x), slopes)
    mean = tree.divide(tree.total(terms), tree.count_nonzero(terms))
    mean = jnp.where(mean > 0, mean, _term_at_origin(slopes, loss))

    def scale_of(term: Array, slope: Array) -> Array:
        usual = mean.astype(term.dtype)
        raised = jnp.clip(_LEAST_TERM * usual, term, _MOST_RAISE * term)
        return tree.divide(tree.sqrt(_FIRST_MOVE * jnp.where(term > 0, raised, usual)), slope)

    return jax.tree.map(scale_of, terms, slopes)


def _term_at_origin(slopes: Tree, loss: Array) -> Array:
    """A stand-in for |x g| at x = 0: that of a length of 1, as far as the value allows it."""
    count = jnp.maximum(tree.count_nonzero(slopes), 1)
    logarithms = jax.tree.map(lambda slope: jnp.log(jnp.where(slope > 0, slope, 1)), slopes)
    guess = jnp.exp(tree.total(logarithms) / count) * jax.lax.rsqrt(count)
    share = jnp.abs(loss) / count
    plausible = jnp.clip(guess, _LEAST_FIRST_FALL * share, share / _FIRST_MOVE)
    return jnp.where(share > 0, plausible, guess)


def learn(scaling: Scaling, s: Tree, y: Tree, usable: Array, has_prox: bool) -> Scaling:
    """Fit the scales to a pair with s.y = 1, or make them equal if that explains it better.

    A scale explains a pair the better, the smaller the angle between s and y in it. One pair can
    refute equal scales but not prove them, so the evidence against them decays slowly.
    """
    old, s, y = vectors(scaling.scale, s, y)
    whole_y = y
    if has_prox:  # An active variable says nothing of its own curvature.
        y = jax.tree.map(lambda move, change: jnp.where(move == 0, 0, change), s, y)
    moves, responses = tree.squares(s / old), tree.squares(old * y)
    total_move, total_response, y_length = tree.total(moves), tree.total(responses), tree.length(y)
    # This is above 1 if the separate scales explain the pair better than a common one.
    ratio = tree.divide(tree.length(s) * y_length, tree.sqrt(total_move * total_response))
    evidence = jnp.log(jnp.clip(jnp.where(ratio > 0, ratio, 1), 1 / _MOST_EVIDENCE, 1e30))
    unequal = jnp.maximum(_EVIDENCE_KEPT * scaling.unequal + evidence, 0)

    def common() -> Vector:
        return tree.reciprocal(y_length) * jax.tree.map(jnp.ones_like, old)

    def separate() -> Vector:
        move_shares = tree.reciprocal(total_move) * moves
        response_shares = tree.reciprocal(total_response) * responses
        new = _balanced(old, move_shares, response_shares, scaling.pairs)
        factor = tree.reciprocal(tree.length(new * y))
        if has_prox:
            # A penalty allows more variables than the data determine. To cross their flat
            # directions, take the geometric mean of Barzilai and Borwein's two stepsizes.
            factor = tree.sqrt(factor * tree.length(s / new))
        return jax.tree.map(
            lambda a, b: jnp.where((a > 0) & (a < jnp.inf), a, b), factor * new, old
        )

    common_fits_better = (unequal == 0) & (evidence < -_TIE)
    scale = tree.branch(common_fits_better, common, separate, across=old)
    if has_prox:  # Even an active variable has a curvature of at least y^2, by Cauchy and Schwarz.
        scale = jax.tree.map(lambda d, y: d / jnp.maximum(d * jnp.abs(y), 1), scale, whole_y)
    return Scaling(
        scale=scale.tree,
        pairs=scaling.pairs + usable.astype(scaling.pairs.dtype),
        unequal=jnp.where(usable, unequal, scaling.unequal),
    )


def _balanced(scale: Vector, moves: Vector, responses: Vector, pairs: Array) -> Vector:
    """In the right scale, a variable has the same share of the response y as of the move s."""
    count = max(tree.size(scale), 1)
    # Steps echo the scale that made them, so even shares stand in for part of theirs.
    echo = jnp.maximum(1 / (pairs + 1), 0.5)
    # What has been learned weighs against this pair, up to the BFGS update of a diagonal, with
    # half its step (Gilbert and Lemarechal, 1989).
    prior = jnp.minimum((_FIRST_PRIOR + _PRIOR_PER_PAIR * pairs) / count, 1)

    def update(old: Array, move: Array, response: Array) -> Array:
        mixed, weight = echo.astype(old.dtype), prior.astype(old.dtype)
        expected = move + mixed * (1 / count - move)
        return old * jnp.sqrt(jnp.sqrt((expected + weight) / (response + weight)))

    return jax.tree.map(update, scale, moves, responses)


def within_sizes(scale: Tree, x: Tree, tried: Tree) -> tuple[Tree, Array]:
    """After an overshoot: the scales, and whether they were cut for moving a variable too far.

    A variable with a small share of the value can move far beyond its own size at no visible cost,
    until it meets a steep region that holds all the others up.
    """
    ratios = (abs(Vector(tried) - Vector(x)) / abs(Vector(x))).tree
    furthest = tree.peak(ratios)
    cut = (furthest > _TOO_FAR) & (furthest < jnp.inf)

    def within(old: Array, ratio: Array) -> Array:
        return old * jax.lax.rsqrt(jnp.where(cut & (ratio > 1), ratio, 1))

    return jax.tree.map(within, scale, ratios), cut


def with_unknown_filled(scale: Tree, slope: Tree, fall: Array, loss: Array) -> Tree:
    """A variable that has a slope for the first time is given an even share of the `fall`."""
    fall = jnp.maximum(fall, _LEAST_FIRST_FALL * jnp.abs(loss))
    root = tree.sqrt(fall / max(tree.size(scale), 1))
    return jax.tree.map(
        lambda old, g: jnp.where(old > 0, old, tree.divide(root.astype(old.dtype), jnp.abs(g))),
        scale,
        slope,
    )
