"""What the drivers use when no method is named."""

import optax

from graal_jax._tree import Tree
from graal_jax.methods.accelerated_graal import accelerated_graal

DEFAULT_SWEEP_METHOD = accelerated_graal


def default_method(params: Tree) -> optax.GradientTransformationExtraArgs:
    return accelerated_graal()
