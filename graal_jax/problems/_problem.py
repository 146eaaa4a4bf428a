"""An objective together with its data and what is known about it."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from graal_jax.base import checks
from graal_jax.base.tree import Tree


@jax.tree_util.register_pytree_node_class
class Problem:
    """The objective `fun(params, *args)`, a start, and facts about it. It is a pytree.

    Solve it with `gj.minimize(problem.fun, problem.x0, args=problem.args)`. Calling
    `problem(params)` evaluates it.

    Each fact (`lipschitz`, `l0`, `l1`, `solution`, `optimal_value`) is given as a value, or as a
    function of the problem that runs when the fact is first read. A fact that is unknown or does
    not exist reads as None; if that depends on traced data, it is inf or NaN instead.

    Attributes:
      fun: the objective. Problems from one factory share it, and so share compiled programs.
      x0: the customary start.
      args: the data and penalties.
      name: a label for tables and plots.
      classes: for labels, an array of the classes in the order that the model uses. It is None if
        they are traced, and in a copy that JAX has rebuilt from the problem's leaves.
    """

    classes: Any = None

    def __init__(
        self,
        fun: Callable[..., Array],
        x0: Tree,
        *,
        args: tuple[Any, ...] = (),
        name: str = "problem",
        lipschitz: Any = None,
        l0: Any = None,
        l1: Any = None,
        solution: Any = None,
        optimal_value: Any = None,
        classes: Any = None,
    ) -> None:
        if not isinstance(args, tuple):
            raise TypeError("`args` must be a tuple. For one argument, write `args=(data,)`.")
        if (l0 is None) != (l1 is None):
            raise ValueError("`l0` and `l1` bound the Hessian together: give both or neither.")
        self.fun, self.x0, self.args, self.name = fun, x0, args, name
        self.classes = classes
        self._facts = {
            "lipschitz": lipschitz,
            "l0": l0,
            "l1": l1,
            "solution": solution,
            "optimal_value": optimal_value,
        }
        self._computed: dict[str, Any] = {}

    def __call__(self, params: Tree) -> Array:
        return self.fun(params, *self.args)

    @property
    def lipschitz(self) -> Any:
        """An upper bound L on the norm of the Hessian."""
        return self._read("lipschitz")

    @property
    def l0(self) -> Any:
        """L0 of the bound |Hessian| <= L0 + L1 |gradient|. It is L for an L-smooth problem."""
        return self.lipschitz if self._facts["l0"] is None else self._read("l0")

    @property
    def l1(self) -> Any:
        """L1 of the bound |Hessian| <= L0 + L1 |gradient|. It is 0 for an L-smooth problem."""
        if self._facts["l1"] is not None:
            return self._read("l1")
        return None if self.lipschitz is None else 0 * self.lipschitz

    @property
    def solution(self) -> Tree:
        """A minimiser."""
        return self._read("solution")

    @property
    def optimal_value(self) -> Any:
        """The least value of the objective."""
        if self._facts["optimal_value"] is not None:
            return self._read("optimal_value")
        return None if self.solution is None else self(self.solution)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some of the constructor's arguments changed.

        Facts given as functions, as those of every factory are, follow new `args`.
        """
        current = {"fun": self.fun, "x0": self.x0, "args": self.args, "name": self.name}
        return Problem(**(current | {"classes": self.classes} | self._facts | changes))

    def _read(self, name: str) -> Any:
        rule = self._facts[name]
        if not inspect.isfunction(rule):
            return rule
        if name not in self._computed:
            fact = rule(self)
            if not checks.is_concrete(fact):
                return fact  # A tracer that was kept would outlive its trace.
            exists = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fact))
            self._computed[name] = fact if exists else None
        return self._computed[name]

    def __repr__(self) -> str:
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(self.x0))
        return f"Problem({self.name}, {size} unknowns)"

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        rules = {name: fact for name, fact in self._facts.items() if inspect.isfunction(fact)}
        values = {name: fact for name, fact in self._facts.items() if name not in rules}
        return (self.x0, self.args, values), (self.fun, self.name, tuple(rules.items()))

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: tuple[Any, ...]) -> "Problem":
        # JAX rebuilds pytrees around placeholders, which the constructor's checks would reject.
        problem = object.__new__(cls)
        problem.fun, problem.name, rules = static
        problem.x0, problem.args, values = children
        problem._facts, problem._computed = {**values, **dict(rules)}, {}
        return problem
