"""`sweep`: `run` over initial stepsizes and problem instances at once."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, tree
from graal_jax.base.jaxprs import types_of
from graal_jax.base.tree import Tree
from graal_jax.data.sparse import is_jax_sparse
from graal_jax.drivers.inputs import checked_inputs, checked_method
from graal_jax.drivers.run import run_of
from graal_jax.methods.accelerated_graal import accelerated_graal
from graal_jax.methods.proximal_graal import proximal_graal
from graal_jax.methods.shared.contract import NoProxError
from graal_jax.prox import Prox
from graal_jax.runtime.execute import Driver, checked_control, execute, interrupts_with_result
from graal_jax.runtime.tracing import is_input, keyed_optimiser
from graal_jax.solver.objective import Gradient
from graal_jax.solver.result import Result
from graal_jax.solver.run import Recorder, Run, RunState, Vmapped
from graal_jax.solver.setup import Task

Factory = Callable[[Array], optax.GradientTransformation]


@interrupts_with_result()
def sweep(
    fun: Callable[..., Any],
    x0: Tree,
    *,
    initial_stepsizes: Any,
    num_evals: int,
    method: Factory | None = None,
    args: Any = (),
    instance_axes: Any = None,
    prox: Prox | None = None,
    record: Recorder | None = None,
    tol: ArrayLike | None = None,
    has_aux: bool = False,
    gradient: Gradient = "reverse",
    progress: bool = False,
) -> Result:
    """`run` from each initial stepsize, and on each problem instance, all at once.

    Args:
      fun: as in `minimize`.
      x0: the start, shared by all members.
      initial_stepsizes: a list or 1-D array of positive numbers.
      num_evals: the length of every run.
      method: a factory, such as `gj.fast_graal` or `optax.adam`, called with each stepsize. Fix its
        other arguments with `functools.partial`. None takes `gj.accelerated_graal` or, with a
        prox, `gj.proximal_graal`.
      args: as in `minimize`.
      instance_axes: `in_axes` for `args`, as in `jax.vmap`. None means a single problem.
      prox: as in `minimize`; shared by all members.
      record: as in `run`.
      tol: as in `run`.
      has_aux: as in `minimize`.
      gradient: as in `minimize`.
      progress: as in `minimize`.

    Returns:
      A `Result` whose arrays have the leading shape `(stepsizes,)`, or `(instances, stepsizes)`.
      Its `to_frame()` is a table of all the traces.

    Example:
      >>> import jax.numpy as jnp, graal_jax as gj
      >>> result = gj.sweep(
      ...     lambda x, centre: jnp.sum((x - centre) ** 2), jnp.zeros(4), num_evals=500,
      ...     initial_stepsizes=[1e-8, 1e-2], args=(jnp.arange(3.0),), instance_axes=0,
      ... )
      >>> result.params.shape, result.trace.value.shape
      ((3, 2, 4), (3, 2, 500))
    """
    if isinstance(x0, Result):
        raise TypeError("`sweep` starts afresh. To resume its result, `jax.vmap` `gj.run` over it.")
    if method is None:
        method = accelerated_graal if prox is None else proximal_graal
    if hasattr(method, "update") or not callable(method):
        raise TypeError(
            "The `method` of `sweep` is a factory that takes the initial stepsize: pass "
            "`method=gj.fast_graal`, not `gj.fast_graal()`."
        )
    inputs = checked_inputs(fun, x0, args, prox, tol, has_aux, gradient)
    stepsizes, axes = (
        _checked_stepsizes(initial_stepsizes),
        _axis_of_each_leaf(instance_axes, inputs.args),
    )
    length, control = checks.require_count("num_evals", num_evals), checked_control(progress)
    inputs = inputs.placed(method, stepsizes)
    factory = keyed_optimiser(
        method,
        partial(_made, method),
        inputs.types,
        types_of(tree.peak, inputs.types),
        has_prox=prox is not None,
    )
    recorder = inputs.traced_record(
        record, lambda x: _made(method, jnp.asarray(stepsizes)[0]).init(x)
    )
    arguments = inputs.task(None, axes), factory, stepsizes, axes, length, recorder
    try:
        return execute(_DRIVER, arguments, None, control)
    except NoProxError as error:
        raise ValueError(f"{error.cause} Pass `method=gj.proximal_graal`, which can.") from None


def _made(factory: Factory, stepsize: Array) -> optax.GradientTransformation:
    method = checked_method(factory(stepsize))
    if method is None:
        raise TypeError("The `method` of `sweep` must return an optimiser, but it returned None.")
    return method


class _OverStepsizes(Vmapped):
    """Each member's result has its initial stepsize."""

    def finish(self, run: RunState) -> Result:
        result = super().finish(run)
        stepsizes = jnp.asarray(self.batch[0], tree.scalar_dtype(result.params))
        monitor = result.monitor._replace(initial_stepsize=stepsizes)
        return dataclasses.replace(result, monitor=monitor)


def _solver(
    task: Task,
    factory: Factory,
    stepsizes: Array,
    axes: dict[int, int],
    num_evals: int,
    record: Recorder | None,
) -> Vmapped:
    fun: Any = task.fun

    def of_instance(own: dict[int, Array]) -> Vmapped:
        args = tuple(own.get(position, shared) for position, shared in enumerate(fun.args))
        instance = task._replace(fun=dataclasses.replace(fun, args=args))

        def of_stepsize(stepsize: dict[int, Array]) -> Run:
            return run_of(instance._replace(method=_made(factory, stepsize[0])), num_evals, record)

        return _OverStepsizes(of_stepsize, {0: stepsizes}, {0: 0})

    if not axes:
        return of_instance({})
    return Vmapped(of_instance, {position: fun.args[position] for position in axes}, axes)


_DRIVER = Driver("sweep", _solver)


def _checked_stepsizes(stepsizes: Any) -> Array:
    if not isinstance(stepsizes, jax.Array):
        concrete = checks.is_concrete(stepsizes)
        stepsizes = np.asarray(stepsizes, float) if concrete else jnp.asarray(stepsizes)
    if stepsizes.ndim != 1 or not stepsizes.size:
        raise ValueError(
            f"`initial_stepsizes` must be a list or 1-D array, but its shape is {stepsizes.shape}. "
            "Try `jnp.logspace(-10, 0, 11)`."
        )
    if checks.is_concrete(stepsizes) and getattr(stepsizes, "is_fully_addressable", True):
        for stepsize in np.asarray(stepsizes):
            checks.require_positive("initial_stepsizes", stepsize)
    return stepsizes


def _axis_of_each_leaf(instance_axes: Any, args: tuple[Any, ...]) -> dict[int, int]:
    """The batch axis of each batched leaf of `args`, by its position among the arrays."""
    if instance_axes is None:
        return {}
    prefix = tuple(instance_axes) if isinstance(instance_axes, list) else instance_axes
    axes: list[int | None] = []
    try:
        jax.tree.map(
            lambda axis, part: axes.extend([axis] * len(jax.tree.leaves(part, is_jax_sparse))),
            prefix,
            args,
            is_leaf=lambda axis: axis is None,
        )
    except ValueError as error:
        raise ValueError(
            f"`instance_axes` is {instance_axes!r}, which does not match the {len(args)} item(s) "
            "of `args`. Give one axis for all, or a tuple with an axis or None for each item."
        ) from error
    batched = {index: axis for index, axis in enumerate(axes) if axis is not None}
    leaves, sizes = jax.tree.leaves(args, is_jax_sparse), set()
    for index, axis in batched.items():
        leaf = leaves[index]
        shape = np.shape(leaf) if is_input(leaf) else ()
        sizes.add(shape[axis] if -len(shape) <= axis < len(shape) else None)
    if len(sizes) != 1 or None in sizes:
        raise ValueError(
            f"`instance_axes` is {instance_axes!r}, but the arrays in `args`, of shapes "
            f"{[np.shape(leaf) for leaf in leaves]}, have no such axis of one common length. "
            "Give None for what the instances share, and an axis for at least one item."
        )
    inputs = [index for index, leaf in enumerate(leaves) if is_input(leaf)]
    return {inputs.index(index): axis for index, axis in batched.items()}
