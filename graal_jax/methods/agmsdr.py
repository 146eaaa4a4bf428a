"""The accelerated method with small-dimensional relaxation, as Vankov et al. (2024) use it."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared import safe_steps
from graal_jax.methods.shared.adaptation import directional_curvature, is_finite
from graal_jax.methods.shared.contract import as_transformation
from graal_jax.methods.shared.curvature import Evaluation, blank_evaluation, bregman_curvature
from graal_jax.methods.shared.smoothness import Smoothness, as_smoothness, plain


@stored_as("agmsdr_search")
class Search(NamedTuple):
    """A bisection for the least value on the segment x + b (v - x)."""

    trials: Array  # points evaluated so far
    lower: Array  # f falls at this b
    upper: Array  # and does not at this one, unless it is 1
    bracketed: Array  # whether a point where f does not fall has been evaluated


@stored_as("agmsdr")
class AgmsdrState(NamedTuple):
    """The state once x_k has been evaluated."""

    count: Array  # type: ignore[assignment]  # k, or -1 before the start
    searching: Array  # whether the next point is on the segment; otherwise it is x_{k+1}
    average: Tree  # x_k, the output
    iterate: Tree  # v_k, which takes the long steps
    base: Evaluation  # y_k, or the best candidate for it so far
    search: Search
    stepsize: Array  # t_k
    weight_sum: Array  # A_k
    warming: Array  # whether the first of two stages is still running
    warm_stepsize_sum: Array  # over the steps of that stage

    def output(self) -> Tree:
        return self.average


def agmsdr(
    smoothness: Smoothness | ArrayLike,
    *,
    rule: Literal["vankov_optimal", "vankov_simplified", "vankov_clipped"] = "vankov_simplified",
    search_steps: int = 10,
    radius: ArrayLike | None = None,
    lower_bound: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AGMsDR: each gradient step starts from the lowest point on a segment, found by bisection.

    An iteration costs `search_steps` + 1 evaluations; one more if the search never turns back from
    the far end, and only one in all if f rises from the near end. It needs `value=`.

    Proven for convex, (L0, L1)-smooth f and an exact search: the value at `gj.eval_params` never
    rises, and the gap is O(L0 R^2 / k^2) once the gradient is below L0 / L1, where R = |x_0 - x*|.
    The recurrence follows a third-party implementation; the bound is reconstructed.

    Args:
      smoothness: `gj.Smoothness(l0, l1)`, or the number L.
      rule: the stepsize of the gradient step, as in `generalized_gd`.
      search_steps: the number of bisections.
      radius: an upper bound on R. Giving it selects the two-stage form: gradient descent until
        the gap is surely at most L0 / (5 L1^2), then AGMsDR with the stepsize 1 / (2 L0).
      lower_bound: with `radius`, a lower bound on f*, which lets the second stage start sooner.

    Reference:
      Vankov et al., "Optimizing (L0, L1)-smooth functions by gradient methods", arXiv:2410.10800.
    """
    ell = as_smoothness(smoothness)
    safe_steps.require_rule(rule, safe_steps.VANKOV_RULES, ell)
    bisections = checks.require_count("search_steps", search_steps)
    checks.require_finite("lower_bound", lower_bound)
    if radius is not None:
        checks.require_positive("radius", radius)
    elif lower_bound is not None:
        raise ValueError("`lower_bound` is for the two-stage form. Pass `radius` too.")
    radius, lower_bound = plain(radius), plain(lower_bound)

    def init(x0: Tree) -> AgmsdrState:
        zero = tree.scalar(0, x0)
        return AgmsdrState(
            count=jnp.int32(-1),
            searching=jnp.asarray(False),
            average=x0,
            iterate=x0,
            base=blank_evaluation(x0),
            search=_new_search(zero),
            stepsize=zero,
            weight_sum=zero,
            warming=jnp.asarray(radius is not None),
            warm_stepsize_sum=zero,
        )

    def with_stepsize(state: AgmsdrState) -> AgmsdrState:
        grad_norm = tree.norm(state.base.gradient)
        t = safe_steps.safe_stepsize(rule, ell, grad_norm)
        if radius is None:
            return state._replace(stepsize=t)
        l0, l1 = tree.scalar(ell.l0, t), tree.scalar(ell.l1, t)
        total = state.warm_stepsize_sum + jnp.where(state.warming, t, 0)
        gap = safe_steps.gap_bound(state.base.loss, grad_norm, total, radius, lower_bound)
        warming = state.warming & (5 * l1**2 * gap > l0)
        stepsize = jnp.where(warming, t, 0.5 / l0)
        return state._replace(stepsize=stepsize, warming=warming, warm_stepsize_sum=total)

    def advance(state: AgmsdrState, new: Evaluation, epsilon: float) -> tuple[Tree, AgmsdrState]:
        narrowed, finished = _narrow(state, new, bisections), _finish_iteration(state, new, epsilon)
        state = with_stepsize(control.select(state.searching, narrowed, finished))
        on_segment = tree.mix(_trial(state.search, bisections), state.iterate, state.average)
        landing = tree.add_scaled(state.base.point, -state.stepsize, state.base.gradient)
        return control.select(state.searching, on_segment, landing), state

    return as_transformation("agmsdr", init, advance, needs_value=True)


def _new_search(like: Array) -> Search:
    return Search(jnp.int32(0), jnp.zeros_like(like), jnp.ones_like(like), jnp.asarray(False))


def _trial(search: Search, bisections: int) -> Array:
    return jnp.where(search.trials < bisections, (search.lower + search.upper) / 2, search.upper)


def _narrow(state: AgmsdrState, new: Evaluation, bisections: int) -> AgmsdrState:
    """One bisection. The search ends at the upper end, where the proof needs the slope's sign."""
    search, finite = state.search, is_finite(new)
    b = _trial(search, bisections)
    falls = finite & (tree.dot(new.gradient, tree.sub(state.iterate, state.average)) < 0)
    keep = finite & ~(falls & search.bracketed)
    search = Search(
        trials=search.trials + 1,
        lower=jnp.where(falls, b, search.lower),
        upper=jnp.where(falls, search.upper, b),
        bracketed=search.bracketed | finite & ~falls,
    )
    searching = search.trials < jnp.where(search.bracketed, bisections, bisections + 1)
    base = control.select(keep, new, state.base)
    return state._replace(searching=searching, base=base, search=search)


def _finish_iteration(state: AgmsdrState, x: Evaluation, epsilon: float) -> AgmsdrState:
    """Weigh the step from y_k to x_{k+1} by the decrease that it made, and move v."""
    y, t = state.base, state.stepsize
    # 1 / M = 2 (f(y) - f(x)) / |g(y)|^2, in a form that survives the rounding of the values.
    curvature = directional_curvature(x, y, bregman_curvature(x, y, epsilon))
    inverse = t * jnp.maximum(2 - t * curvature, 0)
    a = (inverse + tree.sqrt(inverse) * tree.sqrt(inverse + 4 * state.weight_sum)) / 2
    plain_step = state.warming | (state.count < 0)
    v = control.select(plain_step, x.point, tree.add_scaled(state.iterate, -a, y.gradient))
    return state._replace(
        count=optax.safe_increment(state.count),
        searching=tree.dot(x.gradient, tree.sub(v, x.point)) < 0,
        average=x.point,
        iterate=v,
        base=x,
        search=_new_search(t),
        weight_sum=jnp.where(plain_step, 0, state.weight_sum + a),
    )
