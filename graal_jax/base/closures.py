"""Makes the values that a function closes over explicit, as custom JAX rules need."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from graal_jax.base.checks import is_concrete
from graal_jax.base.jaxprs import without_constants


def hoist(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], list[Array]]:
    """Trace `function` once. Return `(pure, closed)`, with `pure(closed, *xs) == function(*xs)`.

    `jax.closure_convert` hoists only what may be differentiated; batching needs integers too.
    """
    # The inner jit makes the program one equation, so that replaying it costs nothing.
    traced, shapes = jax.make_jaxpr(jax.jit(lambda *xs: function(*xs)), return_shape=True)(
        *examples
    )
    jaxpr, structure = without_constants(traced), jax.tree.structure(shapes)

    def pure(closed: list[Array], *xs: Any) -> Any:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, closed, *jax.tree.leaves(xs))
        )

    return pure, list(traced.consts)


def frozen(function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(*inputs)`, with no derivative of it even traced."""
    pure, closed = hoist(function, *inputs)
    closed, inputs = jax.lax.stop_gradient((closed, inputs))
    return pure(closed, *inputs)


def gate(is_open: Any, values: Any) -> Any:
    """`values`, with derivatives passing only where `is_open`. It also stops NaN cotangents."""

    def gate_leaf(leaf: Any) -> Any:
        if is_concrete(leaf) or not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return jnp.where(is_open, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(gate_leaf, values)


@jax.custom_jvp
def voided(is_void: Array, values: Any) -> Any:
    """`values`, whose derivatives are NaN where `is_void`."""
    return values


def _voided_jvp(primals: tuple[Array, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    return primals[1], void_tangents(primals[0], tangents[1])


def void_tangents(is_void: Array, tangents: Any, factor: float = jnp.nan) -> Any:
    """`tangents`, times `factor` where `is_void`."""

    def void(tangent: Any) -> Any:
        if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0:
            return tangent
        return tangent * jnp.where(is_void, factor, 1).astype(tangent.dtype)

    return jax.tree.map(void, tangents)


voided.defjvp(_voided_jvp, symbolic_zeros=True)


def with_jvp(function: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """A `custom_jvp` with symbolic zeros, whose `rule(itself, primals, tangents)` may call it.

    A rule that named its own function would be a reference cycle, and keep the user's trace until
    the next garbage collection. While a trace lives, JAX reads its 32-bit copy of a NumPy array in
    place of the array, and misses any change to that.
    """
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda *both: rule(with_jvp(function, rule), *both), symbolic_zeros=True)
    return wrapped


def sparse_jvp(function: Callable[[Any], Any], primals: Any, tangents: Any) -> Any:
    """The tangent of `function`, with no work spent on inputs whose tangent is a symbolic zero."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def of_moving(moved: dict[int, Any]) -> Any:
        return function(
            jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))[1]
