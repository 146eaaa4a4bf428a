"""The drivers' solver, taken one evaluation at a time by a loop on the host.

Each program is compiled once for each size, with or without bounds and a tolerance. x64 is on only
while one of them runs.
"""

from collections.abc import Callable
from itertools import starmap
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax import prox as proxes
from graal_jax.base import control, tree
from graal_jax.drivers.multipliers import judging, report, rounds, solving
from graal_jax.drivers.result import Result
from graal_jax.drivers.solving import audit, products
from graal_jax.drivers.solving.convergence import Test
from graal_jax.drivers.solving.inputs import Task
from graal_jax.drivers.solving.start import bound
from graal_jax.drivers.solving.step import Carry, Solver
from graal_jax.drivers.staging.compiling import PASSES, quick_options
from graal_jax.drivers.stopping import gradient_check
from graal_jax.drivers.stopping.gradient_check import Check, Line
from graal_jax.methods.default import default_method
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.prox.proximal import feasible
from graal_jax.prox.terms import Term
from graal_jax.scipy_bridge.constraints import Constraint
from graal_jax.scipy_bridge.objective import HostSample
from graal_jax.solver import newton

_DATA_PER_UNKNOWN = 56  # the objective's data are out of sight; this buys L-BFGS-B's 10 pairs

_jitted: dict[tuple[Any, int], Any] = {}  # by program and size, on which XLA's options depend


class _Rules(NamedTuple):
    prox: proxes.Prox | None
    tol: float | None
    constraints: tuple[proxes.Prox, ...]  # a box, on its matrix if it has one


class _News(NamedTuple):
    next_point: Array
    best: HostSample
    settled: Array
    testing: Array


class Stepper:
    """A solve that has seen its `first` evaluation."""

    def __init__(
        self,
        first: HostSample,
        bounds: tuple[np.ndarray, np.ndarray],
        constraints: list[Constraint],
        tol: float | None,
    ) -> None:
        self._first = first
        self._check: Any = None
        self._testing = False
        with jax.core.eval_context(), jax.enable_x64(True):
            prox = proxes.box(*bounds) if np.isfinite(np.stack(bounds)).any() else None
            boxes = ((proxes.box(each.lower, each.upper), each.matrix) for each in constraints)
            sets = tuple(box if matrix is None else box.of(matrix) for box, matrix in boxes)
            self._rules = jax.device_put(_Rules(prox, tol, sets))
        self._carry = self._run(_scipy_start, first)
        self.tell(first)

    def tell(self, sample: HostSample) -> None:
        """Take in the evaluation of `next_point`."""
        program = _scipy_test if self._testing else _scipy_step
        self._carry, news = self._run(program, sample, self._carry)
        self.best = jax.tree.map(np.asarray, news.best)
        self.best = self.best._replace(value=self.best.value[()])
        if self._rules.constraints and news.settled:
            self._carry, news = self._run(_scipy_round, self.best, self._carry)
        self.next_point = np.asarray(news.next_point)
        self.settled, self._testing = bool(news.settled), bool(news.testing)

    def audit(self, evaluate: Callable[[np.ndarray], HostSample]) -> None:
        """Check the gradient against the values. If `evaluate` raises, the check stays open."""
        line, self._check, point = self._run(_scipy_open_audit, self._first, self._carry)
        while np.asarray(self._check.active):
            known = np.array_equal(point, self.best.point)
            sample = self.best if known else evaluate(np.asarray(point))
            self._check, point = self._run(_scipy_audit, sample, line, self._check)

    @property
    def metric(self) -> Metric:
        return jax.device_get(self._carry.metric)

    @property
    def multipliers(self) -> tuple[np.ndarray, ...]:
        duals = self._carry.monitor.duals
        return () if duals is None else jax.device_get(duals.following.multipliers)

    def result(self) -> Result:
        return jax.device_get(self._run(_scipy_result, self.best, self._carry, self._check))

    def _run(self, program: Callable[..., Any], *inputs: Any) -> Any:
        # The solve is on the host, also if its caller is being traced.
        with jax.core.eval_context(), jax.enable_x64(True):
            key = program, self._first.point.size
            if key not in _jitted:
                _jitted[key] = jax.jit(program, compiler_options=quick_options(PASSES * key[1]))
            return _jitted[key](self._rules, *inputs)


def _solver(rules: _Rules, sample: HostSample) -> Solver:
    """Wherever it is asked, its objective gives what `sample` holds, and its maps are linear."""
    point, value, gradient, rows = sample

    def term(place: int, bounds: proxes.Prox) -> Term:
        if rows[place] is None:
            box, product = bounds._settings
            return Term(box, product, "LinearConstraint")
        level, jacobian = rows[place]
        return Term(bounds, lambda x: level + jacobian @ (x - point), "a function")

    terms = list(starmap(term, enumerate(rules.constraints)))
    terms += [Term(rules.prox, None, "bounds")] if terms and rules.prox else []
    # With constraints, the method sees another gradient, so `aux` keeps the objective's own.
    told = (value, (gradient, rows) if terms else None), gradient
    task = Task(lambda _: told, point, (), rules.prox, rules.tol, True, "returned", tuple(terms))
    return bound(task, default_method(point.size, _DATA_PER_UNKNOWN * point.size))[0]


def _of_round(rules: _Rules, sample: HostSample, carry: Carry) -> Solver:
    solver, duals = _solver(rules, sample), carry.monitor.duals
    return solver if duals is None else rounds.solver_of(duals.current, solver)


def _scipy_start(rules: _Rules, sample: HostSample) -> Carry:
    solver = _solver(rules, sample)
    carry = solving.first_carry(solver, feasible(rules.prox, sample.point))
    return tree.cast_like(carry, carry)


def _scipy_step(rules: _Rules, sample: HostSample, carry: Carry) -> tuple[Carry, _News]:
    solver = _of_round(rules, sample, carry)
    new, _ = solver.advance(carry, solver.objective.sample(sample.point))
    return _with_news(solver, tree.cast_like(new, carry))


def _scipy_round(rules: _Rules, best: HostSample, carry: Carry) -> tuple[Carry, _News]:
    solver = _solver(rules, best)
    new = rounds.opened(solver, tree.cast_like(judging.judged(solver, carry), carry))
    return _with_news(solver, new)


def _scipy_test(rules: _Rules, sample: HostSample, carry: Carry) -> tuple[Carry, _News]:
    """Take in a gradient from which the convergence test gets a product with the Hessian."""
    test = Test(_of_round(rules, sample, carry), carry, refines=True)
    gradient = test.solver.objective.sample(sample.point).gradient
    site = test.site()
    plan = newton.plan(test.iteration, carry.metric, site)
    pair = products.difference(site, plan, sample.point, gradient)
    it, metric = newton.absorb(test.iteration, carry.metric, site, plan.face, *pair)
    it = newton.released(it, site, newton.plan(it, metric, site))
    new = test.concluded(it, metric, test.finding(it, newton.plan(it, metric, site)))
    return _with_news(test.solver, tree.cast_like(new, carry))


def _with_news(solver: Solver, carry: Carry) -> tuple[Carry, _News]:
    test, best, point = Test(solver, carry, refines=True), carry.best_point, carry.params
    if solver.tol is None:
        plan = newton.plan(test.iteration, carry.metric, test.site())
        point = control.select(test.is_due, products.probe(test.site(), plan), point)
    told = (best.aux.smooth_value, *best.aux.given) if solver.terms else (best.value, best.gradient)
    return carry, _News(point, HostSample(best.params, *told), carry.watch.settled, test.is_due)


def _scipy_open_audit(rules: _Rules, sample: HostSample, carry: Carry) -> tuple[Line, Check, Array]:
    line, check = audit.opened(_solver(rules, sample), carry, carry.watch)
    return line, tree.cast_like(check, check), jnp.asarray(line.start)


def _scipy_audit(
    rules: _Rules, sample: HostSample, line: Line, check: Check
) -> tuple[Check, Array]:
    new = audit.advance(_solver(rules, sample), line, check, sample.point)
    return tree.cast_like(new, check), gradient_check.next_point(new, line, rules.prox)


def _scipy_result(rules: _Rules, sample: HostSample, carry: Carry, check: Check | None) -> Result:
    watch = carry.watch if check is None else audit.with_finding(carry.watch, check)
    solver, carry = _solver(rules, sample), carry.with_watch(watch)
    point, terms = carry.best_point, None
    if solver.terms:
        point, terms = report.answer(solver, carry, point)
    return solving.Ending(carry, point, watch, watch.evals, terms).result(solver)
