"""The user's objective: checked, and evaluated with its gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.closures import hoist
from graal_jax.base.tree import Tree
from graal_jax.diff import modes
from graal_jax.prox import Prox
from graal_jax.solver.layout import Layout

Gradient = Literal["reverse", "forward", "returned"]


class Sample(NamedTuple):
    """One evaluation of the objective."""

    params: Tree
    smooth_value: Array  # fun alone
    penalty: Array  # the prox's share of the value
    gradient: Tree
    aux: Tree

    @property
    def value(self) -> Array:
        return self.smooth_value.astype(self.penalty.dtype) + self.penalty


class Objective(NamedTuple):
    smooth: Callable[[Tree], tuple[Array, Tree]]  # params -> (value, aux)
    prox: Prox | None
    gradient: Gradient
    # In the other modes `smooth` hides `fun` behind a rule. This is `fun` itself, checked.
    written: Callable[[Tree], Any]

    def packed(self, layout: Layout) -> "Objective":
        """As a function of the parameters in `layout`."""

        def written(params: Tree) -> Any:
            output = self.written(layout.unpack(params))
            return (output[0], layout.pack(output[1])) if self.gradient == "returned" else output

        return self._replace(
            smooth=lambda params: self.smooth(layout.unpack(params)),
            prox=layout.pack_prox(self.prox),
            written=written,
        )

    def sample(self, params: Tree) -> Sample:
        with modes.naming_the_mode():
            (value, aux), gradient = jax.value_and_grad(self.smooth, has_aux=True)(params)
        penalty = 0 if self.prox is None else self.prox.penalty(tree.widen(params))
        penalty = tree.scalar(penalty, (params, value))
        # JAX's gradient of a real function of complex numbers is the conjugate of the ascent.
        return Sample(params, value, penalty, jax.tree.map(jnp.conj, gradient), aux)


def objective_of(
    fun: Callable[[Tree], Any], example: Tree, prox: Prox | None, has_aux: bool, gradient: Gradient
) -> Objective:
    """`fun` returns what `has_aux` and `gradient` say, for parameters like `example`."""

    def checked(params: Tree) -> Any:
        if gradient == "returned":
            return _checked_pair(fun(params), params, has_aux)
        return _checked_output(fun(params), has_aux)

    pure, closed = hoist(checked, example)
    smooth = pure
    if gradient == "returned":
        smooth = modes.with_returned_gradient(pure)
    elif gradient == "forward":
        smooth = modes.in_forward_mode(pure)
    return Objective(partial(smooth, closed), prox, gradient, partial(pure, closed))


def _is_pair(output: object) -> bool:
    return isinstance(output, tuple | list) and len(output) == 2


def _checked_pair(output: Any, params: Tree, has_aux: bool) -> tuple[tuple[Array, Tree], Tree]:
    if not _is_pair(output) or _is_pair(output[0]) != has_aux:
        raise TypeError(
            'With `gradient="returned"`, `fun` must return `(value, gradient)`, or '
            "`((value, aux), gradient)` with `has_aux=True`, as `jax.value_and_grad` does. "
            f"`has_aux` is {has_aux}, and it returned the shapes {_shapes(output)}."
        )
    return _checked_output(output[0], has_aux), _checked_gradient(output[1], params)


def _checked_gradient(gradient: Tree, params: Tree) -> Tree:
    leaves, models = jax.tree.leaves(gradient), jax.tree.leaves(params)
    structures = {jax.tree.structure(gradient), jax.tree.structure(params)}
    if len(structures) > 1 or _shapes(leaves) != _shapes(models):
        raise ValueError(
            "The gradient that `fun` returns must have the structure and shapes of the parameters, "
            f"{_shapes(params)}, but it has {_shapes(gradient)}."
        )
    for leaf, model in zip(leaves, models, strict=True):
        dtype = jax.typeof(leaf).dtype
        if not jnp.issubdtype(dtype, jnp.inexact if jnp.iscomplexobj(model) else jnp.floating):
            raise TypeError(
                f"The gradient that `fun` returns is {dtype} for parameters of {model.dtype}. "
                "Return it in their dtype."
            )
    return tree.cast_like(gradient, params)


def _shapes(values: Tree) -> Tree:
    return jax.tree.map(jnp.shape, values)


def _checked_output(output: Any, has_aux: bool) -> tuple[Array, Tree]:
    if has_aux and not _is_pair(output):
        raise TypeError("With `has_aux=True`, `fun` must return a pair `(value, aux)`.")
    value, aux = output if has_aux else (output, None)
    if value is None or isinstance(value, tuple | list | dict):
        raise TypeError(
            f"`fun` must return a scalar, but it returned a {type(value).__name__}. "
            "If it returns `(value, aux)`, pass `has_aux=True`; if `(value, gradient)`, pass "
            '`gradient="returned"`.'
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
