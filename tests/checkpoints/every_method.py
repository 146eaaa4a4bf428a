"""Pickles the state of every method, and the objects that users keep beside them, in one file.

`python every_method.py FILE`, with a release and its own `tests` folder on the path. As with
`catalogue.py`, the file is made once.
"""

import pickle
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from contract.cases import CASES
from support import optax_loop

import graal_jax as gj

START, SOLUTION = np.zeros(2, np.float32), np.array([1.0, -2.0], np.float32)

# The names under which earlier releases stored the cases of `contract.cases`.
FORMER_NAMES = {"guarded_graal": "guarded_lbfgs-memory"}


def case_named(name):
    return CASES[FORMER_NAMES.get(name, name)]


def loss(x):
    return jnp.sum(jnp.array([1.0, 4.0]) * (x - SOLUTION) ** 2) / 2


if __name__ == "__main__":
    kept = {
        "states": {name: optax_loop(c.build(), loss, START, 5)[:2] for name, c in CASES.items()},
        "proxes": [gj.prox.l1(0.5), gj.prox.box(0, 1), gj.prox.l2_ball(1.0)],
        "smoothness": gj.Smoothness(4.0, 0.1),
    }
    with Path(sys.argv[1]).open("xb") as file:
        pickle.dump(kept, file)
