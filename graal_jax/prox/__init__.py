"""Penalties and constraints, given by their proximal operators.

Each acts on the whole parameter tree as one vector; `per_leaf` gives leaves different ones. All are
pytrees, so their strengths and bounds can be traced, batched and differentiated.
"""

from graal_jax.prox._factories import (
    box,
    custom,
    elastic_net,
    group_lasso,
    l1,
    l2_ball,
    non_negative,
    per_leaf,
    simplex,
)
from graal_jax.prox._prox import Prox

__all__ = [
    "Prox",
    "box",
    "custom",
    "elastic_net",
    "group_lasso",
    "l1",
    "l2_ball",
    "non_negative",
    "per_leaf",
    "simplex",
]
