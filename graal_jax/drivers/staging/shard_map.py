"""Finds the axes of a `shard_map` along which the devices solve different problems.

The start must vary along these before anything is traced: JAX sums over the devices the gradient
in parameters that they share. Along the other axes they solve one problem together.
"""

from typing import Any

import jax
import optax

from graal_jax.base import meshes, tree
from graal_jax.base.meshes import Axes
from graal_jax.base.tree import Tree
from graal_jax.drivers.solving.inputs import Task, evaluated, first_point


def with_varying_start(task: Task, *settings: Any) -> Task:
    """`settings` are the driver's other arguments: numbers, an optimiser, or a factory of them."""
    if not meshes.manual_axes():
        return task
    axes = meshes.axes_of((first_point(task), task.tol, task.prox, task.terms, settings))
    for setting in (task.prox, *settings):
        axes |= _closed_over_axes(setting, first_point(task))
    task = task._replace(start=meshes.varying_along(axes, task.start))
    of_value, *_ = meshes.axes_of_outputs(lambda: evaluated(task)) or [axes]
    maps = [term.map for term in task.terms if term.map is not None]
    of_value = of_value.union(*meshes.axes_of_outputs(lambda: [m(first_point(task)) for m in maps]))
    if summed := axes - of_value:
        raise ValueError(
            f"`x0` or a setting varies along the axes {sorted(map(str, summed))} of this "
            "`shard_map`, but the value of `fun` does not, so the devices would step apart in a "
            "problem that they share. To shard the parameters, call the driver outside "
            "`shard_map` with a sharded `x0`."
        )
    return task._replace(start=meshes.varying_along(of_value, task.start))


def _closed_over_axes(setting: Any, params: Tree) -> Axes:
    """Those of the hyperparameters that an optimiser or a custom prox holds in its functions."""
    if isinstance(setting, jax.Array) or not (callable(setting) or hasattr(setting, "update")):
        return frozenset()

    def use() -> Any:
        # A point that varies along every axis meets no hyperparameter that could change its type.
        x = meshes.varying_along(meshes.manual_axes(), tree.cast_like(params, params))
        if hasattr(setting, "penalty"):
            return setting(x), setting.penalty(x)
        method = setting if hasattr(setting, "update") else setting(tree.scalar(1, x))
        if not hasattr(method, "update"):
            return None  # the driver says what is wrong with this factory
        method = optax.with_extra_args_support(method)
        state = meshes.varying_along(meshes.manual_axes(), method.init(x))
        return method.update(x, state, x, value=tree.length(x), grad=x, value_fn=tree.length)

    return meshes.axes_of(jax.make_jaxpr(use)().consts)
