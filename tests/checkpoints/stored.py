"""The solve whose Result is stored in format-1/, which `stored.py FOLDER` saves anew."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp

import graal_jax as gj

SCALES = np.array([1.0, 30.0, 900.0], np.float32)
START = {"w": np.full(3, 2.0, np.float32), "b": np.float32(0.0)}
OPTIONS = {"prox": gj.prox.per_leaf({"w": gj.prox.l1(1.0), "b": None})}
SOLUTION = {"w": 1 - 1 / (2 * SCALES), "b": 3.0}


def loss(params):
    return jnp.sum(SCALES * (params["w"] - 1) ** 2) + jnp.cosh(params["b"] - 3)


def first_part():
    return gj.run(loss, START, num_evals=6, **OPTIONS)


def restore(folder):
    template = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), jax.eval_shape(first_part))
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(Path(folder).resolve(), template)


if __name__ == "__main__":
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(Path(sys.argv[1]).resolve(), first_part())
