"""The solver of `minimize`, advanced one evaluation at a time by a loop on the host.

Each program is compiled once for each size, with or without bounds and a tolerance. x64 is on only
while one of them runs.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax import prox as proxes
from graal_jax.base import control, devices, tree
from graal_jax.constraints.solver import AugmentedLagrangian, solver_for
from graal_jax.methods.default import default_method
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.prox import Prox
from graal_jax.prox.terms import Term
from graal_jax.runtime.programs import quick_options
from graal_jax.runtime.tracing import PASSES
from graal_jax.scipy_bridge.constraints import Constraint
from graal_jax.scipy_bridge.objective import HostSample
from graal_jax.solver import audit, gradient_check
from graal_jax.solver.gradient_check import Check, Line
from graal_jax.solver.minimize import LARGEST_COUNT, Minimize
from graal_jax.solver.result import Result
from graal_jax.solver.setup import Task
from graal_jax.solver.state import SolverState

_DATA_PER_UNKNOWN = 56  # the objective's data are out of sight; this buys L-BFGS-B's 10 pairs

_jitted: dict[tuple[Callable[..., Any], int], Any] = {}  # XLA's options depend on the size


@contextlib.contextmanager
def in_float64_on_the_host() -> Iterator[None]:
    """Beside the user's NumPy code, also if there is an accelerator or the caller is traced."""
    with jax.core.eval_context(), jax.enable_x64(True), devices.on_the_host():
        yield


class _Problem(NamedTuple):
    bounds: Prox | None
    tol: float | None
    constraints: tuple[Prox, ...]  # a box, on its matrix if it has one


class HostSolve:
    """A solve that has seen its `first` evaluation."""

    def __init__(
        self,
        first: HostSample,
        bounds: tuple[np.ndarray, np.ndarray],
        constraints: list[Constraint],
        tol: float | None,
    ) -> None:
        self.best, self._bounds = first, bounds
        self._check: Check | None = None
        with in_float64_on_the_host():
            prox = proxes.box(*bounds) if np.isfinite(np.stack(bounds)).any() else None
            boxes = ((proxes.box(each.lower, each.upper), each.matrix) for each in constraints)
            sets = tuple(box if matrix is None else box.of(matrix) for box, matrix in boxes)
            self._problem = jax.device_put(_Problem(prox, tol, sets))
        self._state: SolverState = self._run(_scipy_init, first)
        self.tell(first)

    def tell(self, sample: HostSample) -> None:
        """Take in the evaluation of `next_point`."""
        self._state, *news = self._run(_scipy_advance, sample, self.best, self._state)
        self.next_point, best, settled = jax.tree.map(np.asarray, news)
        self.best = best._replace(point=np.clip(best.point, *self._bounds), value=best.value[()])
        self.settled = bool(settled)

    def audit(self, evaluate: Callable[[np.ndarray], HostSample]) -> None:
        """Check the gradient against the values. If `evaluate` raises, the check stays open."""
        line, check, point = self._run(_scipy_open_audit, self.best, self._state)
        self._check = check
        while np.asarray(check.active):
            known = np.array_equal(point, self.best.point)
            sample = self.best if known else evaluate(np.asarray(point))
            check, point = self._run(_scipy_audit, sample, line, check)
            self._check = check

    @property
    def metric(self) -> Metric:
        return jax.device_get(self._state.stepper.learned)

    @property
    def multipliers(self) -> tuple[np.ndarray, ...]:
        duals = self._state.outer
        return () if duals is None else jax.device_get(duals.following.multipliers)

    def result(self) -> Result:
        return jax.device_get(self._run(_scipy_result, self.best, self._state, self._check))

    def _run(self, program: Callable[..., Any], *inputs: Any) -> Any:
        with in_float64_on_the_host():
            key = program, self.best.point.size
            if key not in _jitted:
                _jitted[key] = jax.jit(program, compiler_options=quick_options(PASSES * key[1]))
            return _jitted[key](self._problem, *inputs)


def _solver(
    problem: _Problem, latest: HostSample, best: HostSample | None = None
) -> Minimize | AugmentedLagrangian:
    """Its objective gives what `best` holds at that point, and what `latest` does anywhere else."""

    def sample_at(x: Array) -> HostSample:
        return latest if best is None else control.select(jnp.all(x == best.point), best, latest)

    def linearised(place: int, x: Array) -> Array:
        sample = sample_at(x)
        level, jacobian = sample.rows[place]
        return level + jacobian @ (x - sample.point)

    def term(place: int, prox: Any) -> Term:
        if latest.rows[place] is None:
            return Term(prox.inner, prox.map, "LinearConstraint")
        return Term(prox, partial(linearised, place), "a function")

    terms = list(starmap(term, enumerate(problem.constraints)))
    terms += [Term(problem.bounds, None, "bounds")] if terms and problem.bounds else []

    def fun(x: Array) -> Any:
        """With constraints, the method sees another gradient, so `aux` keeps the objective's."""
        _, value, gradient, rows = sample_at(x)
        return (value, (gradient, rows) if terms else None), gradient

    method = default_method(latest.point.size, _DATA_PER_UNKNOWN * latest.point.size)
    task = Task(fun, latest.point, problem.bounds, method, problem.tol, True, "returned")
    return solver_for(task.setup()._replace(is_traced=False), tuple(terms), LARGEST_COUNT)


def _scipy_init(problem: _Problem, first: HostSample) -> SolverState:
    return tree.strongly_typed(_solver(problem, first).init(None))


def _scipy_advance(
    problem: _Problem, latest: HostSample, best: HostSample, state: SolverState
) -> tuple[SolverState, Array, HostSample, Array]:
    """With the next point, the best sample, and whether the solve has ended."""
    solver = _solver(problem, latest, best)
    state, _ = solver.advance(state, jnp.int32(1))
    point = state.best_point
    told = (
        (point.aux.smooth_value, *point.aux.given)
        if problem.constraints
        else (point.value, point.gradient)
    )
    # The value keeps the objective's own dtype, from which the solver reads its precision.
    best = tree.cast_like(HostSample(point.params, *told), latest)
    return state, solver.next_point(state), best, state.termination.settled


def _scipy_open_audit(
    problem: _Problem, best: HostSample, state: SolverState
) -> tuple[Line, Check, Array]:
    line, check = audit.opened(_solver(problem, best).setup, state, state.termination)
    return line, tree.strongly_typed(check), jnp.asarray(line.start)


def _scipy_audit(
    problem: _Problem, latest: HostSample, line: Line, check: Check
) -> tuple[Check, Array]:
    new = audit.advance(_solver(problem, latest).setup, line, check, latest.point)
    return tree.cast_like(new, check), gradient_check.next_point(new, line, problem.bounds)


def _scipy_result(
    problem: _Problem, best: HostSample, state: SolverState, check: Check | None
) -> Result:
    if check is not None:
        state = state.with_monitor(termination=audit.with_finding(state.termination, check))
    return _solver(problem, best).snapshot(state).result
