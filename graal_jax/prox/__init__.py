"""Penalties and constraints, given by their proximal operators.

Each acts on the whole parameter tree as one vector, or on each matrix in it; `per_leaf` gives
leaves different ones. All are pytrees, so their settings can be traced, batched and differentiated.
They can be added, as in `l1(0.1) + box(0, 1)`, and put on a map, as in `l1(0.1).of(jnp.diff)`.
"""

from graal_jax.prox.interface import Prox
from graal_jax.prox.linear import affine, halfspace
from graal_jax.prox.penalties import elastic_net, group_lasso, l1, non_negative_l1, pinball
from graal_jax.prox.section import box_section, l1_ball, simplex
from graal_jax.prox.sets import box, l2_ball, non_negative
from graal_jax.prox.spectral import nuclear_norm, psd_cone
from graal_jax.prox.user_defined import custom, per_leaf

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
