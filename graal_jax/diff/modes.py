"""Objectives whose gradient does not come from reverse mode, made to look like those whose does."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from graal_jax.base import tree
from graal_jax.base.closures import sparse_jvp
from graal_jax.base.tree import Tree
from graal_jax.diff import jacobians

Output = tuple[Array, Any]  # the value and aux
Pure = Callable[[list[Any], Tree], Output]  # of the closed-over values and the parameters
PureWithGradient = Callable[[list[Any], Tree], tuple[Output, Tree]]

# Each mend goes with a phrase of JAX's error.
_MENDS = {
    "Reverse-mode differentiation does not work": (
        "Reverse mode cannot differentiate a loop in `fun` whose length is not fixed. Pass "
        '`gradient="forward"`, or return the gradient yourself with `gradient="returned"`.'
    ),
    "do not support JVP": (
        "JAX cannot differentiate a callback in `fun`. Return the gradient with the value, and "
        'pass `gradient="returned"`.'
    ),
    "to a custom_vjp function": (
        '`gradient="forward"` cannot differentiate a `custom_vjp` function in `fun`. Use '
        '`gradient="reverse"`, or give that function a `custom_jvp` in its place.'
    ),
}


@contextlib.contextmanager
def naming_the_mode() -> Iterator[None]:
    """If the gradient cannot be had in this mode, the error says which would do."""
    try:
        yield
    except (ValueError, TypeError) as error:
        for phrase, mend in _MENDS.items():
            if phrase in str(error):
                raise type(error)(f"{mend} JAX said: {error}") from error
        raise


def in_forward_mode(pure: Pure) -> Pure:
    def both(closed: list[Any], params: Tree) -> tuple[Output, Tree]:
        return jacobians.value_and_forward_grad(lambda x: pure(closed, x), params)

    return _with_rule(pure, both)


def with_returned_gradient(both: PureWithGradient) -> Pure:
    return _with_rule(lambda closed, params: both(closed, params)[0], both)


def _with_rule(pure: Pure, both: PureWithGradient) -> Pure:
    """`pure`, of which `jax.value_and_grad` is one call of `both`.

    So that it needs no other derivative, it takes `aux` for a constant. The outputs of that call,
    `aux` among them, have their true derivatives.
    """
    evaluate = jacobians.reversible(lambda inputs: both(*inputs), _no_second_derivative)
    smooth = jax.custom_jvp(lambda closed, params: pure(closed, params))

    def rule(primals: tuple[Any, Tree], tangents: tuple[Any, Tree]) -> tuple[Output, Output]:
        (value, aux), gradient = evaluate(primals)
        slopes, steps = jax.tree.leaves(gradient), jacobians.moving(tangents[1])
        change = tree.total([jnp.real(slopes[i] * step) for i, step in steps.items()])
        if jacobians.moving(tangents[0]):
            closed, params = primals
            change += sparse_jvp(lambda c: evaluate((c, params))[0][0], closed, tangents[0])
        still = jax.tree.map(lambda leaf: zero_from_primal(leaf, True), aux)
        return (value, aux), (change.astype(value.dtype), still)

    smooth.defjvp(rule, symbolic_zeros=True)
    return smooth


def _no_second_derivative(error: Exception) -> Exception:
    return ValueError(
        "The derivative of a solution needs those of the objective's gradient, in the parameters "
        "and in what you differentiate by, and JAX cannot differentiate `fun` to get them. Give "
        "the part that it cannot, such as a callback, a `jax.custom_jvp`; or, if you need no "
        "derivative of the solve, pass its inputs through `jax.lax.stop_gradient`. "
        f"JAX said: {error}"
    )
