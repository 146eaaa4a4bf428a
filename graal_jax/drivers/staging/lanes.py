"""A while loop whose batches do not run in lockstep.

Under `jax.vmap` a plain loop keeps every member busy until the slowest has finished, and selects
between old and new state at each step. Here a fixed number of lanes work through the batch: a
member that finishes is stored, and the next one that is waiting takes its lane.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.drivers.staging.closures import hoist
from graal_jax.drivers.staging.meshes import on_mesh
from graal_jax.numerics.rare import on_one_cpu
from graal_jax.numerics.tree import Tree

Step = Callable[[Tree, Tree], Any]  # (closed-over values, carry) -> ...

_FEWEST_LANES, _MOST_LANES = 16, 128
_MEMBERS_PER_LANE = 4
_LANES_PER_SWAP = 16  # a swap handles one lane in this many


class _Pool(NamedTuple):
    store: Tree  # every member's carry: its first until it has run, then its last
    waiting: Array  # the next member to start
    members: Array  # the member in each lane; the batch size or more once none is left
    carries: Tree
    own: list[Any]  # each lane's share of the closed-over values that differ between members


def while_loop(cond: Callable[[Tree], Any], body: Callable[[Tree], Tree], init: Tree) -> Tree:
    """`lax.while_loop`, through which no derivative flows."""
    init = on_mesh(init)
    pure_cond, cond_closed = hoist(cond, init)
    pure_body, body_closed = hoist(body, init)
    closed, init = jax.lax.stop_gradient((cond_closed + body_closed, init))
    split = len(cond_closed)

    def keep_going(closed: Tree, carry: Tree) -> Any:
        return pure_cond(closed[:split], carry)

    def step(closed: Tree, carry: Tree) -> Tree:
        return pure_body(closed[split:], carry)

    # An accelerator wants the whole batch at once, a sharded batch must not be gathered, and an
    # idle lane must not print.
    if not on_one_cpu() or jax.make_jaxpr(step)(closed, init).effects:
        return _alone(keep_going, step, closed, init)
    levels: list[tuple[bool, ...]] = [()] * len(jax.tree.leaves((closed, init)))
    return _batchable(keep_going, step, (), levels)(closed, init)


def _alone(cond: Step, body: Step, closed: Tree, init: Tree) -> Tree:
    return jax.lax.while_loop(lambda c: cond(closed, c), lambda c: body(closed, c), init)


def _batchable(
    cond: Step, body: Step, shape: tuple[int, ...], levels: list[tuple[bool, ...]]
) -> Callable[[Tree, Tree], Tree]:
    """The loop for a batch of `shape`. `levels` says which of those axes each input leaf has."""

    @jax.custom_batching.custom_vmap
    def loop(closed: Tree, init: Tree) -> Tree:
        if not shape:
            return _alone(cond, body, closed, init)
        if any(map(jax.export.is_symbolic_dim, shape)):  # lanes are laid out for a known size
            return _in_lockstep(cond, body, shape, levels, closed, init)
        return _in_lanes(cond, body, shape, levels, closed, init)

    @loop.def_vmap
    def one_more_axis(size: int, batched: Any, closed: Tree, init: Tree) -> tuple[Tree, Tree]:
        deeper = [(has, *old) for has, old in zip(jax.tree.leaves(batched), levels, strict=True)]
        final = _batchable(cond, body, (size, *shape), deeper)(closed, init)
        return final, jax.tree.map(lambda _: True, final)

    return loop


def _in_lockstep(
    cond: Step,
    body: Step,
    shape: tuple[int, ...],
    levels: list[tuple[bool, ...]],
    closed: Tree,
    init: Tree,
) -> Tree:
    leaves, structure = jax.tree.flatten((closed, init))

    def loop(*leaves: Any) -> Tree:
        return _alone(cond, body, *jax.tree.unflatten(structure, leaves))

    batched: Callable[..., Tree] = loop
    for level, size in reversed(list(enumerate(shape))):
        batched = jax.vmap(batched, [0 if has[level] else None for has in levels], axis_size=size)
    return batched(*leaves)


def _in_lanes(
    cond: Step,
    body: Step,
    shape: tuple[int, ...],
    levels: list[tuple[bool, ...]],
    closed: list[Any],
    init: Tree,
) -> Tree:
    size = math.prod(shape)
    width = min(size, max(_FEWEST_LANES, min(size // _MEMBERS_PER_LANE, _MOST_LANES)))
    swap_width = -(-width // _LANES_PER_SWAP)
    closed_levels, init_levels = levels[: len(closed)], levels[len(closed) :]

    def rows(leaf: Array, has: tuple[bool, ...], members: Array) -> Array:
        places = jnp.unravel_index(members, shape)  # which clips the members past the end
        return leaf[tuple(place for place, on in zip(places, has, strict=True) if on)]

    def own_share(members: Array) -> list[Any]:
        pairs = zip(closed, closed_levels, strict=True)
        return [rows(leaf, has, members) if any(has) else None for leaf, has in pairs]

    def in_each_lane(function: Step, own: list[Any], carries: Tree) -> Any:
        def in_lane(own: list[Any], carry: Tree) -> Any:
            pairs = zip(own, closed, strict=True)
            return function([shared if mine is None else mine for mine, shared in pairs], carry)

        return jax.vmap(in_lane)(own, carries)

    def advance_and_swap(pool: _Pool) -> _Pool:
        def finished(carries: Tree) -> Array:
            return (pool.members < size) & ~in_each_lane(cond, pool.own, carries)

        carries, done = jax.lax.while_loop(
            lambda lanes: ~lanes[1].any(),
            lambda lanes: (new := in_each_lane(body, pool.own, lanes[0]), finished(new)),
            (pool.carries, finished(pool.carries)),
        )
        # Slots of the swap that find no finished lane point past the end, and are dropped.
        order = jnp.arange(swap_width, dtype=jnp.int32)
        lanes = jnp.sum(jnp.cumsum(done)[None, :] <= order[:, None], axis=1, dtype=jnp.int32)
        leaving = pool.members.at[lanes].get(mode="fill", fill_value=size)
        arriving = pool.waiting + order
        store = _put(pool.store, leaving, _take(carries, lanes))
        return _Pool(
            store=store,
            waiting=pool.waiting + jnp.sum(lanes < width, dtype=jnp.int32),
            members=_put(pool.members, lanes, arriving),
            carries=_put(carries, lanes, _take(store, arriving)),
            own=_put(pool.own, lanes, own_share(arriving)),
        )

    leaves, structure = jax.tree.flatten(init)
    spread = [_spread(leaf, has, shape) for leaf, has in zip(leaves, init_levels, strict=True)]
    store = jax.tree.unflatten(structure, spread)
    if size:
        first = jnp.arange(width, dtype=jnp.int32)
        pool = _Pool(store, jnp.int32(width), first, _take(store, first), own_share(first))
        store = jax.lax.while_loop(lambda p: (p.members < size).any(), advance_and_swap, pool).store
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), store)


def _spread(leaf: Array, has: tuple[bool, ...], shape: tuple[int, ...]) -> Array:
    """One row of `leaf` for each member of the batch."""
    item = leaf.shape[sum(has) :]
    sparse_shape = tuple(length if on else 1 for length, on in zip(shape, has, strict=True))
    full = jnp.broadcast_to(leaf.reshape(sparse_shape + item), shape + item)
    return full.reshape((math.prod(shape), *item))


def _take(batch: Tree, rows: Array) -> Tree:
    return jax.tree.map(lambda leaf: leaf.at[rows].get(mode="clip"), batch)


def _put(batch: Tree, rows: Array, values: Tree) -> Tree:
    return jax.tree.map(lambda leaf, new: leaf.at[rows].set(new, mode="drop"), batch, values)
