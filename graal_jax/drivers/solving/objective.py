"""The user's objective: checked, traced once, and evaluated with its gradient."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.drivers.solving.inputs import Task
from graal_jax.drivers.staging.closures import hoist
from graal_jax.numerics import tree
from graal_jax.numerics.tree import Tree
from graal_jax.prox import Prox


class Sample(NamedTuple):
    """One evaluation of the objective."""

    params: Tree
    smooth_value: Array  # fun alone
    penalty: Array  # the prox's share of the value
    gradient: Tree
    aux: Any

    @property
    def value(self) -> Array:
        return self.smooth_value.astype(self.penalty.dtype) + self.penalty


class Objective(NamedTuple):
    smooth: Callable[[Tree], tuple[Array, Any]]  # params -> (value, aux)
    prox: Prox | None

    def sample(self, params: Tree) -> Sample:
        (value, aux), gradient = jax.value_and_grad(self.smooth, has_aux=True)(params)
        penalty = 0 if self.prox is None else self.prox.penalty(tree.widen(params))
        penalty = tree.scalar(penalty, (params, value))
        # JAX's gradient of a real function of complex numbers is the conjugate of the ascent.
        return Sample(params, value, penalty, jax.tree.map(jnp.conj, gradient), aux)


def traced(task: Task, example: Tree) -> tuple[Callable[[Tree], tuple[Array, Any]], int]:
    """`params -> (value, aux)`, and how many numbers it reads besides the parameters."""

    def smooth(params: Tree) -> tuple[Array, Any]:
        return _checked_output(task.fun(params, *task.args), task.has_aux)

    pure, closed = hoist(smooth, example)
    return lambda params: pure(closed, params), sum(map(jnp.size, closed))


def check_signature(fun: Callable[..., Any], args: tuple[Any, ...]) -> None:
    try:
        signature = inspect.signature(fun, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None, *args)
    except TypeError as error:
        raise TypeError(
            f"`fun` is called as `fun(params, *args)`, but with {len(args)} item(s) in `args` that "
            f"does not fit its signature {signature}: {error}. Pass `args` as a tuple with one "
            "item for each argument after the first, as in `args=(X, y)`."
        ) from None


def _checked_output(output: Any, has_aux: bool) -> tuple[Array, Any]:
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError("With `has_aux=True`, `fun` must return a pair `(value, aux)`.")
    value, aux = output if has_aux else (output, None)
    if value is None or isinstance(value, tuple | list | dict):
        raise TypeError(
            f"`fun` must return a scalar, but it returned a {type(value).__name__}. "
            "If it returns `(value, aux)`, pass `has_aux=True`."
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"`fun` must return a scalar, but it returned shape {value.shape}. "
            "Reduce it with `jnp.sum` or `jnp.mean`."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"`fun` must return a real floating-point scalar, but it returned {value.dtype}. "
            "Take `jnp.abs` or `jnp.real` of a complex value."
        )
    return value.reshape(()), aux
