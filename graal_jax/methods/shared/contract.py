"""Turns a method's recurrence into an Optax transformation that keeps the Optax contract."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from graal_jax.base import control, meshes, tree
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.methods.shared.states import Interceptor, is_method_state
from graal_jax.prox import Prox

State = TypeVar("State")


class NoProxError(ValueError):
    """An optimiser would ignore the prox. A driver whose `method` is special rewords the mend."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} Use `gj.proximal_graal()` or `gj.guarded_lbfgs()`, which can.")
        self.cause = cause


def as_transformation(
    name: str,
    init: Callable[[Tree], State],
    advance: Callable[..., tuple[Tree, State]],
    *,
    needs_value: bool = False,
    uses_value: bool = False,
    takes_prox: bool = False,
    keeps_best: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Wrap `init(point) -> state` and `advance(state, evaluation) -> (next point, state)`.

    Both see leaves of at least float32. A state is a NamedTuple of arrays with a `stepsize`
    (field or property) and a method `output()`, which gives the method's answer, or None if that
    is the next point itself. A true `ignores_structure` lets the drivers pack trees into a vector.

    With `needs_value`, `advance` also gets `epsilon=`, the precision of the values. With
    `uses_value` it gets that only if a scalar value came. Otherwise `evaluation.loss` is 0, or NaN
    if a non-finite value came anyway. With `takes_prox` it gets `prox=`, which may be None. With
    `keeps_best` it gets `trusted=`: whether a driver has said that the values go with the gradient.
    """
    call = f"opt.update(grads, state, params{', value=value' if needs_value else ''})"

    def init_fn(params: Tree) -> State:
        for leaf in jax.tree.leaves(params):
            if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
                raise TypeError(
                    f"{name} needs floating-point `params`, but one leaf is "
                    f"{jnp.result_type(leaf)}. Convert it with `jnp.asarray(leaf, float)`."
                )
        state = init(tree.widen(params))
        assert is_method_state(state), f"The state of {name} needs `stepsize` and `output()`."
        # Copies, so that donating the parameters or the state frees no buffer twice.
        state = jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), state)
        return meshes.varying_along(meshes.axes_of(params), state)

    def step(
        updates: Tree,
        state: State,
        params: Tree,
        value: ArrayLike | None,
        prox: Prox | None,
        trusted: bool,
    ) -> tuple[Tree, State]:
        if params is None and updates is not None:
            raise ValueError(f"{name} needs `params`. Call `{call}`.")
        if prox is not None and not takes_prox:
            raise NoProxError(f"{name} cannot use a `prox`.")
        point = tree.widen(params)
        options: dict[str, Any] = {"prox": prox} if takes_prox else {}
        if keeps_best:
            options["trusted"] = trusted
        loss = tree.scalar(0, point)
        if needs_value or (uses_value and value is not None and not jnp.ndim(value)):
            loss = tree.scalar(_checked_value(name, value, call), point)
            options["epsilon"] = tree.epsilon((value, loss))
        elif value is not None:
            # Outside its domain a logarithm is NaN, but its gradient is finite and looks harmless.
            loss = jnp.where(jnp.all(jnp.isfinite(value)), loss, jnp.nan)
        evaluation = Evaluation(point, tree.cast_like(updates, point), loss)
        target, new_state = advance(state, evaluation, **options)
        if any(jnp.result_type(leaf) == jnp.float16 for leaf in jax.tree.leaves(params)):
            again = functools.partial(advance, **options)
            target, new_state = _within_float16(again, evaluation, target, new_state, params)
        displacement = tree.cast_like(tree.sub(target, point), params)
        if prox is not None:
            displacement = jax.tree.map(_without_overshoot, displacement, params, target)
        return displacement, meshes.varying_along(
            meshes.axes_of(state), tree.cast_like(new_state, state)
        )

    def update_fn(
        updates: Tree,
        state: State,
        params: Tree = None,
        *,
        value: ArrayLike | None = None,
        prox: Prox | None = None,
        _trusted: bool = False,
        **ignored: Any,
    ) -> tuple[Tree, State]:
        def update(own: State) -> tuple[Tree, State]:
            return step(updates, own, params, value, prox, _trusted)

        return state.pass_on(updates, update) if isinstance(state, Interceptor) else update(state)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)  # type: ignore[arg-type]


def _checked_value(name: str, value: Any, call: str) -> Any:
    if value is None:
        raise ValueError(
            f"{name} needs the objective's `value`. Compute `value, grads = "
            f"jax.value_and_grad(fun)(params)` and call `{call}`. Where no value can be passed, "
            "as in Flax's TrainState, use `gj.proximal_graal(curvature='secant')` or "
            "`gj.fast_graal()`."
        )
    if jnp.ndim(value):
        raise ValueError(f"`value` must be a scalar, but its shape is {jnp.shape(value)}.")
    return value


def _within_float16(
    advance: Callable[[State, Evaluation], tuple[Tree, State]],
    latest: Evaluation,
    target: Tree,
    state: State,
    params: Tree,
) -> tuple[Tree, State]:
    """No update brings infinite parameters back, so a step that would overflow is never taken.

    The method is told that the evaluation there was not finite. If its next step overflows too,
    the parameters stay where they are.
    """

    def overflows(point: Tree) -> jax.Array:
        displacement = tree.cast_like(tree.sub(point, latest.point), params)
        return tree.is_finite(point) & ~tree.is_finite(tree.add(params, displacement))

    unknown = Evaluation(target, *tree.scale(jnp.nan, latest[1:]))
    target, state = control.rare_cond(
        overflows(target),
        lambda: tree.cast_like(advance(state, unknown), (target, state)),
        (target, state),
    )
    return control.select(overflows(target), latest.point, target), state


def _without_overshoot(displacement: jax.Array, start: jax.Array, target: jax.Array) -> jax.Array:
    """Shorten by one rounding the steps whose sum with `start` could round past a bound."""
    lands = (start + displacement).astype(target.dtype) == target
    return jnp.where(lands, displacement, displacement * (1 - tree.epsilon(displacement)))
