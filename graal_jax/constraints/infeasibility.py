"""Whether the constraints contradict each other, by Farkas's lemma.

Let y be a normal of the constraints at the rows p. If the maps are affine, every feasible point u
has <J'y, x - u> >= <y, c(x) - p>. So if that margin is positive and J'y = 0, there is none. On an
empty set the multipliers grow towards such a y.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.constraints.lagrangian import into_domain
from graal_jax.constraints.scaling import Jacobian
from graal_jax.prox import Prox

_SHORT_STEP = 1e-2
_ROUNDINGS, _LEAST_COSINE = 30, 1e-7
_FAR = 4.0  # times the variables' sizes, within which there must be no feasible point
_SHARE = 1e-2  # of the proof, for which a term is named


def conflicts(
    jacobian: Jacobian, prox: Prox, own: Any, multipliers: Tree, weights: Tree, roundings: Tree
) -> tuple[Array, Array]:
    """Whether each term of `prox`, and last the solver's `own` prox, is part of a contradiction.

    Also how far J'y is from 0, as a cosine.
    """
    stepsizes = jax.tree.map(tree.reciprocal, weights)
    shifted = tree.add(jacobian.c, tree.times(stepsizes, multipliers))
    nearest = into_domain(prox, shifted, stepsizes)
    outside = tree.sub(shifted, nearest)
    y = tree.times(weights, outside)
    slope, margin = jacobian.transposed(y), tree.dot(y, tree.sub(jacobian.c, nearest))

    # J'y counts as 0 if y is nearly orthogonal to each column, in the norm of the weights.
    roots = jax.tree.map(lambda out, w: jnp.where(out == 0, 0, jnp.sqrt(w)), outside, weights)
    lengths = jnp.stack([tree.norm(part) for part in tree.times(roots, outside)])
    length = tree.norm(lengths)
    most = tree.scale(length, jacobian.column_sizes(roots))
    # A variable's size is at least a small part of the move that could end the violation.
    x = jacobian.x
    sizes = jax.tree.map(lambda x, m: jnp.abs(x) + _SHORT_STEP * tree.divide(margin, m), x, most)
    held = jnp.asarray(False)
    if own is not None:
        steps = tree.over(*map(own.block_means, (tree.scale(_SHORT_STEP, sizes), most)))
        move = tree.sub(x, into_domain(own, tree.sub(x, tree.times(steps, slope)), steps))
        margin -= tree.dot(slope, move)
        held = tree.peak(tree.over(tree.sub(slope, tree.over(move, steps)), most)) > _SHARE
        slope = tree.over(move, steps)
    noise = tree.norm(tree.times(roots, roundings)) / length
    cosine = tree.peak(tree.over(slope, most))
    cancels = cosine <= max(_ROUNDINGS * tree.epsilon(x), _LEAST_COSINE) + noise
    proven = cancels & (_FAR * tree.dot(sizes, tree.magnitudes(slope)) < margin)
    return proven & jnp.append(lengths > _SHARE * length, held), cosine
