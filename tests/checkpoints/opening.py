"""Opens the fixtures as a user does, and as Orbax wrote them."""

import functools
import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
from checkpoints import catalogue, every_method, further_results

import graal_jax as gj

FIXTURES = Path(__file__).parent
FORMAT_1, FORMAT_2 = FIXTURES / "release-2fa6b90", FIXTURES / "release-d66f53c"
FORMAT_3 = FIXTURES / "release-f2e86b7"
PUBLIC_FIELDS = "params", "value", "grad_norm", "num_evals", "status", "aux", "trace", "next_params"
OPTIMISERS = catalogue.OPTIMISERS | further_results.OPTIMISERS


@functools.cache
def template(item):
    kind, _, name = item.partition("-")
    if item == "result-batch":
        return jax.eval_shape(catalogue.solve_batch, catalogue.batch_of_starts())
    if kind == "result":
        return jax.eval_shape(further_results.RESULTS.get(name, lambda: catalogue.solve(name)))
    return jax.eval_shape(lambda: catalogue.train(OPTIMISERS[name], 0))


@functools.cache
def opened(release, item):
    """By `gj.load` and by pickle, which must agree to the bit."""
    loaded = gj.load(release / item, template(item))
    unpickled = pickle.loads((release / f"{item}.pickle").read_bytes())
    assert_identical(loaded, unpickled)
    return loaded


def trained(name, checkpoint, steps=None):
    """The parameters and state of a case of `contract.cases`, by default at its solution."""
    return _training(name)(checkpoint, steps or every_method.case_named(name).steps)


@functools.cache
def _training(name):
    opt = every_method.case_named(name).build()

    def step(_, checkpoint):
        params, state = checkpoint
        value, grads = jax.value_and_grad(every_method.loss)(params)
        updates, state = opt.update(grads, state, params, value=value)
        return optax.apply_updates(params, updates), state

    return jax.jit(lambda checkpoint, steps: jax.lax.fori_loop(0, steps, step, tuple(checkpoint)))


def as_written(folder):
    """Onto the host, since the names of devices differ between releases of JAX."""
    with ocp.PyTreeCheckpointer() as checkpointer:
        leaves = checkpointer.metadata(folder).item_metadata.tree
        to_host = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), leaves)
        return checkpointer.restore(folder, restore_args=to_host)


def assert_identical(actual, expected):
    jax.tree.map(functools.partial(np.testing.assert_array_equal, strict=True), actual, expected)


def assert_holds(tree, written):
    def by_name(tree):
        paths = jax.tree.leaves_with_path(tree)
        return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in paths}

    assert_identical(by_name(tree), by_name(written))
