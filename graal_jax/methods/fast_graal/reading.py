"""One evaluation, measured once for all the parts of `fast_graal`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.prox import proximal

# With nothing known yet, the first step is this share of max(|x|, 1) long.
_PROBE = 0.1


class Reading(NamedTuple):
    point: Tree
    gradient: Tree  # 0 if it was not finite
    finite: Array
    penalty: Array  # h(point)
    scales: proximal.Scales
    residual_norm: Array  # |gradient|, or that of the proximal residual

    def probe_length(self) -> Array:
        return _PROBE * jnp.maximum(self.scales.size, 1)

    def shortest_length(self) -> Array:
        """A shorter step would be lost to rounding."""
        return tree.epsilon(self.point) * self.scales.size + 1e-30


def read(new: Evaluation, prox: Any) -> Reading:
    grad_norm = tree.norm(new.gradient)
    finite = jnp.isfinite(grad_norm) & jnp.isfinite(new.loss)
    gradient = control.select(finite, new.gradient, tree.zeros_like(new.gradient))
    grad_norm = jnp.where(finite, grad_norm, 0)
    size = tree.length(new.point)
    if prox is None:
        scales = proximal.Scales(size, grad_norm)
        return Reading(new.point, gradient, finite, jnp.zeros_like(size), scales, grad_norm)
    penalty = prox.penalty(new.point)
    coarse = proximal.measure_scales(jnp.maximum(size, 1), grad_norm, penalty)
    stepsize = proximal.measuring_stepsize(coarse, jnp.inf)
    residual_norm = proximal.residual_norm(prox, new.point, gradient, stepsize)
    return Reading(new.point, gradient, finite, penalty, coarse._replace(size=size), residual_norm)
