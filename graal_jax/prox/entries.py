"""What the operators' formulas share: settings for each entry, slices, and means over blocks.

A traced setting cannot be checked up front, so an invalid one yields NaN, and with it a status.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import devices, tree
from graal_jax.base.tree import Tree
from graal_jax.prox.settings import spread

_FEW_SLICES = range(2, 5)


def all_together(amounts: Tree) -> Tree:
    mean = tree.total(amounts) / tree.size(amounts)
    return jax.tree.map(lambda leaf: mean.astype(leaf.dtype), amounts)


def together_where(coupled: Array, amounts: Tree) -> Tree:
    """One block of the entries that `coupled` marks in the joined tree; the others stay alone."""
    entries = joined(amounts)
    mean = jnp.sum(jnp.where(coupled, entries, 0)) / jnp.sum(coupled, dtype=entries.dtype).clip(1)
    return parted(jnp.where(coupled, mean, entries), amounts)


def along(axis: int | tuple[int, ...] | None, amounts: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.mean(leaf, axis, keepdims=True), amounts)


def summed(x: Array, axis: int | None) -> Array:
    """`jnp.sum`. On a CPU, to add a few slices is many times faster than XLA's reduction."""
    if axis is not None and devices.on_one_cpu() and x.shape[axis] in _FEW_SLICES:
        return functools.reduce(jnp.add, jnp.unstack(x, axis=axis))
    return jnp.sum(x, axis)


def over_slices(
    operator: Callable[[Array, Array], Array], axis: int | None, params: Tree, stepsizes: Tree
) -> Tree:
    """An operator on vectors, applied to each slice along `axis`, or to all the entries joined."""
    stepsizes = jax.tree.map(lambda t, x: jnp.broadcast_to(t, x.shape), stepsizes, params)
    if axis is None:
        return parted(operator(joined(params), joined(stepsizes)), params)

    def of_leaf(x: Array, t: Array) -> Array:
        slices = (jnp.moveaxis(leaf, axis, -1) for leaf in tree.widen((x, t)))
        return jnp.moveaxis(jnp.vectorize(operator, signature="(n),(n)->(n)")(*slices), -1, axis)

    return jax.tree.map(of_leaf, params, stepsizes)


def leafwise(function: Callable[..., Array], params: Tree, *settings: Tree) -> Tree:
    """`function(leaf, *settings)` for each leaf, with that leaf's own part of each setting."""

    def apply(leaf: Array, *own: Any) -> Array:
        return function(leaf, *(jnp.asarray(setting, leaf.real.dtype) for setting in own))

    return jax.tree.map(apply, params, *(spread(setting, params) for setting in settings))


def fitting(setting: Array, like: Array) -> Array:
    """The setting with as many axes as `like`, against which it must broadcast."""
    require_fit(setting.shape, like.shape)
    return jax.lax.expand_dims(setting, range(like.ndim - setting.ndim))


def require_fit(shape: tuple[int, ...], target: tuple[int, ...]) -> None:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    if len(shape) > len(target) or any(own not in (1, other) for own, other in pairs):
        raise ValueError(
            f"A prox's setting has shape {shape}, which does not fit shape {target} "
            "of what it applies to. Give one number, or one for each entry or group; to try "
            "several settings, use `jax.vmap`. For (lower, upper) pairs, write `box(*zip(*pairs))`."
        )


def weight(setting: Array, like: Array) -> Array:
    """As `fitting`, with NaN where the setting is negative."""
    setting = fitting(setting, like)
    return jnp.where(setting >= 0, setting, jnp.nan)


def require_real(name: str, params: Tree) -> None:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        raise TypeError(f"`{name}` needs real parameters. Split off the imaginary parts.")


def joined(params: Tree) -> Array:
    """All entries in one vector, of the widest dtype among them and float32."""
    leaves = jax.tree.leaves(params)
    dtype = tree.scalar_dtype(params)
    if any(map(jnp.iscomplexobj, leaves)):
        dtype = jnp.dtype(jnp.complex128 if dtype == jnp.float64 else jnp.complex64)
    return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in leaves])


def parted(entries: Array, like: Tree) -> Tree:
    """The inverse of `joined`."""
    leaves, structure = jax.tree.flatten(like)
    parts = jax.lax.split(entries, [leaf.size for leaf in leaves])

    def restored(part: Array, leaf: Array) -> Array:
        return (
            (part if jnp.iscomplexobj(leaf) else part.real).astype(leaf.dtype).reshape(leaf.shape)
        )

    return jax.tree.unflatten(structure, map(restored, parts, leaves))


def mobilities(stepsizes: Tree, params: Tree, coupled: Array) -> Array:
    """How readily each entry gives way in a projection: its stepsize, over a middling one."""
    t = joined(jax.tree.map(lambda t, x: jnp.broadcast_to(t, x.shape), stepsizes, params))
    fixed, most = jax.lax.stop_gradient(t), float(jnp.finfo(t.dtype).max) ** 0.7
    longest = tree.peak(jnp.where(coupled, fixed, 0))
    shortest = jnp.min(fixed, where=coupled & (fixed > 0), initial=most).clip(max=longest)
    ratios = jnp.clip(tree.divide(t, jnp.sqrt(longest) * jnp.sqrt(shortest)), 1 / most, most)
    return jnp.where(coupled & (shortest < longest), ratios, 1)


def for_each_entry(setting: Tree, params: Tree, xp: ModuleType = jnp) -> Any:
    """A setting as a vector that goes with `joined(params)`. With NumPy as `xp`, on the host."""

    def repeated(leaf: Array, own: Any) -> Any:
        require_fit(jnp.shape(own), jnp.shape(leaf))
        return xp.broadcast_to(xp.asarray(own, dtype), jnp.shape(leaf)).ravel()

    dtype = tree.scalar_dtype(params) if xp is jnp else float
    return xp.concatenate(jax.tree.leaves(jax.tree.map(repeated, params, spread(setting, params))))


def coefficients(name: str, setting: Tree, params: Tree, xp: ModuleType = jnp) -> Any:
    """`for_each_entry` for the vector of an inner product, where a repeated array is a mistake."""
    pairs = zip(jax.tree.leaves(spread(setting, params)), jax.tree.leaves(params), strict=True)
    is_repeated = jax.tree_util.all_leaves([setting]) and len(jax.tree.leaves(params)) > 1
    if any(jnp.ndim(own) and (is_repeated or own.shape != jnp.shape(x)) for own, x in pairs):
        raise ValueError(
            f"`{name}` must be shaped like the parameters, {jax.tree.map(jnp.shape, params)}, but "
            f"it has {jax.tree.map(jnp.shape, setting)}. A number may stand for a whole leaf."
        )
    return for_each_entry(setting, params, xp)
