"""The functions that make a prox from your own functions, or from other proxes."""

from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from graal_jax.base.tree import Tree
from graal_jax.data.arguments import as_arguments, refuse_numpy_matrices
from graal_jax.prox import _operators as operators
from graal_jax.prox._labels import keeps_labels
from graal_jax.prox._prox import Prox


@keeps_labels
def custom(
    operator: Callable[..., Tree],
    penalty: Callable[..., ArrayLike] | None = None,
    args: Any = (),
    *,
    separable: bool = False,
) -> Prox:
    """A convex function of your own.

    Args:
      operator: `operator(params, stepsize, *args)` returns the u that minimises
        stepsize * h(u) + |u - params|^2 / 2. The stepsize is positive, but may be tiny.
      penalty: `penalty(params, *args)` returns h at a feasible point. Leave it out only if h is a
        constraint and `operator` a projection.
      args: arrays for both, which can then be batched and changed without compiling again.
      separable: whether h is a sum over the entries. `stepsize` is then shaped like `params`, with
        one for each entry, and the units of the variables do not matter to the default method.
    """
    if not callable(operator) or not (penalty is None or callable(penalty)):
        raise TypeError(
            "`custom` takes the functions `operator(params, stepsize)` and `penalty(params)`."
        )
    functions = (f if f is None else jax.tree_util.Partial(f) for f in (operator, penalty))
    rule = operators.SEPARABLE_CUSTOM if separable else operators.CUSTOM
    args = args if isinstance(args, tuple) else (args,)
    refuse_numpy_matrices(args=args)
    return Prox(rule, (*functions, as_arguments("args", args)))


def per_leaf(proxes: Tree) -> Prox:
    """Different operators for different parts of the parameters.

    Args:
      proxes: a tree shaped like the parameters, or like their top levels, with a `Prox` for each
        part, or None to leave it free: `{"weights": gj.prox.l1(0.1), "intercept": None}`.
    """
    for part in jax.tree.leaves(proxes, is_leaf=operators.is_prox_or_none):
        if not operators.is_prox_or_none(part):
            raise TypeError(f"`per_leaf` takes a tree of proxes and None, but it holds {part!r}.")
    return Prox(operators.PER_LEAF, (proxes,))
