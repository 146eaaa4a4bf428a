"""Newton's step at the best point, by preconditioned conjugate gradients.

A small gradient can hide a long, shallow valley behind what is left of the steep directions. The
fall that Newton's step predicts does not. Each call of `plan` asks for one product with the
Hessian and `absorb` takes it in, so a solve can be paused between any two.

The iteration is written as BFGS with exact line searches, which on a quadratic is the same thing.
Each direction is then conjugate to all that the memory holds, which rounding would otherwise undo,
and the method's metric learns what the test finds.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.lbfgs import metric as metrics
from graal_jax.methods.lbfgs import model
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.prox.active_set import Face, face_at, face_by_curvature, where_free
from graal_jax.solver import tolerance as tolerances
from graal_jax.solver.tolerance import Remainder, Tolerance

_SHIFT = 30.0  # in roundings; Levenberg's shift is its square
_REDUNDANT = 10.0  # times that shift
_LEAST_TERM = 0.1
_SLOPE_ROUNDINGS, _LEAST_SLOPE = 0.1, 1e-12
_FORCING, _OVERTIME = 0.3, 4
_LEAST_SCALE = 0.03


class Site(NamedTuple):
    """Where the test is held."""

    point: Tree
    gradient: Tree
    sizes: Tree
    tolerance: Tolerance
    prox: Any
    curvature: Array  # from which a prox gets its stepsize
    budget: Array  # of directions, unless the last ones still find much
    held: Tree  # a mask of the entries at 0 or on a bound, or None


@stored_as("newton_cg")
class Iteration(NamedTuple):
    products: Array  # so far; the first only gives `scale` and `floor`
    needed: Array  # directions, since a late one has found much
    released: Array  # the count of products at which those entries were let go, or 0
    held_size: Array  # of the residual then
    ended: Array  # by a direction with no positive curvature
    by_differences: Array
    gradient_change: Tree  # along `step`
    step: Tree  # Newton's step, as far as it is known
    scale: Tree  # of each variable
    gain: Array
    rise: Array  # the rise of the value if each variable moved by its size
    floor: Array


class Plan(NamedTuple):
    face: Face
    direction: Tree
    length: Array  # the multiple of it at which to take a difference of gradients
    over: Array  # no more products are wanted
    solved: Array  # the residual has fallen
    size: Array  # of that residual
    left: Remainder


def init(x0: Tree) -> Iteration:
    zero, count, no = tree.scalar(0, x0), jnp.int32(0), jnp.asarray(False)
    zeros = tree.zeros_like(x0)
    scale = tree.magnitudes(zeros)
    return Iteration(count, count, count, zero, no, no, zeros, zeros, scale, zero, zero, zero)


def plan(it: Iteration, metric: Metric, site: Site) -> Plan:
    """With a prox, the active set is that of the gradient after the step so far."""
    gradient = tree.add(site.gradient, it.gradient_change)
    face = _face(it, site, gradient)
    epsilon, value, _ = site.tolerance
    opening, directions = it.products == 0, it.products - 1

    # Projecting again removes what rounding has left of a large gradient across the face.
    slope = face.project_slope(face.free_slope)
    scaled = tree.times(it.scale, slope)
    size = tree.length(scaled)
    slope = tree.scale(1 / size, slope)
    # A variable that the metric has frozen shows only in the test's own scale.
    diagonal = tree.times(it.scale, tree.scale(1 / size, scaled))
    learned, _ = model.newton_step(metric, face, slope, tree.zeros_like(slope), directions > 0)
    descent = control.select(directions == 0, tree.scale(-1, diagonal), learned)
    descent = tree.scale(jax.lax.rsqrt(jnp.abs(tree.dot(descent, slope))), descent)
    downhill = jax.tree.map(_against, face.free_slope, site.sizes, tree.scattered(site.sizes, 0))
    direction = face.project(control.select(opening, downhill, descent))
    if face.has_edges:  # A projection that couples variables would mix their units.
        direction = control.select(opening, where_free(direction, downhill), direction)
    length = max(epsilon**0.5, 1e-6) * jnp.where(opening, 1, jnp.sqrt(it.rise))

    noise, rounding = _slope_noise(site.tolerance), face.slope_rounding(it.scale)
    # Entries that have just been let go bring a slope that no direction has followed.
    renewed = site.held is not None and (it.products == it.released) & (size > 1.1 * it.held_size)
    exhausted = it.ended & ~jnp.asarray(renewed) | ~opening & ~(size > noise)
    first_size = tree.length(
        tree.times(it.scale, tree.sub(face.free_slope, face.project_slope(it.gradient_change)))
    )
    target = _FORCING * first_size + rounding
    if face.has_edges:  # The subgradient cancels the gradient, but not its rounding.
        target += epsilon * tree.length(tree.times(it.scale, where_free(slope, gradient)))
    solved = exhausted | (size <= target)
    budget = jnp.maximum(jnp.where(solved, 1, _OVERTIME) * site.budget, it.needed)
    if site.held is not None:
        budget += jnp.where(renewed | (it.products > it.released), it.released, 0)
    left = Remainder(
        gain=it.gain - tree.dot(face.slope, face.pinning) if face.has_edges else it.gain,
        distance=tolerances.relative_length(face.direction(it.step), site.sizes),
        floor=it.floor + epsilon**2 * value / 4,  # near 0 the gradient's terms still round
        shrunken=4 * it.floor < epsilon**2 * it.rise,
        hidden=tree.scalar(rounding**2 / 2, it.gain),
    )
    return Plan(face, direction, length, exhausted | (directions >= budget), solved, size, left)


def held_entries(prox: Any, x: Tree, gradient: Tree, curvature: Array, sizes: Tree) -> Tree:
    """Those that the prox holds whatever the others do, or None if it has no such entries."""
    if prox is None or prox.is_oblique or not prox.is_built_in:
        return None
    face = face_by_curvature(prox, x, gradient, curvature, sizes, tree.zeros_like(x))
    return jax.tree.map(lambda entry: entry == 0, face.project(tree.scattered(x, 0)))


def is_holding(it: Iteration, site: Site) -> Array | bool:
    """Until the free entries are solved for, the gradient cannot say which others to let go."""
    return site.held is not None and it.released == 0


def released(it: Iteration, site: Site, plan: Plan) -> Iteration:
    """Once a `plan` on the free entries is over, the next one is on all of them."""
    now = is_holding(it, site) & plan.over
    return it._replace(
        released=jnp.where(now, it.products, it.released),
        held_size=jnp.where(now, plan.size, it.held_size),
    )


def _face(it: Iteration, site: Site, gradient: Tree) -> Face:
    if site.prox is not None and not site.prox.is_built_in:
        # Its slope is a difference of points, which a step that is too short rounds away.
        return face_at(site.prox, site.point, gradient, tree.squares(it.scale), site.sizes)
    push = None
    if site.held is not None:
        holds = is_holding(it, site)
        push = jax.tree.map(lambda held, g: jnp.where(held & holds, 0, -g), site.held, gradient)
    return face_by_curvature(site.prox, site.point, gradient, site.curvature, site.sizes, push)


def _slope_noise(tolerance: Tolerance) -> Array:
    """A smaller slope, in scaled variables, may be rounding."""
    return max(_SLOPE_ROUNDINGS * tolerance.epsilon, _LEAST_SLOPE) * jnp.sqrt(tolerance.value)


def _against(slope: Array, size: Array, scatter: Array) -> Array:
    """Not by the sizes exactly, since the point itself may lie along a flat direction."""
    return jnp.where(slope == 0, 1, -jnp.sign(slope)) * (size * (1 + scatter / 3)).astype(
        slope.dtype
    )


def absorb(
    it: Iteration, metric: Metric, site: Site, face: Face, p: Tree, product: Tree
) -> tuple[Iteration, Metric]:
    """Take in the `product` of the Hessian with the direction p."""
    prox_product = face.prox_hessian(p)
    total_product = tree.add(product, prox_product) if face.has_edges else product
    opening = it.products == 0
    opened = _with_scale(it, site, face, total_product)
    explored, pair, usable = _explored(it, site, face, p, product, prox_product)
    new = control.select(opening, opened, explored)
    usable &= ~opening
    s, y = control.select(usable, pair, tree.zeros_like(pair))
    metric = metrics.with_pair(metric, s, y, usable)
    # A scale far below the test's own has frozen its variable. NaN changes nothing.
    scale = jax.tree.map(jnp.fmax, metric.scaling.scale, tree.scale(_LEAST_SCALE, new.scale))
    metric = metric._replace(scaling=metric.scaling._replace(scale=scale))
    return new._replace(products=it.products + 1), metric


def _with_scale(it: Iteration, site: Site, face: Face, product: Tree) -> Iteration:
    """The first product gives a diagonal that owes nothing to the method, and the dtype's floor."""
    responses, slopes = tree.magnitudes((product, face.slope))
    changes = tree.add(responses, face.slope_sizes(site.gradient))
    terms = tree.times(site.sizes, changes)
    if face.has_edges:  # An entry that is held needs a scale too, but neither moves nor rounds.
        responses = where_free(face.project_slope(product), responses)
    rise = tree.dot(site.sizes, tree.add(responses, slopes))
    rise = jnp.where(rise > 0, rise, jnp.maximum(site.tolerance.value, 1e-30))
    least = _LEAST_TERM / tree.size(terms) * rise

    def scale(term: Array, change: Array) -> Array:
        # A variable may be near 0 by chance, and must not be overlooked for that.
        return tree.divide(jnp.sqrt(jnp.maximum(term, least.astype(term.dtype))), change)

    own = tree.magnitudes(site.point)
    rounded = tree.dot(tree.over(own, site.sizes), tree.times(own, responses))
    floor = site.tolerance.epsilon**2 * rounded
    return it._replace(scale=jax.tree.map(scale, terms, changes), rise=rise, floor=floor)


def _explored(
    it: Iteration, site: Site, face: Face, p: Tree, product: Tree, prox_product: Tree
) -> tuple[Iteration, tuple[Tree, Tree], Array]:
    """Move to the least point along p. The shift bounds that along a redundant column."""
    epsilon, value, _ = site.tolerance
    scaled = tree.over(p, it.scale)
    product = tree.add_scaled(product, (_SHIFT * epsilon) ** 2, tree.over(scaled, it.scale))
    smooth = tree.dot(p, product)
    pair = tree.scale(jax.lax.rsqrt(smooth), (p, product))
    if face.has_edges:
        product = tree.add(product, prox_product)
    curvature, descent = tree.dot(p, product), -tree.dot(face.free_slope, p)
    # Along a redundant column both the curvature and the slope are rounding.
    unit = epsilon * tree.length(scaled)
    redundant = (curvature <= _REDUNDANT * (_SHIFT * unit) ** 2) & (
        jnp.abs(descent) <= unit * jnp.sqrt(value)
    )
    descent = jnp.where(redundant, 0, descent)
    # With no least point, go as far as would double the value at the diagonal's curvature.
    far = jnp.sign(descent) * tree.divide(jnp.sqrt(value), tree.length(scaled))
    share = jnp.where(curvature > 0, descent / curvature, far)
    gain = jnp.where(jnp.isfinite(curvature), share * descent / 2, jnp.inf)
    curved = (curvature > 0) & (gain < jnp.inf) & ~redundant
    new = it._replace(
        needed=jnp.where(2 * gain > it.gain, 2 * it.products, it.needed),
        ended=~curved,
        gradient_change=tree.add_scaled(it.gradient_change, jnp.where(curved, share, 0), product),
        step=tree.add_scaled(it.step, share, p),
        gain=it.gain + gain,
    )
    return new, pair, curved & (smooth > 0)
