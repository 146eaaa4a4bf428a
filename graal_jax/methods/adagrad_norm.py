"""AdaGrad with one stepsize for all coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.adaptation import SHRINK_AFTER_NON_FINITE, is_finite
from graal_jax.methods.shared.contract import as_transformation
from graal_jax.methods.shared.curvature import Evaluation, blank_evaluation


@stored_as("adagrad_norm")
class AdagradNormState(NamedTuple):
    last: Evaluation  # the latest finite evaluation
    history: Array  # sqrt(|g_0|^2 + ... + |g_k|^2)
    stepsize: Array

    def output(self) -> Tree:
        return self.last.point


def adagrad_norm(radius: ArrayLike = 1.0) -> optax.GradientTransformationExtraArgs:
    """Gradient descent with the stepsize radius / sqrt(|g_0|^2 + ... + |g_k|^2).

    One evaluation an iteration, and no values. The stepsize never grows, so a steep start slows
    the whole run.

    Proven for convex, L-smooth f and any `radius`: a gap of O(1 / k) at the mean of the iterates.
    The answer is the last iterate.

    Ours: a step that ends at a non-finite evaluation is taken again with a tenth of the stepsize.

    Args:
      radius: the length of the first step; best near the distance to a minimiser.

    Reference:
      Eq. 5 of Borodich and Kovalev, arXiv:2507.09823, after Duchi, Hazan and Singer (2011) and
      McMahan and Streeter (2010).
    """
    checks.require_positive("radius", radius)

    def init(x0: Tree) -> AdagradNormState:
        return AdagradNormState(blank_evaluation(x0), tree.scalar(0, x0), tree.scalar(0, x0))

    def advance(state: AdagradNormState, new: Evaluation) -> tuple[Tree, AdagradNormState]:
        finite = is_finite(new)
        last = control.select(finite, new, state.last)
        grown = tree.norm((state.history, tree.norm(last.gradient)))
        history = jnp.where(finite, grown, state.history / SHRINK_AFTER_NON_FINITE)
        stepsize = tree.divide(tree.scalar(radius, history), history)
        target = tree.add_scaled(last.point, -stepsize, last.gradient)
        return target, AdagradNormState(last, history, stepsize)

    return as_transformation("adagrad_norm", init, advance)
