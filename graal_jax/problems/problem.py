"""An objective with its data and what is known about it, alone or in a batch for `gj.sweep`."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO

from graal_jax.base import checks
from graal_jax.base.tree import Tree
from graal_jax.data.arguments import as_arguments, refuse_numpy_matrices
from graal_jax.data.tables import require_aligned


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


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """What `stack` returns.

    `lipschitz`, `l0`, `l1`, `solution` and `optimal_value` are the members' own, stacked along a
    first axis, or None if a member lacks one.

    Attributes:
      fun: the members' objective.
      x0: the first member's start.
      args: the members' arguments. Those that differ are stacked along a first axis.
      instance_axes: for each of `args`, 0 if it is stacked and None if it is shared.
      members: the problems themselves.
    """

    fun: Callable[..., Array]
    x0: Tree
    args: tuple[Any, ...]
    instance_axes: tuple[int | None, ...]
    members: tuple[Problem, ...]

    @property
    def lipschitz(self) -> Any:
        return self._stacked_fact("lipschitz")

    @property
    def l0(self) -> Any:
        return self._stacked_fact("l0")

    @property
    def l1(self) -> Any:
        return self._stacked_fact("l1")

    @property
    def solution(self) -> Tree:
        return self._stacked_fact("solution")

    @property
    def optimal_value(self) -> Any:
        return self._stacked_fact("optimal_value")

    def _stacked_fact(self, name: str) -> Any:
        facts = [getattr(member, name) for member in self.members]
        return None if any(fact is None for fact in facts) else _stacked(facts)

    def __repr__(self) -> str:
        return f"Batch({len(self.members)} x {self.members[0]}, instance_axes={self.instance_axes})"


def stack(problems: Iterable[Problem]) -> Batch:
    """Batch problems of one kind and shape. Data that all of them share is not repeated.

    Example:
      >>> import graal_jax as gj
      >>> batch = gj.problems.stack(gj.problems.norm_power(3, power) for power in (2, 4, 6))
      >>> batch.instance_axes
      (None, 0)
      >>> result = gj.sweep(
      ...     batch.fun, batch.x0, args=batch.args, instance_axes=batch.instance_axes,
      ...     initial_stepsizes=[1e-6, 1e-3], num_evals=50,
      ... )
      >>> result.value.shape
      (3, 2)
    """
    members = () if isinstance(problems, Problem) else tuple(problems)
    if not members or not all(isinstance(member, Problem) for member in members):
        raise TypeError("`stack` needs a list of one or more problems, as in `stack([p, q])`.")
    converted = [_converted(f"problems[{index}].args", each) for index, each in enumerate(members)]
    _require_alike(converted)
    columns = list(zip(*(member.args for member in converted), strict=True))
    shared = [all(_equal(column[0], other) for other in column[1:]) for column in columns]
    if all(shared):
        shared[-1] = False  # `vmap` needs one batched argument to learn the size of the batch.
    args = [
        column[0] if same else _stacked(column)
        for column, same in zip(columns, shared, strict=True)
    ]
    axes = tuple(None if same else 0 for same in shared)
    return Batch(members[0].fun, members[0].x0, tuple(args), axes, members)


def _converted(name: str, problem: Problem) -> Problem:
    refuse_numpy_matrices(**{name: problem.args})
    require_aligned(**{name: problem.args})
    return problem.replace(args=as_arguments(name, problem.args))


def _require_alike(members: Sequence[Problem]) -> None:
    first = members[0]
    if not first.args:
        raise ValueError("These problems have no `args` to stack. Pass their data in `args`.")
    for index, member in enumerate(members):
        if member.fun != first.fun:
            raise ValueError(
                f"Stacked problems must share one `fun`, but problem 0 is {first.name} and "
                f"problem {index} is {member.name}. Stack each kind on its own."
            )
        if _layout(member) != _layout(first):
            raise ValueError(
                f"Stacked problems must have equal shapes and dtypes, but (x0, args) is "
                f"{_layout(first)} in problem 0 and {_layout(member)} in problem {index}. "
                "To use different rows of one data set, give the other rows `sample_weight` 0."
            )


def _is_sparse(node: object) -> bool:
    return isinstance(node, BCOO)


def _layout(problem: Problem) -> Tree:
    def describe(leaf: Any) -> str:
        if _is_sparse(leaf):
            return f"sparse {leaf.dtype}{list(leaf.shape)}"
        return f"{jnp.result_type(leaf)}{list(np.shape(leaf))}"

    return jax.tree.map(describe, (problem.x0, problem.args), is_leaf=_is_sparse)


def _equal(first: Tree, other: Tree) -> bool:
    def arrays(tree: Tree) -> list[Any]:
        nodes = jax.tree.leaves(tree, _is_sparse)
        return jax.tree.leaves([(x.data, x.indices) if _is_sparse(x) else x for x in nodes])

    pairs = zip(arrays(first), arrays(other), strict=True)
    return all(a is b or (checks.is_concrete(a, b) and np.array_equal(a, b)) for a, b in pairs)


def _stacked(trees: Sequence[Tree]) -> Tree:
    def stack_leaves(*leaves: Any) -> Any:
        if not _is_sparse(leaves[0]):
            return jnp.stack([jnp.asarray(leaf) for leaf in leaves])
        # Zeros, stored at position (0, 0), make the numbers of entries equal.
        most = max(leaf.nse for leaf in leaves)
        entries = jnp.stack([jnp.pad(leaf.data, (0, most - leaf.nse)) for leaf in leaves])
        indices = [jnp.pad(leaf.indices, ((0, most - leaf.nse), (0, 0))) for leaf in leaves]
        return BCOO((entries, jnp.stack(indices)), shape=(len(leaves), *leaves[0].shape))

    return jax.tree.map(stack_leaves, *trees, is_leaf=_is_sparse)
