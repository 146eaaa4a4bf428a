"""Gradient steps that are safe under generalised smoothness, and what a run of them proves."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax.base import checks, tree
from graal_jax.methods.shared.smoothness import Smoothness, require_affine

# Half the root of nu = exp(-nu): the largest eta that the proofs of Gorbunov et al. admit.
GORBUNOV_FACTOR = 0.5671432904097838 / 2

VANKOV_RULES = ("vankov_optimal", "vankov_simplified", "vankov_clipped")
RULES = ("tyurin", *VANKOV_RULES, "gorbunov")

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def require_rule(rule: str, choices: tuple[str, ...], smoothness: Smoothness) -> None:
    checks.require_choice("rule", rule, choices)
    if rule != "tyurin":
        require_affine(f"The rule {rule!r}", smoothness)


def safe_stepsize(rule: str, ell: Smoothness, s: Array) -> Array:
    """The stepsize of `rule` at a point whose gradient has the norm s."""
    if ell.power != 1:
        # The mean of 1 / ell over [s, 2 s], by Gauss-Legendre quadrature.
        nodes, weights = tree.scalar((_NODES + 3) / 2, s), tree.scalar(_WEIGHTS / 2, s)
        return jnp.sum(weights / ell(s * nodes))
    l0, slope = tree.scalar(ell.l0, s), tree.scalar(ell.l1, s) * s
    if rule == "vankov_simplified":
        return 1 / (l0 + 1.5 * slope)
    if rule == "vankov_clipped":
        return 1 / jnp.maximum(2 * l0, 3 * slope)
    if rule == "gorbunov":
        return GORBUNOV_FACTOR / (l0 + slope)
    share = slope / (l0 + slope)
    return jnp.where(share > 0, tree.divide(jnp.log1p(share), share), 1) / (l0 + slope)


def gap_bound(
    loss: Array, grad_norm: Array, stepsize_sum: Array, radius: Any, lower_bound: Any
) -> Array:
    """A bound on f - f* after safe gradient steps, which never move away from a minimiser."""
    radius = tree.scalar(radius, loss)
    bound = jnp.minimum(grad_norm * radius, radius**2 / (2 * stepsize_sum))
    if lower_bound is None:
        return bound
    return jnp.minimum(bound, loss - tree.scalar(lower_bound, loss))


def first_gap(initial_gap: Any, grad_norm: Array, radius: Any) -> Array:
    """The user's bound on f(x_0) - f*, or else the one that convexity gives."""
    if initial_gap is None:
        return grad_norm * tree.scalar(radius, grad_norm)
    return tree.scalar(initial_gap, grad_norm)
