"""The convergence test of `tol=None`: when it is due, how it is held, and what its verdict does.

`newton.py` finds what Newton's step would gain at the best point, and `tolerance.py` says whether
that is little enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, lanes, tree
from graal_jax.base.jaxprs import has_jvp
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.methods.shared.best import Best
from graal_jax.prox import Prox
from graal_jax.prox.proximal import feasible
from graal_jax.solver import divergence, newton, optimiser
from graal_jax.solver import tolerance as tolerances
from graal_jax.solver.newton import Candidate, NewtonCg, Request
from graal_jax.solver.objective import Sample
from graal_jax.solver.setup import Setup
from graal_jax.solver.state import SolverState
from graal_jax.solver.steppers import gains_little
from graal_jax.solver.tolerance import Decrement, Verdict

_FIRST_EVALS = 3
_WAIT = 4  # for the trust region to make use of a Newton step that failed
_LEAST_DIRECTIONS = 8
_REST = 3  # evaluations between two tests
_STAGNANT, _HOPELESS = 2, 4  # tests in a row
_LEAST_CUT = 4.0
_NEAR = 1e-2


def scheduled(
    setup: Setup, before: Best, sample: Sample, state: SolverState, guarding: Array
) -> SolverState:
    """After a step from the best point `before` it, decide whether a test is due."""
    best, termination, tolerance = state.best, state.termination, state.tolerance(setup.epsilon)
    tests, typical = termination.tests, state.monitor.typical
    diverging = divergence.observe(termination.divergence, best, typical, tolerance)
    if setup.confined is not False:
        diverging = control.select(setup.confined, termination.divergence, diverging)
    state = state.with_monitor(typical=tree.maximum(typical, tree.magnitudes(best.point)))

    # A start that no step has bettered is suspected by the value alone.
    unmoved = (state.evals <= _FIRST_EVALS) & (tolerance.fall <= best.step.noise)
    hint = unmoved & gains_little(best.step, tolerance)
    hint |= state.stepper.has_negligible_step(before, sample.params, state, tolerance)
    paused = termination.has_paused(best) & (state.evals >= tests.not_before + _WAIT)
    suspected = (hint | paused | diverging.suspected) & (state.evals >= tests.not_before)
    due = (suspected | diverging.has_plunged(best.loss)) & ~guarding
    is_exact = _needs_no_test(setup.prox, before, sample, state) & ~termination.failed
    return state.with_termination(
        converged=termination.converged | is_exact,
        stalled=termination.stalled | diverging.certain,
        divergence=diverging,
    ).with_tests(hints=jnp.where(hint, tests.hints + 1, 0), due=due, at_zero=jnp.zeros_like(hint))


def _needs_no_test(prox: Prox | None, before: Best, sample: Sample, state: SolverState) -> Array:
    """A gradient of exactly 0 is trusted at the start, and at a trial of 0."""
    best, at_zero = state.best, state.termination.tests.at_zero
    flat = best.grad_norm == 0
    if prox is not None:  # At 0, no rounding of the point can hide a residual.
        flat |= (tree.peak(best.point) == 0) & (best.loss == 0)
    stationary = flat & best.accepted & (state.best_point.grad_norm == 0)
    # A squared `norm` has no gradient at 0, so there the value decides.
    vanished = at_zero & ~best.finite & (sample.value == 0)
    return stationary & (~before.started | at_zero) | vanished


class _Finding(NamedTuple):
    """How a test stands."""

    over: Array
    complete: Array  # it was not cut short
    decrement: Decrement
    trial: Tree  # the end of Newton's step, if that is to be tried
    descent: Array  # along it
    penalty_change: Array


class _Loop(NamedTuple):
    goes_on: Array
    cg: NewtonCg
    metric: Metric
    found: _Finding


class Test:
    """A test of the best point, which only gives a verdict. It exists only at trace time."""

    _rest_shift = 3  # A slow fall shows only over many evaluations: here, an eighth of all.

    def __init__(self, setup: Setup, state: SolverState) -> None:
        assert state.monitor.newton is not None
        self.setup, self.state, self.cg = setup, state, state.monitor.newton
        self.tolerance = state.tolerance(setup.epsilon)
        self.is_due = state.termination.tests.due & ~state.termination.settled
        best, curvature = state.best, state.termination.curvature
        # A long solve is likely to be a hard one, and can afford a longer test.
        effort = jnp.maximum(state.evals - self.cg.products, setup.earlier_evals)
        most = min(2 * tree.size(best.point) + 1, 2**30)
        self.candidate = Candidate(
            point=best.point,
            gradient=best.gradient,
            sizes=state.sizes,
            tolerance=self.tolerance,
            prox=setup.prox,
            curvature=curvature,
            held=newton.held_entries(setup.prox, best.point, best.gradient, curvature, state.sizes),
            budget=jnp.minimum(_LEAST_DIRECTIONS + (effort >> 3), most),
        )

    def held(self, pause: Array, limit: Array) -> SolverState:
        """Hold the test if it is due, until it is over or the count of evaluations is `pause`.

        An evaluation at 0 may follow, within `limit`.
        """
        candidate, multiply = self.candidate, self._multiplier()
        last = self.cg.products + jnp.minimum(pause - self.state.evals, 2**30)

        def one_product(loop: _Loop) -> _Loop:
            request = newton.request(loop.cg, loop.metric, candidate)
            found = self._finding(loop.cg, request)
            multiplies = ~found.over & (loop.cg.products < last)
            releases = newton.is_holding(loop.cg, candidate) & request.over
            cg = newton.released(loop.cg, candidate, request)
            cg, metric = control.cond(
                multiplies, lambda: multiply(cg, loop.metric, request), lambda: (cg, loop.metric)
            )
            return _Loop(multiplies | releases, cg, metric, found)

        zero, no = tree.scalar(0, candidate.point), jnp.asarray(False)
        blank = _Finding(
            no, no, Decrement(zero, zero, zero, no, zero), self._no_trial(), zero, zero
        )
        first = _Loop(self.is_due, self.cg, self.state.stepper.metric, blank)
        _, cg, metric, found = lanes.while_loop(lambda loop: loop.goes_on, one_product, first)
        return self._acted_on(self._concluded(cg, metric, found), found, limit)

    def next_point(self) -> Tree:
        """Where the gradient is wanted next, if the products are differences."""
        request = newton.request(self.cg, self.state.stepper.metric, self.candidate)
        return control.select(self.is_due, self._probe(request), self.state.params)

    def _probe(self, request: Request) -> Tree:
        moved = tree.add_scaled(self.candidate.point, request.length, request.direction)
        return tree.cast_like(feasible(self.setup.prox, moved), self.state.params)

    def _multiplier(self) -> Callable[[NewtonCg, Metric, Request], tuple[NewtonCg, Metric]]:
        """Takes a product with the Hessian: exactly if JAX can, and else by a difference."""
        objective, state, candidate = self.setup.objective, self.state, self.candidate
        passed = optimiser.gradient_transform(
            self.setup.method, objective, state.stepper.state, state.params
        )

        def gradient(params: Tree) -> Tree:
            return passed(objective.sample(params).gradient, params)

        def difference(request: Request, point: Tree, slope: Tree) -> tuple[Tree, Tree]:
            """The direction as it was rounded and projected, and its product."""
            changes = tree.sub(tree.widen((point, slope)), (candidate.point, candidate.gradient))
            return tree.scale(1 / request.length, changes)

        def by_difference(
            cg: NewtonCg, metric: Metric, request: Request
        ) -> tuple[NewtonCg, Metric]:
            near = self._probe(request)
            pair = difference(request, near, gradient(near))
            return newton.absorb(cg, metric, candidate, request.active_set, *pair)

        def exactly(cg: NewtonCg, metric: Metric, request: Request) -> tuple[NewtonCg, Metric]:
            near = self._probe(request)
            at = control.select(cg.by_differences, near, state.best_point.params)
            slope, product = jax.jvp(gradient, (at,), (tree.cast_like(request.direction, at),))
            exact = request.direction, tree.widen(product)
            p, product = control.select(cg.by_differences, difference(request, near, slope), exact)
            new, metric = newton.absorb(cg, metric, candidate, request.active_set, p, product)
            # A second derivative may be NaN where the first is not. Then the test begins again.
            again = (cg.products == 0) & ~cg.by_differences & ~tree.is_finite(product)
            products = jnp.where(again, 0, new.products)
            return new._replace(products=products, by_differences=cg.by_differences | again), metric

        has_hessian = objective.gradient != "returned" and has_jvp(gradient, state.params)
        return exactly if has_hessian else by_difference

    def _finding(self, cg: NewtonCg, request: Request) -> _Finding:
        # The gain only grows, so a refuted point needs no more products.
        refuted = (cg.products > 1) & ~self._verdict(request.decrement).finished
        zero = jnp.zeros_like(cg.gain)
        return _Finding(
            request.over | refuted,
            request.over & request.solved,
            request.decrement,
            None,
            zero,
            zero,
        )

    def _no_trial(self) -> Tree:
        return None

    def _stagnant_tests(self, gain: Array) -> Array:
        """As in iterative refinement: tests in a row whose steps have not cut the gain."""
        best, tests = self.state.best, self.state.termination.tests
        fell = tests.loss - best.loss > best.uncertainty(self.setup.epsilon)
        return jnp.where((gain > tests.gain / _LEAST_CUT) & ~fell, tests.stagnant + 1, 0)

    def _is_stagnant(self, decrement: Decrement, noise: Array) -> Array:
        return self.state.termination.is_stuck(self.state.best) & (decrement.distance <= _NEAR)

    def _verdict(self, decrement: Decrement) -> Verdict:
        noise = self.state.best.noise.astype(decrement.gain.dtype)
        return tolerances.verdict(
            self.tolerance, decrement, self._is_stagnant(decrement, noise), noise
        )

    def _is_hopeless(self, verdict: Verdict, stagnant_tests: Array) -> Array | bool:
        return False

    def _concluded(self, cg: NewtonCg, metric: Metric, found: _Finding) -> SolverState:
        """The state after the products in `cg`, and after the verdict if the test is over."""
        state, old = self.state, self.state.termination
        gain = found.decrement.gain + found.decrement.hidden
        evals = old.evals + (cg.products - self.cg.products)
        verdict, stagnant = self._verdict(found.decrement), self._stagnant_tests(gain)
        diverging = divergence.tested(
            old.divergence, state.best, gain, cg.rise, verdict.accurate, self.tolerance
        )
        tests = old.tests._replace(
            due=jnp.asarray(False),
            not_before=evals + _REST + (evals >> self._rest_shift),
            gain=jnp.where(stagnant > 0, jnp.fmin(gain, old.tests.gain), gain),
            loss=state.best.loss.astype(gain.dtype),
            stagnant=stagnant,
            at_zero=found.complete & verdict.vanishing,
        )
        judged = old._replace(
            converged=found.complete & verdict.accurate & ~diverging.certain,
            stalled=diverging.certain | self._is_hopeless(verdict, stagnant),
            tests=tests,
            divergence=diverging,
        )
        termination, cg = control.select(found.over, (judged, tree.zeros_like(cg)), (old, cg))
        state = state._replace(stepper=state.stepper.with_metric(metric))
        return state.with_monitor(termination=termination._replace(evals=evals), newton=cg)

    def _zeroed(self, point: Tree) -> Tree:
        """With 0 for each variable that has shrunk far below its size."""
        small = jax.tree.map(
            lambda x, size: jnp.where(2 * jnp.abs(x) < size, 0, x), point, self.state.sizes
        )
        return feasible(self.setup.prox, small)

    def _acted_on(self, state: SolverState, found: _Finding, limit: Array) -> SolverState:
        """If all seems to vanish, evaluate 0. A squared `norm` has no gradient there."""

        def is_flat() -> Array:
            zero = tree.cast_like(self._zeroed(state.best.point), state.params)
            sample = self.setup.objective.sample(zero)
            return (sample.value == 0) & ~(tree.peak(sample.gradient) > 0)

        wanted = state.termination.tests.at_zero & (state.evals < limit)
        flat = control.cond(wanted, is_flat, lambda: jnp.zeros_like(wanted))
        return state.with_termination(
            evals=state.evals + wanted.astype(state.evals.dtype),
            converged=state.termination.converged | flat,
        ).with_tests(at_zero=jnp.zeros_like(wanted))


class _RefiningTest(Test):
    """A test whose Newton step is the method's next trial, as in iterative refinement."""

    _rest_shift = 5

    def _finding(self, cg: NewtonCg, request: Request) -> _Finding:
        # The method's rate allows only so long a pause.
        allowed = _LEAST_DIRECTIONS + ((self.state.evals - self.cg.products) >> 3)
        waited = (cg.products - self.cg.products).astype(cg.gain.dtype)
        overdrawn = (cg.products > allowed) & (waited > self.state.stepper.credit)

        # Along a nearly straight line Newton's step is absurdly long.
        gain, plausible = request.decrement.gain, self.tolerance.value + self.tolerance.fall
        share = jnp.where(gain > plausible, plausible / gain, 1)
        share = jnp.where(share > 0, share, 1)
        active_set = request.active_set
        trial = active_set.land(active_set.direction(share * Vector(cg.step)))
        return _Finding(
            over=request.over | overdrawn,
            complete=request.over & request.solved,
            decrement=request.decrement,
            trial=trial.tree,
            descent=2 * share * gain,
            penalty_change=active_set.penalty_change(trial),
        )

    def _no_trial(self) -> Tree:
        return self.candidate.point

    def _is_stagnant(self, decrement: Decrement, noise: Array) -> Array:
        repeats = self._stagnant_tests(decrement.gain + decrement.hidden) >= _STAGNANT
        return repeats & tolerances.is_within_noise(self.tolerance, decrement, noise)

    def _is_hopeless(self, verdict: Verdict, stagnant_tests: Array) -> Array:
        return verdict.finished & (stagnant_tests >= _HOPELESS)

    def _acted_on(self, state: SolverState, found: _Finding, limit: Array) -> SolverState:
        """If all seems to vanish, the trial is 0, and the variables' sizes start anew."""
        at_zero = state.termination.tests.at_zero & found.over
        trial = control.select(at_zero, self._zeroed(found.trial), found.trial)
        tries = found.over & tree.is_finite(trial) & (found.decrement.gain < jnp.inf)
        waited = state.evals - self.state.evals
        stepper = state.stepper.propose(tries, found.descent, found.penalty_change, waited)
        params = control.select(tries, tree.cast_like(trial, state.params), state.params)
        typical = control.select(at_zero, tree.magnitudes(state.best.point), state.monitor.typical)
        return state._replace(params=params, stepper=stepper).with_monitor(typical=typical)


def test_during(setup: Setup, state: SolverState) -> Test:
    """The test for a solve that may go on after it."""
    return (_RefiningTest if state.stepper.follows_proposals else Test)(setup, state)
