"""Run twice by test_parallel.py, as `one_of_two_processes.py PORT ID`. Each holds half the rows."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import graal_jax as gj

address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
jax.distributed.initialize(
    coordinator_address=address,
    coordinator_bind_address=address,
    num_processes=2,
    process_id=rank,
    cluster_detection_method="deactivate",
    initialization_timeout=120,
)
mesh = jax.make_mesh((2,), ("all",), axis_types=(AxisType.Auto,))


def spread(array):
    own = np.split(array.astype(np.float32), 2)[rank]
    return jax.make_array_from_process_local_data(NamedSharding(mesh, P("all")), own)


rng = np.random.default_rng(0)
features, targets = rng.normal(size=(64, 6)), rng.normal(size=64)
fun = lambda w, a, b: jnp.mean((a @ w - b) ** 2)  # noqa: E731
result = gj.minimize(fun, np.zeros(6), args=(spread(features), spread(targets)))
np.testing.assert_allclose(result.params, np.linalg.lstsq(features, targets)[0], atol=1e-4)
print(result)

centres = rng.normal(size=8)
fun = lambda x, centres: jnp.sum(jnp.cosh(x - centres))  # noqa: E731
result = gj.minimize(fun, spread(np.zeros(8)), args=spread(centres), method=gj.fast_graal())
np.testing.assert_allclose(result.params.addressable_data(0), np.split(centres, 2)[rank], atol=1e-4)
print(result)
jax.distributed.shutdown()
