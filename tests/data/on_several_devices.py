"""Run by `test_ellpack.py`, in a process of its own, since it sets the number of devices."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import graal_jax as gj

jax.config.update("jax_num_cpu_devices", 2)
X = np.float32([[1, 0], [0, 2], [3, 1], [0, 0]])
POINTS = np.float32([[1, 2], [3, 5]])
MATRIX = gj.problems.least_squares(scipy.sparse.csr_array(X), np.ones(4)).args[0]


def gradients(points, matrix):
    return jax.vmap(jax.grad(lambda w: jnp.sum((matrix @ w) ** 2) / 2))(points)


def check(found):
    np.testing.assert_allclose(found, POINTS @ X.T @ X, rtol=1e-6)


mesh = jax.make_mesh((2,), ("i",), axis_types=(AxisType.Auto,))
spread = jax.device_put(POINTS, NamedSharding(mesh, P("i")))
check(jax.jit(gradients)(spread, MATRIX))
check(gradients(spread, jax.device_put(MATRIX, NamedSharding(mesh, P()))))
mapped = jax.shard_map(gradients, mesh=mesh, in_specs=(P("i"), P()), out_specs=P("i"))
check(jax.jit(mapped)(spread, MATRIX))

PLAIN = BCOO.from_scipy_sparse(scipy.sparse.coo_array(X))
sharded = jax.device_put(PLAIN, NamedSharding(mesh, P("i")))
kept = gj.problems.least_squares(sharded, np.ones(4)).args[0]
assert kept.data.sharding == sharded.data.sharding
check(jax.jit(gradients)(POINTS, kept))

second = jax.devices()[1]
moved = gj.problems.least_squares(jax.device_put(PLAIN, second), np.ones(4)).args[0]
assert gradients(POINTS, moved).devices() == {second}

# A sharding for `data` and `indices` is applied to every leaf.
check(jax.jit(gradients)(POINTS, jax.device_put(MATRIX, NamedSharding(mesh, P("i")))))
