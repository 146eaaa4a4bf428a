"""Brings a member of a wide lasso path near its solution, on a few of its variables.

The *working set* holds the variables that are not 0, and those that are nearest to leaving it. The
fast steps run on these alone, with an objective that reads only their columns. This only finds a
start: the member is then solved and judged on all variables, so nothing here can make it wrong.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import control, tree
from graal_jax.base.tree import Tree
from graal_jax.continuation.columns import Products
from graal_jax.diff.modes import value_and_forward_grad
from graal_jax.methods.lbfgs import steps
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.prox import Prox
from graal_jax.prox.penalties import Entrywise, entrywise
from graal_jax.solver.objective import Gradient, Objective
from graal_jax.solver.setup import Setup

_FEWEST_VARIABLES = 512  # with fewer, the solver's own work outweighs the products
_SPARE, _LEAST_SPARE = 0.25, 6  # places, beyond the one for each row that a lasso can need
_LEAST_SAVING = 4
_MOST_ROUNDS = 10
_PATIENCE = 10
_MARGIN = 0.8  # of `tol`, so that another order of summing does not undo it
_ROUNDINGS = 8


class Estimate(NamedTuple):
    point: Tree
    gradient: Tree  # in all variables, at the point or near it
    metric: Metric
    evals: Array


class _Problem(NamedTuple):
    """An objective and its penalty, on the parameters as one vector."""

    products: Products
    penalty: Entrywise
    width: int
    gradient: Gradient


class _Rounds(NamedTuple):
    estimate: Estimate
    done: Array
    wants_another: Array


class _Descent(NamedTuple):
    point: Array
    state: steps.LbfgsState
    evals: Array


def applies(objective: Objective, x0: Tree) -> bool:
    return _problem(objective, x0) is not None


def _problem(objective: Objective, x0: Tree) -> _Problem | None:
    leaves = jax.tree.leaves(x0)
    if objective.prox is None or len(leaves) > 1 or leaves[0].dtype not in ("float32", "float64"):
        return None
    size, on_a_mesh = leaves[0].size, not jax.sharding.get_abstract_mesh().empty
    if on_a_mesh or jax.export.is_symbolic_dim(size) or size < _FEWEST_VARIABLES:
        return None
    if (penalty := entrywise(objective.prox, x0)) is None:
        return None
    products = Products(lambda vector: _outputs(objective, _shaped(vector, x0)), _flat(x0))
    if not products.shapes or any(jax.export.is_symbolic_dim(rows) for rows, _ in products.shapes):
        return None
    rows, columns = max(products.shapes, key=lambda shape: shape[0] * shape[1])
    outputs = max(size // max(columns, 1), 1)  # one for each class, say
    width = min(outputs * (rows + int(_SPARE * rows) + _LEAST_SPARE), columns // _LEAST_SAVING)
    problem = _Problem(products, penalty, width, objective.gradient)
    return problem if rows <= columns and width else None


def _outputs(objective: Objective, params: Tree) -> Any:
    """The value, and the gradient as a vector if it is returned."""
    if objective.gradient == "returned":
        (value, _), gradient = objective.written(params)
        return value, _flat(gradient)
    return (objective.smooth if objective.gradient == "reverse" else objective.written)(params)[0]


def narrowed(setup: Setup, start: Estimate, budget: Array) -> Estimate:
    """Solve on working sets, until no variable outside the latest would leave 0.

    It spends at most half of `budget`, and nothing if the variables in use do not fit in a set.
    """
    problem = _problem(setup.objective, start.point)
    assert problem is not None
    limit = jax.lax.div(budget, jnp.int32(2))

    def has_room(estimate: Estimate) -> Array:
        fits = jnp.sum(_flat(estimate.point) != 0) < problem.width
        return fits & (estimate.evals + 1 < limit)

    def one_round(loop: _Rounds) -> _Rounds:
        chosen = _chosen(problem, loop.estimate)
        estimate = _solved_on(chosen, problem, loop.estimate, setup.tol, limit - 1)
        gradient = setup.objective.sample(estimate.point).gradient
        wants_in = (_violation(problem, gradient) > 1).at[chosen].set(False)
        estimate = estimate._replace(gradient=gradient, evals=estimate.evals + 1)
        return _Rounds(estimate, loop.done + 1, jnp.any(wants_in) & has_room(estimate))

    def goes_on(loop: _Rounds) -> Array:
        return loop.wants_another & (loop.done < _MOST_ROUNDS)

    first = _Rounds(start, done=jnp.int32(0), wants_another=has_room(start))
    return control.while_loop(goes_on, one_round, first).estimate


def _violation(problem: _Problem, gradient: Tree) -> Array:
    """A variable leaves 0 if this is above 1."""
    return problem.penalty.violation(_flat(gradient))


def _chosen(problem: _Problem, estimate: Estimate) -> Array:
    score = jnp.where(_flat(estimate.point) != 0, jnp.inf, _violation(problem, estimate.gradient))
    return jax.lax.top_k(score.astype(jnp.float32), problem.width)[1]


def _solved_on(
    chosen: Array, problem: _Problem, estimate: Estimate, tol: ArrayLike | None, limit: Array
) -> Estimate:
    whole = _flat(estimate.point)
    used = jnp.zeros(whole.shape, bool).at[chosen].set(True, unique_indices=True)
    blocks = problem.products.blocks(used, problem.width)

    def spread(part: Array) -> Array:
        zeros = jnp.zeros((*part.shape[:-1], whole.size), part.dtype)
        return zeros.at[..., chosen].set(part, mode="promise_in_bounds", unique_indices=True)

    def picked(vectors: Tree) -> Array:
        return _flat(vectors, like=estimate.point)[..., chosen]

    def outputs(part: Array) -> Any:
        return problem.products.value(spread(part), blocks)

    def evaluate(part: Array) -> tuple[Array, Array]:
        if problem.gradient == "reverse":
            return jax.value_and_grad(outputs)(part)
        if problem.gradient == "forward":
            (value, _), gradient = value_and_forward_grad(lambda x: (outputs(x), None), part)
            return value, gradient
        value, gradient = outputs(part)
        return value, gradient[chosen]

    state, evals = _descended(
        evaluate,
        problem.penalty.on(chosen),
        whole[chosen],
        _mapped(picked, estimate.metric),
        tol,
        limit - estimate.evals,
    )
    return estimate._replace(
        point=_shaped(spread(state.best.point), estimate.point),
        metric=_mapped(lambda part: _shaped(spread(part), estimate.point), state.metric),
        evals=estimate.evals + evals,
    )


def _descended(
    evaluate: Callable[[Array], tuple[Array, Array]],
    prox: Prox,
    start: Array,
    known: Metric,
    tol: ArrayLike | None,
    limit: Array,
) -> tuple[steps.LbfgsState, Array]:
    """The fast steps alone, with no test: they stop at `tol`, or at the rounding of the slope."""
    state = steps.warm_started(steps.init(start, None, len(known.coupling), False), known)

    def step(loop: _Descent) -> _Descent:
        point, state, evals = loop
        value, gradient = evaluate(point)
        new = Evaluation(point, gradient, tree.scalar(value, point))
        epsilon = tree.epsilon((value, point))
        point, state = steps.advance(state, new, prox, epsilon, trusted=True, given=False)
        return _Descent(point, state, evals + 1)

    def goes_on(loop: _Descent) -> Array:
        best, evals = loop.state.best, loop.evals
        floor = _ROUNDINGS * tree.epsilon(start) * best.grad_norm
        enough = floor if tol is None else _MARGIN * tree.scalar(tol, start)
        gains = (best.progress.least_norm > enough) & (best.progress.idle < _PATIENCE)
        return (evals < limit) & gains & (best.started | (evals == 0))

    last = control.while_loop(goes_on, step, _Descent(start, state, jnp.int32(0)))
    return last.state, last.evals


def _mapped(function: Callable[[Tree], Tree], known: Metric) -> Metric:
    scaling = known.scaling._replace(scale=function(known.scaling.scale))
    return known._replace(
        scaling=scaling, steps=function(known.steps), changes=function(known.changes)
    )


def _flat(vectors: Tree, like: Tree = None) -> Array:
    """The one leaf as a vector, or as rows of vectors if it has more axes than that of `like`."""
    (leaf,), (model,) = jax.tree.leaves(vectors), jax.tree.leaves(vectors if like is None else like)
    return leaf.reshape(*leaf.shape[: leaf.ndim - model.ndim], model.size)


def _shaped(vectors: Array, like: Tree) -> Tree:
    return jax.tree.map(lambda leaf: vectors.reshape(vectors.shape[:-1] + leaf.shape), like)
