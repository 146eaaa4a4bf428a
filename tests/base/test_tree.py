"""Vector arithmetic, against NumPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from graal_jax.base import tree


@pytest.mark.parametrize("size", [30, 30_000])
def test_the_norm_is_right_at_any_magnitude(size):
    direction = np.random.default_rng(0).normal(size=size)
    norm_and_gradient = jax.jit(jax.value_and_grad(lambda x: tree.norm((x[:7], x[7:]))))
    for unit in (1e-30, 1e-20, 1e-10, 1.0, 1e10, 1e20, 1e30):
        norm, gradient = norm_and_gradient(jnp.asarray(unit * direction, jnp.float32))
        np.testing.assert_allclose(norm, unit * np.linalg.norm(direction), rtol=1e-5)
        np.testing.assert_allclose(gradient, direction / np.linalg.norm(direction), rtol=1e-4)
    norm, gradient = norm_and_gradient(jnp.zeros(size, jnp.float32))
    assert norm == 0
    assert not gradient.any()
