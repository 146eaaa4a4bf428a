"""Keeps a challenge's probes feasible, without letting an edge bend them out of a narrow valley."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.numerics import tree
from graal_jax.numerics.tree import Tree
from graal_jax.prox._entrywise import kinds
from graal_jax.prox._face import Face

_NOTABLE_CUT = 1e-2  # as a share of the whole probe
# Only these can cut a probe without stopping a variable: by a slanted edge, or by their rounding.
_SLANTED = {"l2_ball", "l1_ball", "halfspace", "affine", "psd_cone", "custom"}


def feasible_probe(prox: Any, face: Face, step: Tree, scale: Tree) -> tuple[Tree, Tree]:
    """The end of the step, and the scale with 0 for each variable that a bound has stopped.

    Those are held from then on. A kink of a penalty stops nothing, since the valley may go on
    beyond it. A step that a slanted edge would turn goes backwards, which shows the same curvature.
    """
    wanted = tree.add(face.point, step)
    if prox is None:
        return wanted, scale

    def projected(times: int) -> Tree:
        return prox(tree.add_scaled(face.point, times, step), tree.scalar(0, step))

    probe = projected(1)
    cuts = tree.sub(wanted, probe)
    stopped = _are_notable(cuts, step, scale)
    if kinds(prox) & _SLANTED:
        stays = jax.tree.map(lambda cut, a, b: (cut != 0) & (a == b), cuts, probe, projected(2))
        is_unforeseen = tree.total(_are_notable(face.project(cuts), step, scale)) > 0
        turned = is_unforeseen & (tree.total(stays) == 0)
        probe = tree.select(turned, projected(-1), probe)
        stopped = jax.tree.map(jnp.logical_and, stopped, stays)
    return probe, jax.tree.map(lambda held, old: jnp.where(held, 0, old), stopped, scale)


def _are_notable(cuts: Tree, step: Tree, scale: Tree) -> Tree:
    length = tree.length(tree.over(step, scale))

    def is_notable(cut: Array, move: Array, own: Array) -> Array:
        return (cut > move / 2) & (cut > _NOTABLE_CUT * length.astype(own.dtype) * own)

    return jax.tree.map(is_notable, *tree.magnitudes((cuts, step)), scale)
