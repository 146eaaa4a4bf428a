"""The calls behind the stored results and optimiser states.

`python catalogue.py FOLDER` saves them all with the installed release, by Orbax and by pickle. A
folder of fixtures is made once, by the release that it is named for, and never again.
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp

import graal_jax as gj

SCALES = np.array([1.0, 8.0, 60.0], np.float32)
START = {"w": np.full(3, 2.0, np.float32), "b": np.float32(0.0)}
LASSO = gj.prox.per_leaf({"w": gj.prox.l1(1.0), "b": None})


def loss(params):
    return jnp.sum(SCALES * (params["w"] - 1) ** 2) + jnp.cosh(params["b"] - 3)


def loss_and_aux(params):
    return loss(params), {"total": params["w"].sum()}


def solution(options):
    return {"w": 1 - ("prox" in options) / (2 * SCALES), "b": 3.0}


# name -> (the evaluations allowed before the result is stored, the options of `minimize`)
RESULTS = {
    "default": (6, {}),
    "default-finished": (10_000, {}),
    "default-tol-aux": (6, {"tol": 1e-4, "has_aux": True}),
    "default-prox": (6, {"prox": LASSO}),
    "no-memory": (12, {"method": gj.fast_graal()}),
    "no-memory-prox": (12, {"method": gj.fast_graal(), "prox": LASSO}),
    "memory": (6, {"method": gj.fast_graal(memory=4)}),
    "accelerated": (300, {"method": gj.accelerated_graal()}),
    "chain": (6, {"method": optax.chain(optax.clip(500.0), gj.fast_graal(memory=4))}),
}
OPTIMISERS = {
    "no-memory": gj.fast_graal(),
    "memory": gj.fast_graal(memory=4),
    "chain": optax.chain(optax.clip(500.0), gj.fast_graal(memory=4)),
    "accelerated": gj.accelerated_graal(1e-3),
    "ac-fgm": gj.ac_fgm(),
}


def solve(name, start=START, finish=False):
    max_evals, options = RESULTS[name]
    fun = loss_and_aux if options.get("has_aux") else loss
    return gj.minimize(fun, start, max_evals=10_000 if finish else max_evals, **options)


def batch_of_starts():
    return jax.tree.map(lambda leaf: np.stack([leaf, leaf + 1]), START)


def solve_batch(starts, num_evals=5):
    return jax.vmap(lambda start: gj.run(loss, start, num_evals=num_evals))(starts)


def train(opt, steps, checkpoint=None):
    """A user's loop, whose checkpoint holds the parameters and the optimiser's state."""
    opt = OPTIMISERS.get(opt, opt)

    def step(_, carry):
        value, grads = jax.value_and_grad(loss)(carry["params"])
        updates, state = opt.update(grads, carry["state"], carry["params"], value=value)
        return {"params": optax.apply_updates(carry["params"], updates), "state": state}

    checkpoint = checkpoint or {"params": START, "state": opt.init(START)}
    return jax.lax.fori_loop(0, steps, step, checkpoint)


def save_by_orbax(path, item):
    """For releases that have no `gj.save`."""
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(path, item)


def items():
    results = {f"result-{name}": solve(name) for name in RESULTS}
    results["result-batch"] = solve_batch(batch_of_starts())
    return results | {f"state-{name}": train(name, 7) for name in OPTIMISERS}


def store(folder, items):
    folder.mkdir()
    for name, item in items.items():
        getattr(gj, "save", save_by_orbax)(folder / name, item)
        (folder / name / "commit_success.txt").unlink(missing_ok=True)  # it holds a machine's path
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(item))


if __name__ == "__main__":
    store(Path(sys.argv[1]).resolve(), items())
