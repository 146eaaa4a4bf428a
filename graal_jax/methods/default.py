"""What the drivers use when no method is named."""

import jax
import optax

from graal_jax._tree import Tree
from graal_jax.methods.accelerated_graal import accelerated_graal
from graal_jax.methods.fast_graal import fast_graal

DEFAULT_SWEEP_METHOD = accelerated_graal


def default_method(params: Tree) -> optax.GradientTransformationExtraArgs:
    unknowns = sum(leaf.size for leaf in jax.tree.leaves(params))
    return fast_graal(memory=10 if unknowns <= 100_000 else 0)
