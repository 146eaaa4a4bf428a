"""Gives an answer the derivatives of the point at which its method stops.

A method alone stops at a minimiser. In a chain it stops where the gradient that reaches it is 0, so
that gradient is differentiated, and a frozen leaf follows the start.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.base import tree
from graal_jax.base.closures import frozen
from graal_jax.base.tree import Tree
from graal_jax.diff import implicit
from graal_jax.diff.implicit import Links, Solution
from graal_jax.methods.shared.states import is_method_state, method_states
from graal_jax.solver import optimiser
from graal_jax.solver.setup import Setup
from graal_jax.solver.state import SolverState
from graal_jax.solver.termination import Termination

_ROUNDINGS = 8


def differentiable(setup: Setup, answer: Solution, solved: Array, *, strict: bool) -> Solution:
    """`answer` with its derivatives. Unless `solved`, they are NaN if `strict`, and else 0."""
    objective, links = setup.objective, _first_links(setup)
    held = _holding_frozen_entries(links, setup.x0, answer.params)
    solution = implicit.differentiable(
        lambda params: objective.smooth(held(params)),
        objective.prox,
        links,
        answer,
        solved,
        strict=strict,
        hides_aux=objective.gradient != "reverse",
    )
    return solution._replace(params=held(solution.params))


def gradient_as_seen(setup: Setup, x: Tree) -> Tree:
    """The gradient at x, as it reaches our method."""
    gradient, links = setup.objective.sample(x).gradient, _first_links(setup)
    return gradient if links is None else links(gradient, x)


def _first_links(setup: Setup) -> Links | None:
    """The links of a chain in their first state, or None if they leave the gradient alone."""
    if is_method_state(jax.eval_shape(setup.method.init, setup.x0)):
        return None
    state = setup.method.init(setup.x0)
    return optimiser.links_in_front(setup.method, setup.objective, state, setup.x0)


def _holding_frozen_entries(links: Links | None, x0: Tree, answer: Tree) -> Callable[[Tree], Tree]:
    """Takes from x0 each entry that has not moved, and whose gradient the links hold back."""
    if links is None:
        return lambda params: params
    x0, ones = tree.cast_like(x0, answer), jax.tree.map(jnp.ones_like, answer)
    passed = frozen(links, ones, tree.zeros_like(answer))
    is_frozen = jax.tree.map(lambda g, x, start: (g == 0) & (x == start), passed, answer, x0)
    return lambda params: jax.tree.map(jnp.where, is_frozen, x0, params)


def is_differentiable(setup: Setup, now: SolverState, verdict: Termination) -> Array:
    """A `tol` may be out of the dtype's reach. With none, only the check can vouch for a stall."""
    solved = verdict.converged if setup.tol is None else verdict.has_solution
    return solved & _links_are_unchanged(setup, now)


def _links_are_unchanged(setup: Setup, now: SolverState) -> Array | bool:
    """Derivatives read the links in their first state, so a schedule or a momentum voids them."""
    state, x = now.stepper.state, now.best_point.params
    if is_method_state(state) or not method_states(state):
        return True

    def responses(state: optax.OptState) -> Tree:
        passed = optimiser.gradient_transform(setup.method, setup.objective, state, x)
        zeros, ones = tree.zeros_like(x), jax.tree.map(jnp.ones_like, x)
        return tree.widen((passed(zeros, x), passed(ones, zeros)))

    def is_close(first: Array, last: Array) -> Array:
        return jnp.allclose(last, first, rtol=_ROUNDINGS * setup.epsilon, atol=0)

    def agree() -> Array:
        first, last = responses(setup.method.init(setup.x0)), responses(state)
        return jnp.array(jax.tree.leaves(jax.tree.map(is_close, first, last))).all()

    return frozen(agree)
