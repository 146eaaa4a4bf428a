"""Whether the constraints contradict each other, by Farkas's lemma.

Let y be a normal of the constraints at the rows p. If the maps are affine, every feasible point u
has <J'y, x - u> >= <y, c(x) - p>. So if that margin is positive and J'y = 0, there is none. On an
empty set the multipliers grow towards such a y.
"""

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.vector import Vector, vectors
from graal_jax.constraints.lagrangian import block_means, into_domain, stepsizes_of
from graal_jax.constraints.rounds import Round
from graal_jax.constraints.scaling import Jacobian
from graal_jax.prox import Prox

_SHORT_STEP = 1e-2
_ROUNDINGS, _LEAST_COSINE = 30, 1e-7
_FAR = 4.0  # times the variables' sizes, within which there must be no feasible point
_SHARE = 1e-2  # of the proof, for which a term is named


def conflicts(
    jacobian: Jacobian, this: Round, *, prox: Prox, own_prox: Prox | None, roundings: Vector
) -> tuple[Array, Array]:
    """Whether each term of `prox`, and last the solver's `own_prox`, is part of a contradiction.

    The second result is how far J'y is from 0: the largest cosine between y and a column of J.
    """
    x, c = jacobian.x, jacobian.c
    multipliers, rho = vectors(this.multipliers, this.weights)
    stepsizes = stepsizes_of(rho)
    z = c + stepsizes * multipliers
    p = into_domain(prox, z, stepsizes)
    outside = z - p
    y = rho * outside
    slope, margin = jacobian.transposed(y), y @ (c - p)

    # J'y counts as 0 if y is nearly orthogonal to each column, in the norm that rho gives.
    roots = jax.tree.map(lambda out, rho: jnp.where(out == 0, 0, jnp.sqrt(rho)), outside, rho)
    term_lengths = jnp.stack([tree.norm(term) for term in (roots * outside).tree])
    length = tree.norm(term_lengths)
    slope_bound = length * jacobian.column_sizes(roots)  # by Cauchy and Schwarz

    # A variable's size is at least a small part of the move that could end the violation.
    ending_move = jax.tree.map(lambda bound: tree.divide(margin, bound), slope_bound)
    sizes = jax.tree.map(lambda x, move: jnp.abs(x) + _SHORT_STEP * move, x, ending_move)

    own_takes_part = jnp.asarray(False)
    if own_prox is not None:  # Its constraints may hold a part of J'y, as a projected step shows.
        t = block_means(own_prox, _SHORT_STEP * sizes) / block_means(own_prox, slope_bound)
        move = x - into_domain(own_prox, x - t * slope, t)
        margin -= slope @ move
        projected_slope = move / t
        own_takes_part = tree.peak((slope - projected_slope) / slope_bound) > _SHARE
        slope = projected_slope

    noise = tree.norm(roots * roundings) / length
    cosine = tree.peak(slope / slope_bound)
    is_orthogonal = cosine <= max(_ROUNDINGS * tree.epsilon(x), _LEAST_COSINE) + noise
    separates = _FAR * (sizes @ abs(slope)) < margin
    takes_part = jnp.append(term_lengths > _SHARE * length, own_takes_part)
    return is_orthogonal & separates & takes_part, cosine
