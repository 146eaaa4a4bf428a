"""Penalties and constraints, given by their proximal operators.

Each acts on the whole parameter tree as one vector, or on each matrix in it; `per_leaf` gives
leaves different ones. All are pytrees, so their settings can be traced, batched and differentiated.
They can be added, as in `l1(0.1) + box(0, 1)`, and put on a map, as in `l1(0.1).of(jnp.diff)`.
"""

from graal_jax.prox._constraints import (
    affine,
    box,
    box_section,
    halfspace,
    l1_ball,
    l2_ball,
    non_negative,
    psd_cone,
    simplex,
)
from graal_jax.prox._factories import custom, per_leaf
from graal_jax.prox._penalties import (
    elastic_net,
    group_lasso,
    l1,
    non_negative_l1,
    nuclear_norm,
    pinball,
)
from graal_jax.prox._prox import Prox

__all__ = [
    "Prox",
    "affine",
    "box",
    "box_section",
    "custom",
    "elastic_net",
    "group_lasso",
    "halfspace",
    "l1",
    "l1_ball",
    "l2_ball",
    "non_negative",
    "non_negative_l1",
    "nuclear_norm",
    "per_leaf",
    "pinball",
    "psd_cone",
    "simplex",
]
