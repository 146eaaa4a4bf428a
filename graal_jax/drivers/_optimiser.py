"""One update of any Optax optimiser, fed all that it might ask for."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax import _tree as tree
from graal_jax._states import method_states
from graal_jax._tree import Tree
from graal_jax.drivers._objective import Objective, Sample
from graal_jax.prox import Prox

_NO_PROX = "This `method` cannot use a `prox`. Use `gj.fast_graal()`, which can."


class _WatchedProx:
    """Notes whether the optimiser applied the prox: Optax ignores keywords it does not know."""

    def __init__(self, prox: Prox, params: Tree) -> None:
        self._prox = prox
        self._structure: Any = jax.tree.structure(params)
        self.applied = False

    def __call__(self, params: Tree, stepsize: Any) -> Tree:
        if self._structure != jax.tree.structure(params):
            raise ValueError(
                "A `prox` acts on all parameters, so `method` cannot be masked or partitioned. "
                "To treat leaves differently, use `gj.prox.per_leaf`."
            )
        self.applied = True
        return self._prox(params, stepsize)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._prox, name)


def update(
    method: optax.GradientTransformation, objective: Objective, sample: Sample, state: Any
) -> tuple[Tree, Any, Array, Array]:
    """The next point, the new state, the stepsize, and whether a method of ours lost it to NaN."""
    extras: dict[str, Any] = {
        "value": sample.smooth_value,
        "grad": sample.gradient,
        "value_fn": lambda params: objective.smooth(tree.cast_like(params, sample.params))[0],
    }
    if objective.prox is not None:
        if not method_states(state):
            raise ValueError(_NO_PROX)
        extras["prox"] = _WatchedProx(objective.prox, sample.params)
    updates, new_state = optax.with_extra_args_support(method).update(
        sample.gradient, state, sample.params, **extras
    )
    if objective.prox is not None and not extras["prox"].applied:
        raise ValueError(_NO_PROX)

    if ours := method_states(new_state):
        stepsize = ours[0].stepsize
        broken = jnp.isnan(stepsize)
    else:
        stepsize = tree.divide(tree.norm(updates), tree.norm(sample.gradient))
        broken = jnp.asarray(False)
    params = optax.apply_updates(sample.params, updates)
    return params, tree.cast_like(new_state, state), tree.scalar(stepsize, params), broken
