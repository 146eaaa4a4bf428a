"""The drivers' solver, taken one evaluation at a time by a loop on the host.

Each program is compiled once for each size, with or without bounds and a tolerance. x64 is on only
while one of them runs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax import prox as proxes
from graal_jax.drivers.result import Result
from graal_jax.drivers.solving import audit, ending, products
from graal_jax.drivers.solving.convergence import Test
from graal_jax.drivers.solving.inputs import Task
from graal_jax.drivers.solving.start import begin
from graal_jax.drivers.solving.step import Carry, Solver
from graal_jax.drivers.staging.compiling import PASSES, quick_options
from graal_jax.drivers.stopping import gradient_check, newton
from graal_jax.drivers.stopping.gradient_check import Check, Line
from graal_jax.methods.default import default_method
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.numerics import tree
from graal_jax.scipy_bridge.objective import HostSample

_DATA_PER_UNKNOWN = 20  # the objective's data are out of sight; this buys a memory of 10 at least

_jitted: dict[tuple[Any, int], Any] = {}  # by program and size, on which XLA's options depend


class _Rules(NamedTuple):
    prox: proxes.Prox | None
    tol: float | None


class Stepper:
    """A solve that has seen its `first` evaluation."""

    def __init__(
        self, first: HostSample, bounds: tuple[np.ndarray, np.ndarray], tol: float | None
    ) -> None:
        self._first = first
        self._check: Any = None
        self._testing = False
        with jax.core.eval_context(), jax.enable_x64(True):
            prox = proxes.box(*bounds) if np.isfinite(bounds).any() else None
            self._rules = jax.device_put(_Rules(prox, tol))
        self._carry = self._run(_scipy_start, first)
        self.tell(first)

    def tell(self, sample: HostSample) -> None:
        """Take in the evaluation of `next_point`."""
        program = _scipy_test if self._testing else _scipy_step
        self._carry, news = self._run(program, sample, self._carry)
        next_point, point, value, gradient, settled, testing = map(np.asarray, news)
        self._testing = bool(testing)
        self.next_point, self.settled = next_point, bool(settled)
        self.best = HostSample(point, value.dtype.type(value), gradient)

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

    def result(self) -> Result:
        return jax.device_get(self._run(_scipy_result, self._first, self._carry, self._check))

    def _run(self, program: Callable[..., Any], *inputs: Any) -> Any:
        # The solve is on the host, also if its caller is being traced.
        with jax.core.eval_context(), jax.enable_x64(True):
            key = program, self._first.point.size
            if key not in _jitted:
                _jitted[key] = jax.jit(program, compiler_options=quick_options(PASSES * key[1]))
            return _jitted[key](self._rules, *inputs)


def _begun(rules: _Rules, sample: HostSample) -> tuple[Solver, Carry]:
    """A solver whose objective gives the value and gradient of `sample`, wherever it is asked."""
    point, *told = sample
    task = Task(lambda _, *told: told, point, tuple(told), rules.prox, rules.tol, False, "returned")
    method = default_method(point.size, _DATA_PER_UNKNOWN * point.size)
    return begin(task, method, tests=True)


def _scipy_start(rules: _Rules, sample: HostSample) -> Carry:
    _, carry = _begun(rules, sample)
    return tree.cast_like(carry, carry)


def _scipy_step(rules: _Rules, sample: HostSample, carry: Carry) -> tuple[Carry, tuple[Array, ...]]:
    solver, _ = _begun(rules, sample)
    new, _ = solver.advance(carry, solver.objective.sample(sample.point))
    return _with_news(solver, tree.cast_like(new, carry))


def _scipy_test(rules: _Rules, sample: HostSample, carry: Carry) -> tuple[Carry, tuple[Array, ...]]:
    """Take in a gradient from which the convergence test gets a product with the Hessian."""
    test = Test(_begun(rules, sample)[0], carry, refines=True)
    site = test.site()
    plan = newton.plan(test.iteration, carry.metric, site)
    pair = products.difference(site, plan, sample.point, sample.gradient)
    it, metric = newton.absorb(test.iteration, carry.metric, site, plan.face, *pair)
    it = newton.released(it, site, newton.plan(it, metric, site))
    new = test.concluded(it, metric, test.finding(it, newton.plan(it, metric, site)))
    return _with_news(test.solver, tree.cast_like(new, carry))


def _with_news(solver: Solver, carry: Carry) -> tuple[Carry, tuple[Array, ...]]:
    test, best, point = Test(solver, carry, refines=True), carry.best_point, carry.params
    if solver.tol is None:
        plan = newton.plan(test.iteration, carry.metric, test.site())
        point = tree.select(test.is_due, products.probe(test.site(), plan), point)
    return carry, (point, best.params, best.value, best.gradient, carry.watch.settled, test.is_due)


def _scipy_open_audit(rules: _Rules, sample: HostSample, carry: Carry) -> tuple[Line, Check, Array]:
    line, check = audit.opened(_begun(rules, sample)[0], carry, carry.watch)
    return line, tree.cast_like(check, check), jnp.asarray(line.start)


def _scipy_audit(
    rules: _Rules, sample: HostSample, line: Line, check: Check
) -> tuple[Check, Array]:
    new = audit.advance(_begun(rules, sample)[0], line, check, sample.point)
    return tree.cast_like(new, check), gradient_check.next_point(new, line, rules.prox)


def _scipy_result(rules: _Rules, sample: HostSample, carry: Carry, check: Check | None) -> Result:
    watch = carry.watch if check is None else audit.with_finding(carry.watch, check)
    solver, _ = _begun(rules, sample)
    return ending.result(
        solver, carry.with_watch(watch), carry.best_point, watch.evals, watch, None
    )
