"""What a prox is, and the proxes that `a + b` and `prox.of(map)` make.

A new operator is a subclass of `Prox` under `@prox_class`. It has its settings as fields, defines
`_apply` and, if it needs them, `_penalty` and `_block_means`, and states the facts that hold of it.
"""

# A fact is an attribute of an operator, but a property of a prox that is made of others.
# mypy: disable-error-code="override"
import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, ParamSpec, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.data import tables
from graal_jax.data.tables import Axis
from graal_jax.prox import maps
from graal_jax.prox.chains import Stage, can_be_chained, chain_order

Kind = TypeVar("Kind", bound="type[Prox]")
Settings = ParamSpec("Settings")
# `trace(function, *examples, args=())` gives a pytree g with g(*values) = function(*values, *args).
Tracing: TypeAlias = Callable[..., Callable[..., Any]]

STATIC = {"static": True}  # the metadata of a field that is no leaf; such fields come last

NO_CLOSED_FORM = (
    "A prox made by `.of(map)`, or a sum with no closed form, has no proximal operator, so it "
    "works only as `prox=` of `gj.minimize`, `gj.path` and `gj.inverse_hessian`. To drive such a "
    "solve from your own loop, give `gj.minimize` a small `max_evals`, and pass each result back "
    "as `x0`."
)


@dataclass_transform(eq_default=False, field_specifiers=(dataclasses.field,))
def prox_class(name: str, *, tag: str | None = None) -> Callable[[Kind], Kind]:
    """Makes a frozen dataclass and a pytree. Classes that share a `name` need their own `tag`."""

    def define(kind: Kind) -> Kind:
        kind.name = name
        dataclasses.dataclass(kind, frozen=True, eq=False, repr=False)  # type: ignore[call-overload]
        # Not `register_dataclass`: its structures are equal for two classes with as many fields,
        # so a cache of programs could take `l1` for `non_negative_l1`.
        jax.tree_util.register_pytree_node(kind, _flattened, functools.partial(_unflattened, kind))
        return stored_as(f"prox.{tag or name}")(kind)

    return define


def _flattened(prox: Any) -> tuple[list[Tree], tuple[Any, ...]]:
    """The values of the settings, and those of the static fields."""
    fields = dataclasses.fields(prox)
    settings = [getattr(prox, field.name) for field in fields if field.metadata != STATIC]
    return settings, tuple(getattr(prox, field.name) for field in fields[len(settings) :])


def _unflattened(kind: type, static: tuple[Any, ...], settings: Sequence[Tree]) -> Any:
    return kind(*settings, *static)


def keeps_labels(factory: Callable[Settings, "Prox"]) -> Callable[Settings, "Prox"]:
    """Remembers the pandas labels of the settings, for the drivers to compare with the data's."""
    signature = inspect.signature(factory)

    @functools.wraps(factory)
    def make(*args: Settings.args, **kwargs: Settings.kwargs) -> "Prox":
        axes = tables.axes_of(signature.bind(*args, **kwargs).arguments)
        tables.require_one_order(axes)
        prox = factory(*args, **kwargs)
        object.__setattr__(prox, "_axes", axes)
        return prox

    return make


class Prox:
    """A convex function h, known by its proximal operator. This module's functions make one."""

    # The labels have a slot, which keeps them out of `vars` and so out of pickles.
    __slots__ = ("__dict__", "__weakref__", "_axes")
    name: ClassVar[str]  # in its `repr`, and in the labels of terms

    # The facts. A subclass states those that differ.
    is_built_in = True  # the operator's derivatives are known to be exact
    is_oblique = False  # unequal stepsizes can make the operator's Jacobian unsymmetric
    is_constraint = False  # it is known to have no penalty
    is_finite = False  # it is known to have no constraint
    has_unbounded_domain = False  # whatever the settings
    is_scale_free = False  # it looks the same at any distance from the origin
    is_lasso = False  # it is made only of `l1` and `elastic_net`
    has_ridge = False  # an `elastic_net` is part of it
    is_spectral = False  # some part acts on a spectrum, and has no second derivative at a tie
    needs_multipliers = False  # its operator has no closed form
    stage = Stage.NONE  # its place in a chain of operators

    def __call__(self, params: Tree, stepsize: ArrayLike = 1.0) -> Tree:
        """The u that minimises stepsize * h(u) + |u - params|^2 / 2."""
        params = _as_floating(params)
        self.check(params)
        return self.apply(params, _for_each_leaf(stepsize, params))

    @keeps_labels
    def of(self, map: Any) -> "Prox":
        """The function h(map(params)), for `prox=` of `minimize` and `path`.

        Args:
          map: a dense or sparse matrix, or a JAX function from the parameters to any pytree. A
            matrix has a column for each parameter, in the order of `ravel_pytree`; parameters that
            are one matrix may instead be multiplied from the left. If the map is not affine, the
            problem need not be convex, and it is solved locally.

        Example:
          >>> import jax.numpy as jnp, graal_jax as gj
          >>> rising = gj.prox.non_negative().of(jnp.diff)
          >>> fun = lambda x: jnp.sum((x - jnp.array([1.0, 4.0, 2.0])) ** 2)
          >>> fit = gj.minimize(fun, jnp.zeros(3), prox=rising)
          >>> print(*(f"{x:.3f}" for x in fit.params))
          1.000 3.000 3.000
        """
        if map is None or isinstance(map, Prox):
            raise TypeError(
                f"`of` takes a matrix or a function of the parameters, but it was given {map!r}. "
                "To combine two proxes, add them."
            )
        return Mapped(self, maps.as_map(map))

    def __add__(self, other: "Prox") -> "Prox":
        """The sum of two penalties, which for constraints is their intersection."""
        if not isinstance(other, Prox):
            return NotImplemented
        summands = (*_summands_of(self), *_summands_of(other))
        return Chain(summands) if can_be_chained(summands) else Sum(summands)

    def __radd__(self, other: Any) -> "Prox":
        """So that the built-in `sum` works, which starts from 0."""
        return self if type(other) is int and other == 0 else NotImplemented

    def __repr__(self) -> str:
        settings, _ = _flattened(self)
        return f"prox.{self.name}({', '.join(map(repr, settings))})"

    def apply(self, params: Tree, stepsizes: Tree) -> Tree:
        """The operator with a stepsize for each entry, equal within each block."""
        return tree.cast_like(self._apply(params, stepsizes), params)

    def block_means(self, amounts: Tree) -> Tree:
        """Each entry replaced by the mean over the entries that the operator couples it with."""
        means = self._block_means(amounts)
        return jax.tree.map(lambda mean, leaf: jnp.broadcast_to(mean, leaf.shape), means, amounts)

    def penalty(self, params: Tree) -> Array:
        """h(params) for feasible `params`. Constraints add nothing to it."""
        params = _as_floating(params)
        return tree.scalar(self._penalty(params), params)

    def value(self, params: Tree) -> Array:
        """h(params): the penalty, or infinity if a constraint is broken by more than rounding."""
        params = _as_floating(params)
        violation = tree.norm(tree.sub(self(params, 0.0), params))
        feasible = violation <= 100 * tree.epsilon(params) * tree.norm(params)
        return jnp.where(feasible, self.penalty(params), jnp.inf)

    def check(self, params: Tree) -> None:
        """Raise if concrete settings leave no feasible point of the shape of `params`."""

    def custom_parts(self, params: Tree) -> list[tuple["Prox", Tree]]:
        """The user's own operators within it, each with the parameters that it acts on."""
        return [] if self.is_built_in else [(self, params)]

    def traced(self, trace: Tracing, like: Tree) -> "Prox":
        """The same prox, with the user's functions traced for parameters of the types `like`."""
        return self

    # The formulas. The methods above give their results the right dtypes and shapes.

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        raise NotImplementedError

    def _penalty(self, params: Tree) -> ArrayLike:
        return 0

    def _block_means(self, amounts: Tree) -> Tree:
        return amounts

    @property
    def bounds(self) -> tuple[Tree, Tree] | None:
        """The lower and the upper bound, if it has them among its own settings."""
        return None

    @property
    def parts(self) -> tuple["Prox", ...]:
        """The proxes that it is made of."""
        return ()

    @property
    def labelled_axes(self) -> list[Axis]:
        """The pandas labels of its settings. None are left once JAX has rebuilt it from leaves."""
        inner = [axis for part in self.parts for axis in part.labelled_axes]
        return getattr(self, "_axes", []) + inner


class Composite(Prox):
    """A prox whose facts follow from those of its `parts`."""

    @property
    def is_built_in(self) -> bool:
        return all(part.is_built_in for part in self.parts)

    @property
    def is_oblique(self) -> bool:
        return any(part.is_oblique for part in self.parts)

    @property
    def is_finite(self) -> bool:
        return bool(self.parts) and all(part.is_finite for part in self.parts)

    @property
    def has_unbounded_domain(self) -> bool:
        return all(part.has_unbounded_domain for part in self.parts)

    @property
    def is_scale_free(self) -> bool:
        return all(part.is_scale_free for part in self.parts)

    @property
    def is_lasso(self) -> bool:
        return bool(self.parts) and all(part.is_lasso for part in self.parts)

    @property
    def has_ridge(self) -> bool:
        return any(part.has_ridge for part in self.parts)

    @property
    def is_spectral(self) -> bool:
        return any(part.is_spectral for part in self.parts)

    @property
    def needs_multipliers(self) -> bool:
        return any(part.needs_multipliers for part in self.parts)

    @property
    def stage(self) -> Stage:
        stages = {part.stage for part in self.parts}
        return stages.pop() if len(stages) == 1 else Stage.NONE


class Wrapper(Composite):
    """Forwards to `inner` all that a subclass does not override. It is no pytree."""

    def __init__(self, inner: Prox) -> None:
        self.inner = inner

    def __call__(self, params: Tree, stepsize: ArrayLike = 1.0) -> Tree:
        # No `check`: a subclass may take the parameters in a form that `inner` does not know.
        params = _as_floating(params)
        return self.apply(params, _for_each_leaf(stepsize, params))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.inner!r})"

    def apply(self, params: Tree, stepsizes: Tree) -> Tree:
        return self.inner.apply(params, stepsizes)

    def block_means(self, amounts: Tree) -> Tree:
        return self.inner.block_means(amounts)

    def penalty(self, params: Tree) -> Array:
        return self.inner.penalty(params)

    def check(self, params: Tree) -> None:
        self.inner.check(params)

    def custom_parts(self, params: Tree) -> list[tuple[Prox, Tree]]:
        return self.inner.custom_parts(params)

    @property
    def is_constraint(self) -> bool:
        return self.inner.is_constraint

    @property
    def parts(self) -> tuple[Prox, ...]:
        return (self.inner,)


class _Added(Composite):
    summands: tuple[Prox, ...]  # in the order in which they were written

    def __repr__(self) -> str:
        return f"({' + '.join(map(repr, self.summands))})"

    def check(self, params: Tree) -> None:
        for part in self.summands:
            part.check(params)

    def _penalty(self, params: Tree) -> ArrayLike:
        return tree.total([part.penalty(params) for part in self.summands])

    @property
    def is_constraint(self) -> bool:
        return all(part.is_constraint for part in self.summands)

    @property
    def parts(self) -> tuple[Prox, ...]:
        return self.summands


@prox_class("chain")
class Chain(_Added):
    """A sum whose operator is those of its summands, one after another."""

    summands: tuple[Prox, ...]

    def custom_parts(self, params: Tree) -> list[tuple[Prox, Tree]]:
        return [pair for part in self.summands for pair in part.custom_parts(params)]

    def traced(self, trace: Tracing, like: Tree) -> Prox:
        if self.is_built_in:
            return self
        return Chain(tuple(part.traced(trace, like) for part in self.summands))

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        ordered = [self.summands[place] for place in chain_order(self.summands)]
        for part in ordered:
            params = part.apply(params, stepsizes)
        # If a later box has left the domain of an earlier part, their intersection is empty.
        for part in ordered[:-1]:
            if _has_bounds(part):
                inside = part.apply(params, tree.zeros_like(stepsizes))
                params = jax.tree.map(lambda x, y: jnp.where(x == y, x, jnp.nan), params, inside)
        return params

    def _block_means(self, amounts: Tree) -> Tree:
        return self.summands[chain_order(self.summands)[-1]].block_means(amounts)


class _WithoutClosedForm(Composite):
    needs_multipliers = True
    has_unbounded_domain = is_scale_free = is_lasso = False
    stage = Stage.NONE

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        raise TypeError(NO_CLOSED_FORM)

    def _block_means(self, amounts: Tree) -> Tree:
        raise TypeError(NO_CLOSED_FORM)


@prox_class("sum")
class Sum(_WithoutClosedForm, _Added):
    summands: tuple[Prox, ...]

    def value(self, params: Tree) -> Array:
        params = _as_floating(params)
        return tree.total([part.value(params) for part in self.summands])


@prox_class("of")
class Mapped(_WithoutClosedForm):
    """The function `inner(map(params))`."""

    inner: Prox
    map: maps.Map

    def __repr__(self) -> str:
        return f"{self.inner!r}.of({maps.operand(self.map)!r})"

    def value(self, params: Tree) -> Array:
        return self.inner.value(self.map(_as_floating(params)))

    def _penalty(self, params: Tree) -> ArrayLike:
        return self.inner.penalty(self.map(params))

    @property
    def parts(self) -> tuple[Prox, ...]:
        return (self.inner,)


def _summands_of(prox: Prox) -> tuple[Prox, ...]:
    return prox.summands if isinstance(prox, _Added) else (prox,)


def _has_bounds(prox: Prox) -> bool:
    return prox.bounds is not None or any(map(_has_bounds, prox.parts))


def _as_floating(params: Tree) -> Tree:
    def convert(leaf: ArrayLike) -> Array:
        array = jnp.asarray(leaf)
        return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)

    return jax.tree.map(convert, params)


def _for_each_leaf(stepsize: ArrayLike, params: Tree) -> Tree:
    stepsize = tree.scalar(stepsize, params)
    return jax.tree.map(lambda _: stepsize, params)
