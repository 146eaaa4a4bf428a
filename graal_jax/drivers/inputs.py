"""What the user hands to a driver: checked, normalised, and then traced."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import KeyPath
from jax.typing import ArrayLike

from graal_jax.base import checks, formats, jaxprs, meshes, tree
from graal_jax.base.jaxprs import types_of
from graal_jax.base.tree import Tree
from graal_jax.constraints.lagrangian import rows_of_map
from graal_jax.data import tables
from graal_jax.data.arguments import as_arguments, is_text, refuse_numpy_matrices
from graal_jax.data.arrays import NotNumbersError, as_numbers, require_in_range
from graal_jax.data.tables import column_names
from graal_jax.methods.default import default_method
from graal_jax.prox import Prox
from graal_jax.prox.interface import NO_CLOSED_FORM
from graal_jax.prox.terms import Term, direct_part, terms_of
from graal_jax.runtime.shard_map import varying_axes
from graal_jax.runtime.tracing import Traced, keyed_optimiser, trace
from graal_jax.solver.minimize import LARGEST_COUNT
from graal_jax.solver.objective import Gradient
from graal_jax.solver.result import Result
from graal_jax.solver.setup import Task


class Inputs(NamedTuple):
    """A problem as the user stated it, checked but not yet traced."""

    fun: Callable[..., Any]
    x0: Tree
    earlier: Result | None  # to resume; `x0` is then its next point
    args: tuple[Any, ...]
    prox: Prox | None
    terms: tuple[Term, ...]  # if the prox has no closed form; `prox` is then a part of it
    tol: ArrayLike | None
    has_aux: bool
    gradient: Gradient
    types: Tree = None  # of the parameters inside a program, once `placed`

    def evaluated(self, params: Tree) -> Any:
        """What `fun` returns. Call this while tracing, to learn its types."""

        def as_input(leaf: Any) -> Any:
            is_numeric = isinstance(leaf, np.ndarray | np.number | float) and not is_text(leaf)
            return jnp.asarray(leaf) if is_numeric else leaf

        params, args = jax.tree.map(as_input, (params, self.args))
        return self.fun(params, *args)

    def placed(self, *settings: Any) -> "Inputs":
        """On the devices of all the inputs. `settings` are the driver's other arguments."""
        maps = [term.map for term in self.terms if term.map is not None]
        settings = self.tol, self.prox, self.terms, *settings
        axes = varying_axes(self.evaluated, maps, self.x0, settings)
        x0, earlier = meshes.varying_along(axes, (self.x0, self.earlier))
        with meshes.mesh_of((x0, earlier, self.args, settings)):
            return self._replace(x0=x0, earlier=earlier, types=jaxprs.placed_types(x0))

    def task(
        self, method: optax.GradientTransformation | None, axes: dict[int, int] | None = None
    ) -> Task:
        """With the user's functions traced. For `axes`, see `trace`."""
        check_signature(self.fun, self.args)
        fun = _with_floating_value(self.fun) if self.terms else self.fun
        traced = trace(fun, self.types, args=self.args, axes=axes)
        if method is None:
            method = default_method(
                tree.size(self.x0), _data_size(traced), self.earlier and self.earlier.state
            )
        keyed: Any = keyed_optimiser(
            method, lambda: method, self.types, has_prox=self.prox is not None
        )
        prox = self.prox and _traced_prox(self.prox, tree.widen, self.types)
        return Task(traced, self.x0, prox, keyed, self.tol, self.has_aux, self.gradient)

    def traced_terms(self) -> tuple[Term, ...]:
        def traced(term: Term) -> Term:
            if term.map is None:
                return term._replace(prox=_traced_prox(term.prox, tree.widen, self.types))
            prox = _traced_prox(term.prox, partial(rows_of_map, term.map), self.types)
            return Term(prox, trace(term.map, types_of(tree.widen, self.types)), term.label)

        return tuple(map(traced, self.terms))

    def traced_record(self, record: Any, init: Callable[[Tree], optax.OptState]) -> Traced | None:
        if record is None:
            return None
        if not callable(record):
            raise TypeError(
                f"`record` must be a function, but it is {record!r}. "
                "To store the iterates, pass `record=lambda params, state: params`."
            )

        def state_in_a_loop(x0: Tree) -> optax.OptState:
            return meshes.placed_like(x0, tree.strongly_typed(init(x0)))

        return trace(record, self.types, types_of(state_in_a_loop, self.types))


def _traced_prox(prox: Prox, argument: Callable[[Tree], Tree], params: Tree) -> Prox:
    """`argument` gives what the prox acts on, from parameters of the types `params`."""
    return prox if prox.is_built_in else prox.traced(trace, types_of(argument, params))


def _data_size(fun: Traced) -> int:
    """Of the largest array that the objective reads besides the parameters."""
    sizes = map(np.size, jax.tree.leaves((fun.constants, fun.args)))
    return max((size for size in sizes if not jax.export.is_symbolic_dim(size)), default=0)


def _with_floating_value(fun: Callable[..., Any]) -> Callable[..., Any]:
    """If the terms are the whole problem, `lambda w: 0` will do."""

    def floating(*arguments: Any) -> Any:
        output = fun(*arguments)
        is_one_array = jax.tree_util.all_leaves([output])
        return (
            1.0 * output
            if is_one_array and jnp.issubdtype(jnp.result_type(output), jnp.integer)
            else output
        )

    return floating


def checked_inputs(
    fun: Any,
    x0: Tree,
    args: Any,
    prox: Any,
    tol: Any = None,
    has_aux: bool = False,
    gradient: Any = "reverse",
    *,
    takes_terms: bool = False,
) -> Inputs:
    if callable(gradient) or gradient is True:
        raise TypeError(
            f"`gradient` names a mode, but it is {gradient!r}. To supply the gradient, let `fun` "
            'return `(value, gradient)`, and pass `gradient="returned"`.'
        )
    checks.require_choice("gradient", gradient, get_args(Gradient))
    if not callable(fun):
        raise TypeError(f"`fun` must be a function `fun(params, *args)`, but it is {fun!r}.")
    if prox is not None and not isinstance(prox, Prox):
        raise TypeError(
            f"`prox` must come from `gj.prox`, by a call such as `gj.prox.l1(0.1)`, but it is "
            f"{prox!r}. If it makes a prox from a strength, call it with the strength. "
            "Wrap an operator of your own in `gj.prox.custom`, and a tree of them in "
            "`gj.prox.per_leaf`."
        )
    if tol is not None:
        checks.require_positive("tol", tol, or_zero=True)
        tol = float(tol) if checks.is_concrete(tol) else tol
    args = tuple(args) if isinstance(args, tuple) else (args,)
    refuse_numpy_matrices(x0=x0, args=args)
    tables.require_one_order(
        tables.axes_of({"x0": x0, "args": args}) + ([] if prox is None else prox.labelled_axes)
    )
    earlier = _checked_result(x0) if isinstance(x0, Result) else None
    start = _checked_start(x0 if earlier is None else earlier.next_params)
    arguments = as_arguments("args", args)
    if prox is not None:
        prox.check(start)
    if (terms := terms_of(prox)) and not takes_terms:
        raise TypeError(NO_CLOSED_FORM)
    direct = direct_part(terms) if terms else prox
    inputs = Inputs(fun, start, earlier, arguments, direct, terms, tol, bool(has_aux), gradient)
    _require_usable_text(inputs, args)
    return inputs


def checked_budget(max_evals: Any) -> ArrayLike:
    if not checks.is_concrete(max_evals):
        return max_evals
    return np.int32(min(checks.require_count("max_evals", max_evals), LARGEST_COUNT))


def check_signature(fun: Callable[..., Any], args: tuple[Any, ...]) -> None:
    try:
        signature = inspect.signature(fun, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None, *args)
    except TypeError as error:
        raise TypeError(
            f"`fun` is called as `fun(params, *args)`, but with {len(args)} item(s) in `args` that "
            f"does not fit its signature {signature}: {error}. Pass `args` as a tuple with one "
            "item for each argument after the first, as in `args=(X, y)`."
        ) from None


def checked_method(method: Any) -> optax.GradientTransformation | None:
    if method is None:
        return None
    if not (hasattr(method, "init") and hasattr(method, "update")):
        name = getattr(method, "__name__", None)
        mend = (
            f"Call the factory: `method={name}(...)`." if name else "Leave it out for the default."
        )
        if name == "scipy_method":
            mend = "That one is for `scipy.optimize.minimize`; here, leave `method` out."
        raise TypeError(f"`method` must be an Optax optimiser, but it is {method!r}. {mend}")
    if isinstance(method, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(method.init, method.update)
    return method


def _checked_result(result: Result) -> Result:
    if np.ndim(result.status):
        raise ValueError(
            f"`x0` is a batch of results, of shape {np.shape(result.status)}. Resume it under "
            "`jax.vmap`, or pick one with `result[i]`."
        )
    version = getattr(result.monitor, "version", None)
    if version is not None and checks.is_concrete(version):
        formats.require_known(version)
    return result


def _checked_start(x0: Tree) -> Tree:
    if isinstance(x0, list) and x0 and all(isinstance(item, int | float) for item in x0):
        x0 = np.asarray(x0)
    if not jax.tree.leaves(x0):
        raise ValueError(f"`x0` holds no arrays: it is {x0!r}. Pass the starting parameters.")
    return jax.tree.map_with_path(_as_floating, x0)


def _as_floating(path: KeyPath, leaf: Any) -> Any:
    array: Any = leaf
    if not isinstance(leaf, jax.Array):
        name = "x0" + jax.tree_util.keystr(path)
        try:
            array = as_numbers(name, leaf)
        except NotNumbersError as error:
            raise _not_a_parameter(leaf) from error
        if jnp.issubdtype(array.dtype, jnp.inexact):
            require_in_range(name, array, column_names(leaf))
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(array.dtype) if getattr(array, "weak_type", False) else array
    if jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
        return array.astype(jnp.result_type(float))
    raise _not_a_parameter(leaf)


def _not_a_parameter(leaf: Any) -> TypeError:
    return TypeError(
        f"`x0` must hold only numbers, but one leaf is {leaf!r}. Move whatever is not a parameter "
        "into `args` (with Equinox, split the model by `eqx.partition`)."
    )


def _require_usable_text(inputs: Inputs, given: tuple[Any, ...]) -> None:
    """Text may serve `fun` as labels. If it is used as numbers, JAX's error would not name it."""
    if not any(map(is_text, jax.tree.leaves(inputs.args))):
        return
    try:
        jax.eval_shape(lambda: inputs.evaluated(inputs.x0))
    except TypeError as error:
        paths = [path for path, leaf in jax.tree.leaves_with_path(inputs.args) if is_text(leaf)]
        originals = dict(jax.tree.leaves_with_path(given))
        names = [
            f"`args{jax.tree_util.keystr(path)}`"
            + "".join(f" (the column {label!r})" for label in column_names(originals[path]))
            for path in paths
        ]
        raise TypeError(
            f"`fun` failed, and there is text or other objects in {', '.join(names)}, which JAX "
            f"cannot compute with. Encode that as numbers. The failure was: {error}"
        ) from error
