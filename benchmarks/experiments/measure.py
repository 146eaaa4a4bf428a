"""Loops that follow a method at its answer, without the drivers' stopping rules."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

import graal_jax as gj
from graal_jax.problems import Problem

Method: TypeAlias = optax.GradientTransformationExtraArgs


def step(method: Method, problem: Problem, params: Any, state: Any) -> tuple[Any, Any]:
    """Spend one evaluation."""
    value, gradient = jax.value_and_grad(problem)(params)
    updates, state = method.update(gradient, state, params, value=value)
    return optax.apply_updates(params, updates), state


def counter(build: Callable[..., Method], budget: int) -> Callable[..., float]:
    """`count(problem, goal, *settings)`: the evaluations that `build(*settings)` needs.

    They run until the objective at its answer is at most `goal`; inf means that `budget` ran out.
    """

    @jax.jit
    def count(problem: Problem, goal: float, *settings: Any) -> jax.Array:
        method = build(*settings)

        def unfinished(loop: tuple[Any, Any, Any]) -> jax.Array:
            spent, params, state = loop
            return (spent <= budget) & ~(problem(gj.eval_params(state, params)) <= goal)

        def advance(loop: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            return loop[0] + 1, *step(method, problem, *loop[1:])

        start = 0, problem.x0, method.init(problem.x0)
        spent = jax.lax.while_loop(unfinished, advance, start)[0]
        return jnp.where(spent <= budget, spent, jnp.inf)

    return lambda *arguments: float(count(*arguments))


def answers(method: Method, problem: Problem, *, every: int, times: int) -> np.ndarray:
    """The method's answer after `every`, 2 `every`, ... evaluations."""

    @jax.jit
    def follow(problem: Problem) -> jax.Array:
        def stretch(loop: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], jax.Array]:
            params, state = jax.lax.fori_loop(
                0, every, lambda _, at: step(method, problem, *at), loop
            )
            return (params, state), gj.eval_params(state, params)

        return jax.lax.scan(stretch, (problem.x0, method.init(problem.x0)), length=times)[1]

    return np.asarray(follow(problem))


def distance(problem: Problem) -> float:
    return float(np.linalg.norm(problem.x0 - problem.solution))


def first_gap(problem: Problem) -> float:
    return float(problem(problem.x0) - problem.optimal_value)


def slope(x: Any, y: Any) -> float:
    """The exponent p of the least-squares fit y = c x^p, over the finite y."""
    finite = np.isfinite(y)
    return float(np.polyfit(np.log(np.asarray(x)[finite]), np.log(np.asarray(y)[finite]), 1)[0])
