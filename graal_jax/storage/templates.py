"""Gives stored arrays the structure and the shardings of a template."""

import dataclasses
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, NamedSharding
from jax.tree_util import KeyPath

from graal_jax.base import tree
from graal_jax.base.formats import require_known
from graal_jax.base.tree import Tree
from graal_jax.methods.fast_graal import fast_graal
from graal_jax.methods.lbfgs.steps import guarded_lbfgs
from graal_jax.solver.monitor import Monitor, first_monitor
from graal_jax.solver.result import Result, Trace
from graal_jax.storage.batches import over_batch

# The keys that lead to a leaf. They are the same in a tree and in Orbax's dicts and lists for it.
Address: TypeAlias = tuple[str, ...]
Leaves: TypeAlias = dict[Address, Any]


def filled(like: Tree, stored: Tree) -> Tree:
    """`like`, with the arrays of `stored` for leaves."""
    leaves = _leaves(stored)

    def adapt(path: KeyPath, node: Any) -> Any:
        return _adapted(node, _under(leaves, _address(path))) if _is_result(node) else node

    like = jax.tree.map_with_path(adapt, like, is_leaf=_is_result)
    _require_fit(_leaves(like), leaves)
    return jax.tree.map_with_path(lambda path, model: _placed(leaves[_address(path)], model), like)


def _adapted(like: Result, stored: Leaves) -> Result:
    """The parts of a result that depend on the driver or on its defaults follow the checkpoint."""
    require_known(stored.get(("monitor", "version"), 1))

    def outline(init: Any) -> Any:
        return jax.eval_shape(over_batch(init, like.status), like.next_params)

    def whole_monitor(x0: Tree) -> Monitor:
        value = tree.scalar(0, (x0, like.value))
        return first_monitor(x0, value, None, has_prox=False, keeps_best=True, tests=True)

    state, monitor, trace = like.state, like.monitor, like.trace
    method = _default_that_made(_under(stored, ("state",)))
    if method is not None and hasattr(state, "memory"):
        made = outline(method.init)
        state = state if _kind(made) == _kind(state) else made
    blank = outline(whole_monitor)
    for part in ("best", "check"):
        kept = bool(_under(stored, ("monitor", part)))
        model: Any = (getattr(monitor, part) or getattr(blank, part)) if kept else None
        monitor = monitor._replace(**{part: model})
    for setting in ("initial_stepsize", "strength"):
        if ("monitor", setting) not in stored:
            model = None
        elif (model := getattr(monitor, setting)) is None:
            model = jnp.asarray(stored["monitor", setting])
        monitor = monitor._replace(**{setting: model})
    if not _under(stored, ("trace",)):
        trace = None
    elif trace is None:
        columns = "value", "grad_norm", "stepsize"
        trace = Trace(*(jnp.asarray(stored["trace", name]) for name in columns))
    return dataclasses.replace(like, state=state, monitor=monitor, trace=trace)


def _default_that_made(state: Leaves) -> Any:
    """The method behind a state, if it is one that a release has had as its default."""
    if (coupling := state.get(("metric", "coupling"))) is not None:
        method = guarded_lbfgs if _under(state, ("guard",)) else fast_graal
        return method(memory=coupling.shape[-1])
    return fast_graal() if _under(state, ("safeguard",)) else None


def _kind(state: Any) -> tuple[int, bool]:
    return state.memory, getattr(state, "guard", None) is None


def _require_fit(like: Leaves, stored: Leaves) -> None:
    misfits = [
        f"`{'.'.join(address)}` is {_describe(stored.get(address))} in the checkpoint but "
        f"{_describe(like.get(address))} in `like`"
        for address in like | stored
        if not _fits(stored.get(address), like.get(address))
    ]
    if misfits:
        more = f", and {len(misfits) - 1} more leaves differ" if len(misfits) > 1 else ""
        raise ValueError(
            f"`like` does not fit the checkpoint: {misfits[0]}{more}. Build `like` with "
            "`jax.eval_shape` from the call that made what was saved: the same shapes, `method`, "
            "`prox`, `has_aux` and `record`, and the same `jax_enable_x64`."
        )


def _fits(array: Any, model: Any) -> bool:
    if array is None or model is None:
        return False
    if is_key(model) and is_key(array):
        return (array.shape, array.dtype) == (model.shape, model.dtype)
    if is_key(model):
        model = jax.eval_shape(jax.random.key_data, model)
    if is_key(array):
        return False
    if np.shape(array) != np.shape(model):
        return False
    if not hasattr(model, "dtype"):  # A Python number, such as a count of epochs, holds any.
        return True
    dtype = model.dtype if _is_on_host(model) else jax.dtypes.canonicalize_dtype(model.dtype)
    if hasattr(array, "dtype"):
        return array.dtype == dtype
    return _stands_for_a_number(model) or _holds_exactly(dtype, array)


def _is_on_host(model: Any) -> bool:
    return isinstance(model, np.ndarray | np.generic)


def _stands_for_a_number(model: Any) -> bool:
    """`jax.eval_shape` turns a Python number into a weakly typed scalar."""
    return not hasattr(model, "dtype") or getattr(model, "weak_type", False)


def _holds_exactly(dtype: np.dtype, number: float) -> bool:
    with np.errstate(all="ignore"):
        kept = np.asarray(number).astype(dtype).item()
    return type(kept) is type(number) and np.array_equal(kept, number, equal_nan=True)


def _describe(leaf: Any) -> str:
    if leaf is None:
        return "absent"
    return f"{leaf.dtype}{list(leaf.shape)}" if hasattr(leaf, "dtype") else type(leaf).__name__


def _placed(array: Any, model: Any) -> Any:
    if _is_on_host(model):
        return np.asarray(array, model.dtype)
    if not hasattr(model, "dtype") or (_stands_for_a_number(model) and not hasattr(array, "dtype")):
        return np.asarray(array).item()
    if is_key(model) and not is_key(array):
        impl = jax.random.key_impl(jnp.zeros((), model.dtype))  # a template may hold no array
        array = jax.random.wrap_key_data(array, impl=impl)
    sharding = _sharding(model)
    if sharding is None:
        return jnp.asarray(array, model.dtype)
    if is_key(model):
        return jax.device_put(array, sharding)
    on_host = np.asarray(array, model.dtype)
    return jax.make_array_from_callback(model.shape, sharding, lambda index: on_host[index])


def _sharding(model: Any) -> Any:
    """None leaves an array free to join others on any devices."""
    if not getattr(model, "committed", True):
        return None
    sharding = getattr(model, "sharding", None)
    if isinstance(sharding, NamedSharding) and isinstance(sharding.mesh, AbstractMesh):
        # `jax.eval_shape` keeps the axes but not the devices, which `jax.set_mesh` may supply.
        mesh = jax.sharding.get_mesh()
        same = not mesh.empty and mesh.abstract_mesh == sharding.mesh
        return NamedSharding(mesh, sharding.spec) if same else None
    return sharding


def _leaves(holder: Tree) -> Leaves:
    return {_address(path): leaf for path, leaf in jax.tree.leaves_with_path(holder)}


def _address(path: KeyPath) -> Address:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _under(leaves: Leaves, head: Address) -> Leaves:
    depth = len(head)
    return {address[depth:]: leaf for address, leaf in leaves.items() if address[:depth] == head}


def _is_result(node: object) -> bool:
    return isinstance(node, Result)


def is_key(leaf: object) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
