"""What the drivers use when no method is named."""

from typing import Any

import optax

from graal_jax.methods.fast_graal import fast_graal
from graal_jax.methods.lbfgs.metric import LARGEST_FULL
from graal_jax.methods.lbfgs.steps import guarded_lbfgs, memory_for

_FEW_UNKNOWNS = 10_000
_LEAST_MEMORY, _MOST_MEMORY = 3, 64
_DATA_PER_PAIR = 8  # numbers for each unknown


def default_method(
    unknowns: int, data_size: int, resumed_state: Any = None
) -> optax.GradientTransformationExtraArgs:
    """`guarded_lbfgs` with as much memory as pays.

    A step reads the pairs as an evaluation reads the data. So more data pay for more pairs, which
    save evaluations. A resumed solve keeps its memory, and `fast_graal` if that made it.
    """
    if hasattr(resumed_state, "memory"):
        guarded = getattr(resumed_state, "guard", None) is not None
        return (guarded_lbfgs if guarded else fast_graal)(memory=resumed_state.memory)
    if unknowns <= LARGEST_FULL:  # The memory is named, so that resuming finds the same programs.
        return guarded_lbfgs(memory=memory_for(unknowns))
    memory = min(_LEAST_MEMORY + data_size // (_DATA_PER_PAIR * unknowns), _MOST_MEMORY)
    if unknowns <= _FEW_UNKNOWNS:
        memory = max(memory, memory_for(unknowns))
    return guarded_lbfgs(memory=memory)
