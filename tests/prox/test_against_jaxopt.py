"""The table of JAXopt's operators in docs/moving.md."""

import warnings

import jax
import numpy as np
import pytest

import graal_jax as gj

with warnings.catch_warnings(action="ignore"):  # JAXopt announces that it is unmaintained
    from jaxopt import projection, prox

RNG = np.random.default_rng(0)
POINT, NORMAL, ONES = 2 * RNG.normal(size=5), RNG.normal(size=5), np.ones(5)
MATRIX, RHS = RNG.normal(size=(2, 5)), RNG.normal(size=2)

ROWS = [
    (prox.prox_lasso, 0.7, gj.prox.l1),
    (prox.prox_non_negative_lasso, 0.1, gj.prox.non_negative_l1),
    (prox.prox_group_lasso, 0.7, gj.prox.group_lasso),
    (prox.prox_elastic_net, (0.7, 0.3), lambda a, b: gj.prox.elastic_net(a, a * b)),
    (projection.projection_box, (-0.1, 0.5), gj.prox.box),
    (projection.projection_non_negative, (), gj.prox.non_negative),
    (projection.projection_simplex, 2.0, gj.prox.simplex),
    (projection.projection_l1_ball, 1.5, gj.prox.l1_ball),
    (projection.projection_l2_ball, 0.5, gj.prox.l2_ball),
    (projection.projection_halfspace, (NORMAL, NORMAL @ POINT - 1), gj.prox.halfspace),
    (projection.projection_box_section, (-ONES, ONES, 1 + NORMAL**2, 0.5), gj.prox.box_section),
    (projection.projection_affine_set, (MATRIX, RHS), gj.prox.affine),
    (projection.projection_hyperplane, (NORMAL, 0.5), lambda a, b: gj.prox.affine([a], [b])),
]


@pytest.mark.long
@pytest.mark.parametrize(("theirs", "settings", "ours"), ROWS, ids=[r[0].__name__ for r in ROWS])
def test_the_same_settings_give_the_same_point(theirs, settings, ours):
    operator = ours(*settings) if isinstance(settings, tuple) else ours(settings)
    expected = jax.jit(lambda x: theirs(x, settings))(POINT)
    assert not np.allclose(expected, POINT)
    np.testing.assert_allclose(jax.jit(operator)(POINT), expected, atol=1e-4)
