"""Finds the axes of a `shard_map` along which the devices solve different problems.

The start must vary along these before anything is traced: JAX sums over the devices the gradient
in parameters that they share. Along the other axes they solve one problem together.
"""

from collections.abc import Callable
from typing import Any

import jax
import optax

from graal_jax.base import meshes, tree
from graal_jax.base.meshes import Axes
from graal_jax.base.tree import Tree


def varying_axes(
    fun: Callable[[Tree], Any],
    maps: list[Callable[[Tree], Tree]],
    x0: Tree,
    settings: tuple[Any, ...],
) -> Axes:
    """`settings` are the driver's other arguments: numbers, proxes, an optimiser or its factory."""
    if not meshes.manual_axes():
        return frozenset()
    axes = meshes.axes_of((x0, settings)).union(*(_closed_over_axes(each, x0) for each in settings))
    x0 = meshes.varying_along(axes, x0)
    of_value, *_ = meshes.axes_of_outputs(lambda: fun(x0)) or [axes]
    of_value = of_value.union(*meshes.axes_of_outputs(lambda: [each(x0) for each in maps]))
    if summed := axes - of_value:
        raise ValueError(
            f"`x0` or a setting varies along the axes {sorted(map(str, summed))} of this "
            "`shard_map`, but the value of `fun` does not, so the devices would step apart in a "
            "problem that they share. To shard the parameters, call the driver outside "
            "`shard_map` with a sharded `x0`."
        )
    return of_value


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
