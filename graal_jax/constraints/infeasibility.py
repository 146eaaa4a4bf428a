"""When to ask whether the constraints leave any point, and whether the value falls for ever.

On an empty set the multipliers grow towards a normal y of the constraints with J'y = 0, as in
Farkas's lemma. That is only a sign. The verdict comes from a round that minimises the violation.
"""

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.vector import Vector, vectors
from graal_jax.constraints.lagrangian import Rows, block_means, exceeds, into_domain, stepsizes_of
from graal_jax.constraints.scaling import Jacobian
from graal_jax.prox import Prox
from graal_jax.prox.proximal import feasible
from graal_jax.solver.objective import Sample
from graal_jax.solver.setup import Setup

_SHORT_STEP = 1e-2
_SHARE = 1e-2  # of the violation, for which a term is named; and of a fall


def opposition(
    jacobian: Jacobian, multipliers: Vector, rho: Vector, *, prox: Prox, own_prox: Prox | None
) -> tuple[Array, Array]:
    """Whether each term of `prox`, and last the solver's `own_prox`, has a part in y.

    The second result is how far J'y is from 0: the largest cosine between y and a column of J.
    """
    x, c, stepsizes = jacobian.x, jacobian.c, stepsizes_of(rho)
    z = c + stepsizes * multipliers
    p = into_domain(prox, z, stepsizes)
    outside = z - p
    y = rho * outside
    slope = jacobian.transposed(y)

    # The cosine is in the norm that rho gives.
    roots = jax.tree.map(lambda out, rho: jnp.where(out == 0, 0, jnp.sqrt(rho)), outside, rho)
    term_lengths = jnp.stack([tree.norm(term) for term in (roots * outside).tree])
    length = tree.norm(term_lengths)
    slope_bound = length * jacobian.column_sizes(roots)  # by Cauchy and Schwarz

    own_takes_part = jnp.asarray(False)
    if own_prox is not None:  # Its constraints may hold a part of J'y, as a projected step shows.
        # A variable's size is at least a small part of the move that could end the violation.
        ending_move = jax.tree.map(lambda bound: tree.divide(y @ (c - p), bound), slope_bound)
        sizes = abs(x) + _SHORT_STEP * abs(ending_move)
        t = block_means(own_prox, _SHORT_STEP * sizes) / block_means(own_prox, slope_bound)
        projected_slope = (x - into_domain(own_prox, x - t * slope, t)) / t
        own_takes_part = tree.peak((slope - projected_slope) / slope_bound) > _SHARE
        slope = projected_slope
    takes_part = jnp.append(term_lengths > _SHARE * length, own_takes_part)
    return takes_part, tree.peak(slope / slope_bound)


def falls_along_a_ray(
    setup: Setup, rows: Rows, jacobian: Jacobian, rho: Vector, value: Array
) -> Array:
    """Whether the way from the start to x can go on almost to overflow, feasible and downhill.

    `value` is that at x, and below 0. Rows that curve along the way prove nothing.
    """
    x, start = vectors(jacobian.x.tree, tree.widen(setup.x0))
    factor = float(jnp.finfo(tree.scalar_dtype(x)).max) ** 0.6 / tree.peak(x)
    tolerances = (factor * setup.epsilon**0.5) * block_means(rows.prox, jacobian.own_sizes)

    def sample(point: Vector) -> Sample:
        return setup.objective.sample(tree.cast_like(point.tree, setup.x0))

    def is_a_ray(direction: Vector) -> Array:
        far = Vector(feasible(setup.prox, (x + factor * direction).tree))
        c = Vector(rows.of(far.tree))
        nearest = into_domain(rows.prox, c, stepsizes_of(rho))
        errors = abs(c - nearest) + abs(c - jacobian.c - jacobian.times(far - x))
        falls = sample(far).value + rows.prox.penalty(nearest.tree) < factor * value / 2
        return falls & ~exceeds(errors, tolerances)

    # A variable with no real share in the fall may be bounded, and then must stay where it is.
    def if_it_counts(move: Array, slope: Array) -> Array:
        return jnp.where(jnp.abs(move * slope) > _SHARE * jnp.abs(value), move, 0)

    ways = x - start, jax.tree.map(if_it_counts, x - start, Vector(sample(x).gradient))
    return (factor > 1) & jax.lax.map(is_a_ray, tree.stacked(ways)).any()
