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

from graal_jax.base import control
from graal_jax.base.closures import hoist
from graal_jax.base.devices import on_one_cpu
from graal_jax.base.meshes import placing
from graal_jax.base.tree import Tree

Step = Callable[[Tree, Tree], Any]  # (closed-over values, carry) -> ...

_FEWEST_LANES, _MOST_LANES = 16, 128
_MEMBERS_PER_LANE = 4


class _Pool(NamedTuple):
    store: list[Array]  # every member's last carry, bundled
    waiting: Array  # the next member to start
    members: Array  # the member in each lane; the batch size or more once none is left
    carries: Tree
    own: list[Any]  # each lane's share of the closed-over values that differ between members


def while_loop(
    cond: Callable[[Tree], Any], body: Callable[[Tree], Tree], init: Tree, like: Tree = None
) -> Tree:
    """`control.while_loop`, through which no derivative flows."""
    place = placing(init, like)
    init = place(init)
    pure_cond, cond_closed = hoist(cond, init)
    pure_body, body_closed = hoist(body, init)
    closed, init = jax.lax.stop_gradient((cond_closed + body_closed, init))
    split = len(cond_closed)

    def keep_going(closed: Tree, carry: Tree) -> Any:
        return pure_cond(closed[:split], carry)

    def step(closed: Tree, carry: Tree) -> Tree:
        return place(pure_body(closed[split:], carry))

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
        # Lanes are laid out for a known size, and are of no use unless some member must wait.
        if any(map(jax.export.is_symbolic_dim, shape)) or math.prod(shape) <= _FEWEST_LANES:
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
    width = max(_FEWEST_LANES, min(size // _MEMBERS_PER_LANE, _MOST_LANES))
    closed_levels, init_levels = levels[: len(closed)], levels[len(closed) :]
    leaves, structure = jax.tree.flatten(init)
    inits = list(zip(leaves, init_levels, strict=True))

    def rows(leaf: Array, has: tuple[bool, ...], members: Array) -> Array:
        if not any(has):
            return jnp.broadcast_to(leaf, (*members.shape, *leaf.shape))
        places = jnp.unravel_index(members, shape)  # which clips the members past the end
        return leaf[tuple(place for place, on in zip(places, has, strict=True) if on)]

    def own_share(members: Array) -> list[Any]:
        pairs = zip(closed, closed_levels, strict=True)
        return [rows(leaf, has, members) if any(has) else None for leaf, has in pairs]

    def first_carries(members: Array) -> Tree:
        return jax.tree.unflatten(structure, [rows(leaf, has, members) for leaf, has in inits])

    def in_each_lane(function: Step, own: list[Any], carries: Tree) -> Any:
        def in_lane(own: list[Any], carry: Tree) -> Any:
            pairs = zip(own, closed, strict=True)
            return function([shared if mine is None else mine for mine, shared in pairs], carry)

        return jax.vmap(in_lane)(own, carries)

    def handed_over(own: list[Any], due: Array, members: Array) -> list[Any]:
        """One lane at a time, since a member's data may be far larger than its carry."""

        def to_one(loop: tuple[list[Any], Array]) -> tuple[list[Any], Array]:
            own, due = loop
            lane = jnp.argmax(due)
            return _put(own, lane, own_share(members[lane])), due.at[lane].set(False)

        return jax.lax.while_loop(lambda loop: loop[1].any(), to_one, (own, due))[0]

    def advance_and_swap(pool: _Pool) -> _Pool:
        def finished(carries: Tree) -> Array:
            return (pool.members < size) & ~in_each_lane(cond, pool.own, carries)

        carries, done = jax.lax.while_loop(
            lambda lanes: ~lanes[1].any(),
            lambda lanes: (new := in_each_lane(body, pool.own, lanes[0]), finished(new)),
            (pool.carries, finished(pool.carries)),
        )
        arriving = pool.waiting + jnp.cumsum(done, dtype=jnp.int32) - 1
        members = jnp.where(done, arriving, pool.members)
        return _Pool(
            store=_put(pool.store, jnp.where(done, pool.members, size), _bundled(carries)),
            waiting=pool.waiting + jnp.sum(done, dtype=jnp.int32),
            members=members,
            carries=jax.vmap(control.select)(done, first_carries(members), carries),
            own=handed_over(pool.own, done & (members < size), members),
        )

    first = jnp.arange(width, dtype=jnp.int32)
    carries = first_carries(first)
    store = [jnp.zeros_like(lanes, shape=(size, *lanes.shape[1:])) for lanes in _bundled(carries)]
    pool = _Pool(store, jnp.int32(width), first, carries, own_share(first))
    store = jax.lax.while_loop(lambda p: (p.members < size).any(), advance_and_swap, pool).store
    return jax.tree.map(
        lambda leaf: leaf.reshape(shape + leaf.shape[1:]), _unbundled(store, carries)
    )


def _kinds(leaves: list[Array]) -> list[list[int]]:
    """The positions of the scalars of each dtype, and of each other leaf by itself."""
    kinds: dict[Any, list[int]] = {}
    for position, leaf in enumerate(leaves):
        kinds.setdefault(leaf.dtype if leaf.ndim == 1 else position, []).append(position)
    return list(kinds.values())


def _bundled(carries: Tree) -> list[Array]:
    """Most leaves are scalars, and a scatter for each would be a third of the program."""
    leaves = jax.tree.leaves(carries)
    return [jnp.stack([leaves[position] for position in kind], 1) for kind in _kinds(leaves)]


def _unbundled(bundles: list[Array], like: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(like)
    for bundle, kind in zip(bundles, _kinds(leaves), strict=True):
        for position, leaf in zip(kind, jnp.unstack(bundle, axis=1), strict=True):
            leaves[position] = leaf
    return jax.tree.unflatten(structure, leaves)


def _put(batch: Tree, rows: Array, values: Tree) -> Tree:
    """Rows past the end are dropped."""
    return jax.tree.map(lambda leaf, new: leaf.at[rows].set(new, mode="drop"), batch, values)
