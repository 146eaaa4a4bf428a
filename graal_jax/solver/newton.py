"""Newton's step at the best point, by preconditioned conjugate gradients.

A small gradient can hide a long, shallow valley behind what is left of the steep directions. The
decrease that Newton's step predicts does not. Each call of `request` asks for one product with the
Hessian and `absorb` takes it in, so a solve can be paused between any two.

The iteration is written as BFGS with exact line searches, which on a quadratic is the same thing.
Each direction is then conjugate to all that the memory holds, which rounding would otherwise undo,
and the method's metric learns what the test finds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector, vectors
from graal_jax.methods.lbfgs import metric as metrics
from graal_jax.methods.lbfgs import model
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.prox import Prox
from graal_jax.prox.active_set import ActiveSet, active_set_at, active_set_by_curvature, where_free
from graal_jax.solver.tolerance import Decrement, Tolerance, relative_length

_SHIFT = 30.0  # in roundings; Levenberg's shift is its square
_REDUNDANT = 10.0  # a curvature of up to this many shifts counts as none
_LEAST_TERM = 0.1  # as a share of the mean term
_SLOPE_ROUNDINGS, _LEAST_SLOPE = 0.1, 1e-12
_FORCING = 0.3  # the residual must fall to this share of its first size
_OVERTIME = 4  # until it has, the budget is this many times larger
_LEAST_SCALE = 0.03  # of the metric, as a share of the test's own


class Candidate(NamedTuple):
    """The point whose convergence is tested."""

    point: Tree
    gradient: Tree
    sizes: Tree  # of the variables
    tolerance: Tolerance
    prox: Prox | None
    curvature: Array  # from which a prox gets its stepsize
    budget: Array  # of directions, unless the last ones still gain much
    held: Tree  # a mask of the entries at 0 or on a bound, or None


@stored_as("newton_cg")
class NewtonCg(NamedTuple):
    """The state of the iteration between two products with the Hessian."""

    products: Array  # so far; the first only gives `scale`, `rise` and `floor`
    needed: Array  # a larger budget of directions, set when a late one gains much
    released: Array  # the count of products at which the held entries were released, or 0
    held_size: Array  # the size of the residual at that time
    ended: Array  # whether the last direction had no positive curvature
    by_differences: Array  # whether the products are differences of gradients
    gradient_change: Tree  # along `step`
    step: Tree  # Newton's step, as far as it is known
    scale: Tree  # of each variable
    gain: Array  # the decrease that `step` predicts
    rise: Array  # the rise of the value if each variable moved by its size
    floor: Array  # the rise of the value that one rounding of the point causes


class Request(NamedTuple):
    """The product that the iteration wants next, and what it has found so far."""

    active_set: ActiveSet
    direction: Tree  # to multiply by the Hessian
    length: Array  # the multiple of it at which to take a difference of gradients
    over: Array  # whether no more products are wanted
    solved: Array  # whether the residual has fallen enough
    size: Array  # the scaled length of that residual
    decrement: Decrement


def init(x0: Tree) -> NewtonCg:
    zero, count, no = tree.scalar(0, x0), jnp.int32(0), jnp.asarray(False)
    zeros = tree.zeros_like(x0)
    return NewtonCg(
        products=count,
        needed=count,
        released=count,
        held_size=zero,
        ended=no,
        by_differences=no,
        gradient_change=zeros,
        step=zeros,
        scale=tree.magnitudes(zeros),
        gain=zero,
        rise=zero,
        floor=zero,
    )


def request(cg: NewtonCg, metric: Metric, candidate: Candidate) -> Request:
    """The next request. Its active set is that of the gradient after the step so far."""
    epsilon = candidate.tolerance.epsilon
    scale, gradient_change = vectors(cg.scale, cg.gradient_change)
    gradient = Vector(candidate.gradient) + gradient_change
    active_set = _active_set(cg, candidate, gradient.tree)
    is_first, directions = cg.products == 0, cg.products - 1

    # Projecting again removes what rounding has left of a large normal part of the gradient.
    residual = active_set.project_slope(active_set.reduced_gradient)
    scaled_residual = scale * residual
    size = tree.length(scaled_residual)
    slope = (1 / size) * residual

    # A variable that the metric has frozen shows only in the test's own scale, so start with that.
    steepest = -(scale * ((1 / size) * scaled_residual))
    quasi_newton, _ = model.newton_step(
        metric, active_set, slope, active_step=tree.zeros_like(slope), wanted=directions > 0
    )
    descent = control.select(directions == 0, steepest, quasi_newton)
    descent = jax.lax.rsqrt(jnp.abs(descent @ slope)) * descent
    probe = _scaling_probe(active_set, Vector(candidate.sizes))
    direction = active_set.project(control.select(is_first, probe, descent))
    if active_set.has_prox:  # A projection that couples variables would mix their units.
        direction = control.select(is_first, where_free(direction, probe), direction)

    first_residual = active_set.reduced_gradient - active_set.project_slope(gradient_change)
    rounding = active_set.slope_rounding(scale)
    target = _FORCING * tree.length(scale * first_residual) + rounding
    if active_set.has_prox:  # The subgradient cancels the gradient, but not its rounding.
        target += epsilon * tree.length(scale * where_free(slope, gradient))

    # Entries that have just been released bring a slope that no direction has followed.
    has_new_slope = jnp.asarray(False)
    if candidate.held is not None:
        has_new_slope = (cg.products == cg.released) & (size > 1.1 * cg.held_size)
    out_of_curvature = cg.ended & ~has_new_slope
    only_noise_left = ~is_first & ~(size > _slope_noise(candidate.tolerance))
    exhausted = out_of_curvature | only_noise_left
    solved = exhausted | (size <= target)

    budget = jnp.maximum(jnp.where(solved, 1, _OVERTIME) * candidate.budget, cg.needed)
    if candidate.held is not None:  # The products before the release do not count against it.
        budget += jnp.where(has_new_slope | (cg.products > cg.released), cg.released, 0)
    return Request(
        active_set=active_set,
        direction=direction.tree,
        length=max(epsilon**0.5, 1e-6) * jnp.where(is_first, 1, jnp.sqrt(cg.rise)),
        over=exhausted | (directions >= budget),
        solved=solved,
        size=size,
        decrement=_decrement(cg, candidate, active_set, rounding),
    )


def _decrement(
    cg: NewtonCg, candidate: Candidate, active_set: ActiveSet, slope_rounding: Array | float
) -> Decrement:
    epsilon, value, _ = candidate.tolerance
    gain = cg.gain
    if active_set.has_prox:
        gain -= active_set.slope @ active_set.active_step
    step = active_set.direction(Vector(cg.step))
    return Decrement(
        gain=gain,
        distance=relative_length(step.tree, candidate.sizes),
        floor=cg.floor + epsilon**2 * value / 4,  # near 0 the gradient's terms still round
        shrunken=4 * cg.floor < epsilon**2 * cg.rise,
        hidden=tree.scalar(slope_rounding**2 / 2, cg.gain),
    )


def held_entries(prox: Prox | None, x: Tree, gradient: Tree, curvature: Array, sizes: Tree) -> Tree:
    """A mask of the entries at 0 or on a bound, or None if the prox has no such entries."""
    if prox is None or prox.is_oblique or not prox.is_built_in:
        return None
    active_set = active_set_by_curvature(prox, x, gradient, curvature, sizes, tree.zeros_like(x))
    free = active_set.project(Vector(tree.scattered(x, 0)))
    return jax.tree.map(lambda entry: entry == 0, free.tree)


def is_holding(cg: NewtonCg, candidate: Candidate) -> Array | bool:
    """Whether the held entries are still kept active.

    Until the free entries are solved for, the gradient cannot say which of the others to release.
    """
    return candidate.held is not None and cg.released == 0


def released(cg: NewtonCg, candidate: Candidate, latest: Request) -> NewtonCg:
    """The state with the held entries released, if the `latest` request ended the free ones."""
    now = is_holding(cg, candidate) & latest.over
    return cg._replace(
        released=jnp.where(now, cg.products, cg.released),
        held_size=jnp.where(now, latest.size, cg.held_size),
    )


def _active_set(cg: NewtonCg, candidate: Candidate, gradient: Tree) -> ActiveSet:
    prox, x, sizes = candidate.prox, candidate.point, candidate.sizes
    if prox is not None and not prox.is_built_in:
        # Its slope is a difference of points, which a step that is too short rounds away.
        return active_set_at(prox, x, gradient, tree.squares(cg.scale), sizes)
    push = None
    if candidate.held is not None:
        holds = is_holding(cg, candidate)
        push = jax.tree.map(
            lambda held, g: jnp.where(held & holds, 0, -g), candidate.held, gradient
        )
    return active_set_by_curvature(prox, x, gradient, candidate.curvature, sizes, push)


def _slope_noise(tolerance: Tolerance) -> Array:
    """A smaller slope, in scaled variables, may be rounding."""
    return max(_SLOPE_ROUNDINGS * tolerance.epsilon, _LEAST_SLOPE) * jnp.sqrt(tolerance.value)


def _scaling_probe(active_set: ActiveSet, sizes: Vector) -> Vector:
    """The direction of the first product, which moves each variable downhill by about its size.

    The sizes are perturbed, since the point itself may lie along a direction with no curvature.
    """

    def move(slope: Array, size: Array, scatter: Array) -> Array:
        sign = jnp.where(slope == 0, 1, -jnp.sign(slope))
        return sign * (size * (1 + scatter / 3)).astype(slope.dtype)

    return jax.tree.map(move, active_set.reduced_gradient, sizes, tree.scattered(sizes, 0))


def absorb(
    cg: NewtonCg,
    metric: Metric,
    candidate: Candidate,
    active_set: ActiveSet,
    p: Tree,
    product: Tree,
) -> tuple[NewtonCg, Metric]:
    """Take in the `product` of the Hessian of the smooth part with the direction p."""
    p, product = vectors(p, product)
    prox_product = active_set.prox_hessian(p)
    total_product = product + prox_product if active_set.has_prox else product
    is_first = cg.products == 0
    scaled = _with_scale(cg, candidate, active_set, total_product)
    stepped, pair, usable = _line_search(cg, candidate, active_set, p, product, prox_product)
    new = control.select(is_first, scaled, stepped)

    usable &= ~is_first
    s, y = control.select(usable, pair, tree.zeros_like(pair))
    metric = metrics.with_pair(metric, s.tree, y.tree, usable)
    # Any method but L-BFGS has no scales until it gets them here. `fmax` ignores NaN.
    scale = jax.tree.map(jnp.fmax, metric.scaling.scale, tree.scale(_LEAST_SCALE, new.scale))
    return new._replace(products=cg.products + 1), metric.with_scale(scale)


def _with_scale(
    cg: NewtonCg, candidate: Candidate, active_set: ActiveSet, product: Vector
) -> NewtonCg:
    """From the first product, a scale that is independent of the method's, and the floor."""
    epsilon, value, _ = candidate.tolerance
    x, gradient, sizes = vectors(candidate.point, candidate.gradient, candidate.sizes)
    responses = abs(product)
    changes = responses + active_set.slope_sizes(gradient)
    terms = sizes * changes  # the change of value if one variable moved by its size
    if active_set.has_prox:  # An active entry needs a scale too, but neither moves nor rounds.
        responses = where_free(active_set.project_slope(product), responses)
    rise = sizes @ (responses + abs(active_set.slope))
    rise = jnp.where(rise > 0, rise, jnp.maximum(value, 1e-30))
    least_term = _LEAST_TERM / tree.size(terms) * rise

    def scale_of(term: Array, change: Array) -> Array:
        # A variable may be near 0 by chance, and must not be overlooked for that.
        return tree.divide(jnp.sqrt(jnp.maximum(term, least_term.astype(term.dtype))), change)

    scale = jax.tree.map(scale_of, terms, changes)
    floor = epsilon**2 * ((abs(x) / sizes) @ (abs(x) * responses))
    return cg._replace(scale=scale.tree, rise=rise, floor=floor)


def _line_search(
    cg: NewtonCg,
    candidate: Candidate,
    active_set: ActiveSet,
    p: Vector,
    product: Vector,
    prox_product: Vector,
) -> tuple[NewtonCg, tuple[Vector, Vector], Array]:
    """The state at the model's minimiser along p, the pair (s, y), and whether that is usable."""
    epsilon, value, _ = candidate.tolerance
    scale, step, gradient_change = vectors(cg.scale, cg.step, cg.gradient_change)
    scaled_p = p / scale
    # Levenberg's shift bounds the step along a redundant column.
    product = product + (_SHIFT * epsilon) ** 2 * (scaled_p / scale)
    smooth_curvature = p @ product
    pair = tree.scale(jax.lax.rsqrt(smooth_curvature), (p, product))
    if active_set.has_prox:
        product = product + prox_product
    curvature, descent = p @ product, -(active_set.reduced_gradient @ p)

    # Along a redundant column both the curvature and the slope are rounding.
    length = tree.length(scaled_p)
    rounding = epsilon * length
    no_curvature = curvature <= _REDUNDANT * (_SHIFT * rounding) ** 2
    no_slope = jnp.abs(descent) <= rounding * jnp.sqrt(value)
    redundant = no_curvature & no_slope
    descent = jnp.where(redundant, 0, descent)

    # With no minimiser, go as far as would double the value at the diagonal's curvature.
    far = jnp.sign(descent) * tree.divide(jnp.sqrt(value), length)
    alpha = jnp.where(curvature > 0, descent / curvature, far)
    gain = jnp.where(jnp.isfinite(curvature), alpha * descent / 2, jnp.inf)
    curved = (curvature > 0) & (gain < jnp.inf) & ~redundant
    new = cg._replace(
        needed=jnp.where(2 * gain > cg.gain, 2 * cg.products, cg.needed),
        ended=~curved,
        gradient_change=(gradient_change + jnp.where(curved, alpha, 0) * product).tree,
        step=(step + alpha * p).tree,
        gain=cg.gain + gain,
    )
    return new, pair, curved & (smooth_curvature > 0)
