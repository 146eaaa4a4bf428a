"""More calls behind stored results: paths, returned gradients, failures, and the default's state.

`python further_results.py FOLDER` saves these and those of `catalogue.py`, with the installed
release. As there, a folder is made once. Release d66f53c had `guarded_graal` for `guarded_lbfgs`.
"""

import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from checkpoints import catalogue
from checkpoints.catalogue import LASSO, START, loss

import graal_jax as gj

STRENGTHS = np.array([1.0, 0.1], np.float32)
LINKS = 150


def lasso(strength):
    return gj.prox.per_leaf({"w": gj.prox.l1(strength), "b": None})


def path():
    return gj.path(loss, START, STRENGTHS, prox=lasso, max_evals=6)


def returned(start=START, max_evals=10):
    return gj.minimize(jax.value_and_grad(loss), start, gradient="returned", max_evals=max_evals)


def wrong_gradient():
    def fun(params):
        return loss(params), jax.tree.map(lambda slope: slope + 0.5, jax.grad(loss)(params))

    return gj.minimize(fun, START, gradient="returned")


def no_minimiser():
    return gj.minimize(lambda x: jnp.sum(jnp.exp(-x)), np.zeros(2, np.float32))


def run_with_prox(start=START, num_evals=6):
    return gj.run(loss, start, prox=LASSO, num_evals=num_evals)


def sweep():
    method = functools.partial(gj.guarded_lbfgs, memory=20)
    return gj.sweep(loss, START, initial_stepsizes=[1e-3, 1e-2], num_evals=5, method=method)


def guarded_chain(start=START, max_evals=6):
    method = optax.chain(optax.clip(500.0), gj.guarded_lbfgs(memory=4))
    return gj.minimize(loss, start, method=method, max_evals=max_evals)


def hinged(x):
    """Its gradient stays large for long, so release d66f53c's guard takes over at 256."""
    links = jnp.diff(jnp.pad(x, 1, constant_values=(30, 0)))
    return jnp.sum(jnp.sqrt(1e-6 + links**2) + 1e-2 * links**2)


def taken_over(start=None, max_evals=270):
    start = np.zeros(LINKS, np.float32) if start is None else start
    return gj.minimize(hinged, start, method=gj.guarded_lbfgs(memory=2), max_evals=max_evals)


RESULTS = {
    "path": path,
    "member": lambda: jax.tree.map(lambda leaf: leaf[0], path()),
    "returned": returned,
    "wrong-gradient": wrong_gradient,
    "no-minimiser": no_minimiser,
    "run-prox": run_with_prox,
    "sweep": sweep,
    "guarded-chain": guarded_chain,
    "taken-over": taken_over,
}
OPTIMISERS = {
    "guarded": gj.guarded_lbfgs(memory=20),
    "guarded-chain": optax.chain(optax.clip(500.0), gj.guarded_lbfgs(memory=4)),
}

if __name__ == "__main__":
    items = catalogue.items() | {f"result-{name}": call() for name, call in RESULTS.items()}
    items |= {f"state-{name}": catalogue.train(opt, 7) for name, opt in OPTIMISERS.items()}
    catalogue.store(Path(sys.argv[1]).resolve(), items)
