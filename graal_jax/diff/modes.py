"""Objectives whose gradient does not come from reverse mode, made to look like those whose does.

Where reverse mode fails, as it does on a `while_loop`, Jacobians are formed in forward mode.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from graal_jax.base import meshes, tree
from graal_jax.base.closures import sparse_jvp
from graal_jax.base.tree import Tree

Output = tuple[Array, Tree]  # the value and aux
Pure = Callable[[list[Array], Tree], Output]  # of the closed-over values and the parameters
PureWithGradient = Callable[[list[Array], Tree], tuple[Output, Tree]]

# Each hint goes with a phrase of JAX's error.
_HINTS = {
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

_WIDTH = 256  # directions at a time, which bounds the memory

Function = Callable[[Tree], Tree]
Leaves = dict[int, Array]  # some leaves of a tree, by position


@contextlib.contextmanager
def naming_the_mode() -> Iterator[None]:
    """If the gradient cannot be had in this mode, the error says which would do."""
    try:
        yield
    except (ValueError, TypeError) as error:
        for phrase, hint in _HINTS.items():
            if phrase in str(error):
                raise type(error)(f"{hint} JAX said: {error}") from error
        raise


def in_forward_mode(pure: Pure) -> Pure:
    def both(closed: list[Array], params: Tree) -> tuple[Output, Tree]:
        return value_and_forward_grad(lambda x: pure(closed, x), params)

    return _with_rule(pure, both)


def with_returned_gradient(both: PureWithGradient) -> Pure:
    return _with_rule(lambda closed, params: both(closed, params)[0], both)


def _with_rule(pure: Pure, both: PureWithGradient) -> Pure:
    """`pure`, with a rule that makes `jax.value_and_grad` of it one call of `both`.

    The rule treats `aux` as a constant, so that it needs no other derivative. The outputs of that
    call, `aux` among them, have their true derivatives.
    """
    evaluate = _reversible(lambda inputs: both(*inputs), _no_second_derivative)
    smooth = jax.custom_jvp(lambda closed, params: pure(closed, params))

    def rule(primals: tuple[Any, Tree], tangents: tuple[Any, Tree]) -> tuple[Output, Output]:
        (value, aux), gradient = evaluate(primals)
        slopes, steps = jax.tree.leaves(gradient), _moving(tangents[1])
        change = tree.total([jnp.real(slopes[i] * step) for i, step in steps.items()])
        if _moving(tangents[0]):
            closed, params = primals
            change += sparse_jvp(lambda c: evaluate((c, params))[0][0], closed, tangents[0])
        no_change = jax.tree.map(lambda leaf: zero_from_primal(leaf, True), aux)
        return (value, aux), (change.astype(value.dtype), no_change)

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


def value_and_forward_grad(function: Function, point: Tree) -> tuple[tuple[Array, Tree], Tree]:
    """`jax.value_and_grad(function, has_aux=True)(point)`, in forward mode."""
    value, slopes, aux = _jacobian(function, point)
    gradient = jax.grad(lambda x: _along(slopes, _coordinates(x)[0]))(point)
    return (value, aux), gradient


def _reversible(function: Function, explain: Callable[[Exception], Exception]) -> Function:
    """`function`, with derivatives of any order in both modes, if it has them in either.

    It must close over no traced value. Where it has none, `explain(error)` is raised.
    """
    wrapped = jax.custom_jvp(lambda inputs: function(inputs))

    def rule(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Tree, Tree]:
        (inputs,), changes = primals, _moving(tangents[0])
        try:
            if _suits_reverse_mode(function, inputs, changes):
                return jax.jvp(_of_some(function, inputs), (_pick(inputs, changes),), (changes,))
            outputs, columns = _reversible(_with_columns(function, tuple(changes)), explain)(inputs)
        except (ValueError, NotImplementedError) as error:
            raise explain(error) from error
        leaves, structure = jax.tree.flatten(outputs)
        weights = _coordinates(changes)[0]
        moved = [
            _along(columns[i], weights) if i in columns else zero_from_primal(leaf, True)
            for i, leaf in enumerate(leaves)
        ]
        return outputs, jax.tree.unflatten(structure, moved)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _moving(tangents: Tree) -> Leaves:
    """The tangents that are not known to be 0."""
    return {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def _suits_reverse_mode(function: Function, inputs: Tree, changes: Leaves) -> bool:
    """Whether reverse mode can differentiate `function` in the inputs that change.

    A higher derivative may move the other inputs too. So if a Jacobian would be cheap, reverse mode
    must work in all of them.
    """
    is_cheap = sum(change.size for change in changes.values()) <= _WIDTH
    point = _inexact(inputs) if is_cheap else _pick(inputs, changes)

    def pull_back() -> Any:
        outputs, vjp = jax.vjp(lambda some: _inexact(_of_some(function, inputs)(some)), point)
        return vjp(outputs)

    try:
        jax.eval_shape(pull_back)
    except (ValueError, NotImplementedError):
        return False
    return True


def _with_columns(function: Function, positions: tuple[int, ...]) -> Function:
    """`function`, and the Jacobian of each floating output in the leaves at `positions`."""

    def both(inputs: Tree) -> tuple[Tree, Leaves]:
        def split(some: Leaves) -> tuple[Leaves, Tree]:
            outputs = _of_some(function, inputs)(some)
            return _inexact(outputs), outputs

        _, columns, outputs = _jacobian(split, _pick(inputs, positions))
        return outputs, columns

    return both


def _jacobian(function: Function, point: Tree) -> tuple[Tree, Tree, Any]:
    """The first output, its derivatives by coordinate along a new first axis, and the second."""
    flat, rebuild = _coordinates(point)
    count = flat.size

    def column(index: Array) -> Any:
        direction = (jnp.arange(count) == index).astype(flat.dtype)
        direction = meshes.varying_along(meshes.axes_of(flat), direction)
        return jax.jvp(lambda x: function(rebuild(x)), (flat,), (direction,), has_aux=True)

    block = jax.vmap(column, out_axes=(None, 0, None))
    if count <= _WIDTH:
        return block(jnp.arange(count))
    blocks = -(-count // _WIDTH)
    width = -(-count // blocks)
    first, columns, second = jax.lax.map(block, jnp.arange(blocks * width).reshape(blocks, width))
    first, second = jax.tree.map(lambda leaf: leaf[0], (first, second))
    return first, jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], columns), second


def _coordinates(point: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """One real vector, with two entries for a complex number, and the way back."""
    leaves, structure = jax.tree.flatten(point)
    flat, unravel = ravel_pytree(
        [(a.real, a.imag) if jnp.iscomplexobj(a) else (a,) for a in leaves]
    )

    def rebuild(flat: Array) -> Tree:
        joined = [jax.lax.complex(*p) if len(p) == 2 else p[0] for p in unravel(flat)]
        return jax.tree.unflatten(structure, joined)

    return flat, rebuild


def _along(columns: Array, weights: Array) -> Array:
    weights = weights.astype(columns.dtype).reshape(-1, *[1] * (columns.ndim - 1))
    return jnp.sum(weights * columns, axis=0)


def _inexact(values: Tree) -> Leaves:
    leaves = enumerate(jax.tree.leaves(values))
    return {i: leaf for i, leaf in leaves if jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)}


def _pick(inputs: Tree, positions: Iterable[int]) -> Leaves:
    leaves = jax.tree.leaves(inputs)
    return {index: jnp.asarray(leaves[index]) for index in positions}


def _of_some(function: Function, inputs: Tree) -> Callable[[Leaves], Tree]:
    """`function` of some leaves of `inputs`, with the others held."""
    leaves, structure = jax.tree.flatten(inputs)
    return lambda some: function(
        jax.tree.unflatten(structure, [some.get(i, leaf) for i, leaf in enumerate(leaves)])
    )
