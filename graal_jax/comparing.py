"""Runs several methods on one problem at equal numbers of evaluations, and tabulates them."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.drivers.inputs import checked_inputs, checked_method
from graal_jax.methods.ac_fgm import ac_fgm
from graal_jax.methods.accelerated_graal import accelerated_graal
from graal_jax.methods.adanag import adanag
from graal_jax.methods.adgd import adgd
from graal_jax.methods.backtracking_agd import backtracking_agd
from graal_jax.methods.fast_graal import fast_graal
from graal_jax.methods.graal import graal
from graal_jax.methods.proximal_graal import proximal_graal
from graal_jax.methods.shared.answers import eval_params
from graal_jax.methods.shared.contract import NoProxError
from graal_jax.prox import Prox
from graal_jax.prox.proximal import projected
from graal_jax.runtime.execute import Control, Driver, execute
from graal_jax.solver import frames
from graal_jax.solver.objective import Gradient
from graal_jax.solver.result import Result
from graal_jax.solver.run import Run, RunState
from graal_jax.solver.setup import Task

if TYPE_CHECKING:
    from pandas import DataFrame


@stored_as("comparison")
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Several methods on one problem. It prints as a table; `gj.plot.comparison` draws it.

    Attributes:
      values: for each label, an array whose entry n is the objective at the method's answer after
        n evaluations. Entry 0 is that of the start.
      optimal_value: f* as given, or None. Gaps are then measured from the least value seen.
      target: the fraction of the first gap that `evaluations` is about.
      results: for each label, the `Result` of its run.
    """

    values: dict[str, np.ndarray]
    optimal_value: float | None
    target: float
    results: dict[str, Result]

    @property
    def gaps(self) -> dict[str, np.ndarray]:
        """`values`, less the optimal value."""
        floor = self.optimal_value
        if floor is None:
            floor = min(np.min(values[np.isfinite(values)]) for values in self.values.values())
        return {label: values - floor for label, values in self.values.items()}

    @property
    def evaluations(self) -> dict[str, int | None]:
        """The evaluations after which each gap first met the target; None if it never did."""
        reached = {label: gaps <= self.target * gaps[0] for label, gaps in self.gaps.items()}
        return {label: int(met.argmax()) if met.any() else None for label, met in reached.items()}

    def to_frame(self) -> "DataFrame":
        """A tidy pandas table, with a row for each `method` and `evaluation`. It needs pandas.

        Its `value` and `gap` are those at the method's answer. Evaluation 0 is the start.
        """
        values = np.array(list(self.values.values()), float)
        return frames.table(
            {
                "method": np.array(list(self.values))[:, None],
                "evaluation": np.arange(values.shape[1]),
                "value": values,
                "gap": np.array(list(self.gaps.values()), float),
            }
        )

    def __repr__(self) -> str:
        counts, rows = self.evaluations, []
        for label, gaps in self.gaps.items():
            count = f"> {len(gaps) - 1}" if counts[label] is None else str(counts[label])
            final = gaps[-1] / gaps[0] if gaps[0] > 0 else gaps[-1]
            rows.append((label, count, format_gap(final, _resolution(gaps))))
        title = f"Evaluations until f - f* <= {self.target:g} (f(x0) - f*) at each method's answer"
        if self.optimal_value is None:
            title += ",\nwith the least value seen in place of f*"
        return f"{title}\n\n{text_table(('method', 'evaluations', 'final relative gap'), rows)}"


def compare(
    fun: Callable[..., Any],
    x0: Tree,
    *,
    num_evals: int,
    methods: Mapping[str, optax.GradientTransformation] | None = None,
    args: Any = (),
    prox: Prox | None = None,
    optimal_value: ArrayLike | None = None,
    target: float = 1e-6,
    gradient: Gradient = "reverse",
) -> Comparison:
    """Run each method for `num_evals` evaluations, and follow the objective at its answer.

    The answer is `gj.eval_params`, projected if it breaks a constraint. Every evaluation that a
    method asks for counts, with probes and the trials of line searches, those inside `optax.lbfgs`
    too. The values that only measure the answers do not, and a point that a search has evaluated
    is not charged twice. An optimiser that calls the objective without keeping a count raises an
    error. The result holds NumPy arrays, so the call cannot be traced.

    Args:
      fun: as in `minimize`, without `aux`.
      x0: the start, shared by all methods.
      num_evals: the evaluations that each method may spend.
      methods: a mapping from labels to Optax optimisers. None takes our main tuning-free methods;
        with a prox, those that can use one.
      args: as in `minimize`.
      prox: as in `minimize`.
      optimal_value: f*. Without it the least value seen stands in, which flatters every method if
        none has converged.
      target: the fraction of the first gap f(x0) - f* to reach.
      gradient: as in `minimize`.

    Returns:
      A `Comparison`. Print it for a table, or pass it to `gj.plot.comparison`.

    Example:
      >>> import jax.numpy as jnp, graal_jax as gj
      >>> methods = {"gd": gj.gd(0.25), "gd, tuned": gj.gd(0.5)}
      >>> gj.compare(jnp.square, 1.0, methods=methods, num_evals=20, optimal_value=0).evaluations
      {'gd': 10, 'gd, tuned': 1}
    """
    if isinstance(x0, Result):
        raise TypeError("`compare` starts afresh. To start at an answer, pass `result.params`.")
    inputs = checked_inputs(fun, x0, args, prox, gradient=gradient)
    if not checks.is_concrete(inputs, optimal_value, target):
        raise TypeError("`compare` builds a table, so it cannot be traced. Use `gj.run` instead.")
    length = checks.require_count("num_evals", num_evals)
    checks.require_positive("target", target)
    checks.require_finite("optimal_value", optimal_value)

    values, results = {}, {}
    for label, method in _checked_methods(methods, prox).items():
        try:
            result = execute(_DRIVER, (inputs.placed().task(method), length), None, Control())
        except NoProxError as error:
            mend = f"Take {label!r} out of `methods`, or put `gj.proximal_graal()` in its place."
            raise ValueError(f"{error.cause} {mend}") from None
        except ValueError as error:
            error.add_note(f"This happened with the method {label!r}.")
            raise
        assert result.trace is not None
        at_answers, costs = result.trace.record
        results[label] = dataclasses.replace(
            result, trace=result.trace._replace(record=(at_answers[:-1], costs[:-1]))
        )
        # A search whose last trial is reused still has to evaluate the start.
        spent = np.cumsum(np.asarray(costs)[1:]) + _reuses_trials(results[label].state)
        spent = np.concatenate([[0], spent])
        finished = np.searchsorted(spent, np.arange(length + 1), side="right") - 1
        values[label] = np.asarray(at_answers)[finished]
        if not np.isfinite(values[label][0]):
            raise ValueError(f"The objective is {values[label][0]} at `x0`. Start in its domain.")
    optimum = None if optimal_value is None else float(np.asarray(optimal_value))
    comparison = Comparison(values, optimum, float(target), results)
    _warn_below_optimum(comparison)
    return comparison


def _checked_methods(methods: Any, prox: Prox | None) -> dict[str, Any]:
    if methods is None:
        proximal = {
            "proximal_graal": proximal_graal(),
            "fast_graal": fast_graal(),
            "backtracking_agd (restart)": backtracking_agd(restart=True),
            "ac_fgm": ac_fgm(),
            "adgd": adgd(),
            "graal": graal(),
        }
        smooth = {"adanag (g12)": adanag(variant="g12"), "accelerated_graal": accelerated_graal()}
        return proximal | smooth if prox is None else proximal
    if not isinstance(methods, Mapping) or not methods or None in methods.values():
        raise TypeError(
            '`methods` must map labels to optimisers, as in `{"adgd": gj.adgd(), "adam": '
            f"optax.adam(0.1)}}`, but it is {methods!r}."
        )
    return {str(label): checked_method(method) for label, method in methods.items()}


class _MeasuredRun(Run):
    """Its record has one more row, for the state after the last update."""

    def finish(self, run: RunState) -> Result:
        last = self.recorded(run.loop.state)
        record = tuple(map(jnp.append, run.trace.record, last))
        return super().finish(run._replace(trace=run.trace._replace(record=record)))


def _solver(task: Task, num_evals: int) -> Run:
    setup = task._replace(method=_countable(task.method)).setup()
    return _MeasuredRun(setup, num_evals, functools.partial(_measured, task))


_DRIVER = Driver("compare", _solver)


def _measured(task: Task, params: Tree, state: optax.OptState) -> tuple[Array, Array]:
    """The value at the answer, and the latest update's cost."""
    answer, _ = projected(task.prox, eval_params(state, params))
    value = task.fun(answer)[0] if task.gradient == "returned" else task.fun(answer)
    return value if task.prox is None else value + task.prox.penalty(answer), _cost(state)


def _cost(state: optax.OptState) -> Array:
    """The evaluations of the update that led to `state`."""
    cost = jnp.int32(1)
    for search in _searches(state):
        cost += jnp.maximum(search.num_linesearch_steps - _reuses_trials(search), 0)
    return cost


def _reuses_trials(state: optax.OptState) -> bool:
    """The zoom search ends with the value and the gradient that the next update starts from."""
    return any(isinstance(search, optax.ZoomLinesearchInfo) for search in _searches(state))


def _searches(state: optax.OptState) -> list[Any]:
    def is_search(node: object) -> bool:
        return hasattr(node, "num_linesearch_steps")

    return list(filter(is_search, jax.tree.leaves(state, is_leaf=is_search)))


def _countable(method: optax.GradientTransformation) -> optax.GradientTransformation:
    """`method`, made to raise if it calls the objective and keeps no count of that."""

    def refuse(*_: Any, **__: Any) -> None:
        raise ValueError(
            "This method calls `value_fn` but keeps no `num_linesearch_steps` in its state, so its "
            "evaluations cannot be counted. Use `gj.run` and count them yourself."
        )

    @functools.wraps(method.update)  # so that an error can name it
    def update(updates: Tree, state: optax.OptState, params: Tree = None, **extras: Any) -> Any:
        if not _searches(state):
            extras["value_fn"] = refuse
        return optax.with_extra_args_support(method).update(updates, state, params, **extras)

    return optax.GradientTransformationExtraArgs(method.init, update)  # type: ignore[arg-type]


def _warn_below_optimum(comparison: Comparison) -> None:
    for label, gaps in comparison.gaps.items():
        rounding = 100 * np.finfo(gaps.dtype).eps * abs(comparison.optimal_value or 0)
        if np.nanmin(gaps) < -rounding - comparison.target * abs(gaps[0]) / 10:
            warnings.warn(
                f"{label} went {-np.nanmin(gaps):.3g} below `optimal_value`, so that is not the "
                "minimum and the counts are too small.",
                stacklevel=3,
            )
            return


def _resolution(gaps: np.ndarray) -> float:
    return 1e-14 if gaps.dtype == np.float64 else 1e-7


def format_gap(gap: float, resolution: float = 1e-14) -> str:
    return f"< {resolution:.0e}" if gap < resolution else f"{gap:.0e}"


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join("   ".join(map(str.rjust, line, widths)) for line in (header, *rows))
