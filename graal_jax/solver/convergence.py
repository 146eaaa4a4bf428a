"""With `tol=None`: when a solve asks the check, and what the verdict does.

Nothing here can pass an answer.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.closures import frozen
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector
from graal_jax.base.widening import in_float64
from graal_jax.methods.lbfgs.metric import LARGEST_FULL
from graal_jax.methods.shared.best import Best
from graal_jax.prox.proximal import feasible
from graal_jax.solver import check as checks
from graal_jax.solver import divergence, optimiser
from graal_jax.solver.check import Check, Decrement, Flaw, Policy, Stage, Turn
from graal_jax.solver.oracle import Oracle
from graal_jax.solver.setup import Setup
from graal_jax.solver.state import SolverState
from graal_jax.solver.steppers import gains_little
from graal_jax.solver.termination import Termination
from graal_jax.solver.tolerance import relative_length

_FIRST_EVALS = 3
_WAIT = 4  # for the trust region to make use of a Newton step that failed
_LEAST_DIRECTIONS = 24
_LEAST_PAUSE = 8  # evaluations that the guard's proof allows a check in any case
_REST = 3  # evaluations between two checks
_STAGNANT, _HOPELESS = 2, 4  # checks in a row
_LEAST_CUT = 4.0
_MOST_VALUE_ERROR = 1e-2  # as a share of the value
_NEVER = 2**30
_VANISHED = 10.0  # times the relative tolerance


def scheduled(
    setup: Setup, before: Best, tried: Tree, state: SolverState, guarding: Array
) -> SolverState:
    """After a step from the best point `before` it, decide whether a check is due."""
    best, termination, tolerance = state.best, state.termination, state.tolerance(setup.epsilon)
    tests, diverging = termination.tests, termination.divergence
    if setup.confined is not True:
        observed = divergence.observe(diverging, best, tolerance)
        diverging = control.select(setup.confined, diverging, observed)

    # A start that no step has bettered is suspected by the value alone.
    unmoved = (state.evals <= _FIRST_EVALS) & (tolerance.fall <= best.step.noise)
    hint = unmoved & gains_little(best.step, tolerance) | (state.best_point.grad_norm == 0)
    hint |= state.stepper.has_negligible_step(before, tried, state, tolerance)
    paused = termination.has_paused(best) & (state.evals >= tests.not_before + _WAIT)
    suspected = (hint | paused) & (state.evals >= tests.not_before)
    due = (suspected | tests.at_zero | diverging.has_plunged(best.loss)) & ~guarding
    stalled = termination.stalled | diverging.certain
    return state.with_termination(stalled=stalled, divergence=diverging).with_tests(due=due)


class Inquiry:
    """A check of the best point, which only gives a verdict. It exists only at trace time."""

    _rest_shift = 3  # A slow fall shows only over many evaluations: here, an eighth of all.
    _wants_step = False

    def __init__(self, setup: Setup, state: SolverState) -> None:
        assert state.monitor.check is not None
        self.setup, self.state, self.check = setup, state, state.monitor.check
        self.is_due = state.termination.tests.due & ~state.termination.settled
        self._counted = state.termination.tests.counted
        self._asked_at = state.evals - self._counted

        # A long solve is likely to be a hard one, and can afford a longer check.
        effort = jnp.maximum(self._asked_at, setup.earlier_evals)
        most = min(2 * tree.size(state.params) + 2, _NEVER)
        budget = jnp.minimum(_LEAST_DIRECTIONS + (effort >> 3), most).astype(jnp.int32)
        point = control.select(state.termination.tests.at_zero, self._zeroed(), self._point())
        passed = optimiser.gradient_transform(
            setup.method, setup.objective, state.stepper.state, state.params
        )
        self._oracle = Oracle(setup, passed, point, budget)
        self._answer = self._oracle.answer

    def _point(self) -> Tree:
        """A method that averages leaves tiny entries, which the closing step of a solve makes 0."""
        state, prox = self.state, self.setup.prox
        if prox is None or state.stepper.follows_proposals:
            return state.best.point
        return state.stepper.closing_point(prox, state.best_point, state)

    def held(self, pause: Array, limit: Array) -> SolverState:
        """Hold the check if it is due, until it is over or the count of evaluations is `pause`.

        One in float64 cannot pause, since the state could not hold it. If it takes the count past
        `limit`, its verdict is withheld, and a resumed solve runs it again.
        """
        hold = partial(self.after, limit if self._answer.is_wide else pause)
        return control.once(self.is_due, hold, self.state, like=self.setup.x0)

    def after(self, until: Array) -> SolverState:
        """The state once the check is over, or the count of evaluations is `until`."""
        last = self._counted + jnp.minimum(until - self.state.evals, _NEVER)

        def whole() -> Check:
            return self._advanced(checks.init(self._answer.point, LARGEST_FULL), jnp.int32(_NEVER))

        if self._answer.is_wide:
            check, kept = in_float64(whole), self.check
        else:
            check = frozen(self._advanced, self.check, last)
            kept = control.select(check.stage == Stage.OVER, checks.reopened(check), check)
        return self._concluded(check, jnp.minimum(check.evals, last)).with_monitor(check=kept)

    def next_point(self) -> Tree:
        """Where the gradient is wanted next, if the products are differences."""
        turn = self._turn(self.check)
        wanted = tree.cast_like(turn.point(turn.direction()), self.state.params)
        return control.select(self.is_due, wanted, self.state.params)

    def _turn(self, check: Check) -> Turn:
        policy = Policy(self._is_final, self._must_end, self._wants_step)
        return Turn(check, self._answer, policy, self.setup.confined)

    def _advanced(self, check: Check, last: Array) -> Check:
        return self._oracle.served(self._turn, check, last, wanted=self.is_due)

    def _is_final(self, decrement: Decrement) -> Array:
        return decrement.is_negligible | self.state.termination.is_stuck(self.state.best)

    def _must_end(self, evals: Array) -> Array:
        return jnp.asarray(False)

    def _stagnant_checks(self, gain: Array) -> Array:
        """As in iterative refinement: checks in a row whose steps have not cut the gain."""
        best, tests = self.state.best, self.state.termination.tests
        fell = tests.loss - best.loss > best.uncertainty(self.setup.epsilon)
        return jnp.where((gain > tests.gain / _LEAST_CUT) & ~fell, tests.stagnant + 1, 0)

    def _concluded(self, check: Check, counted: Array) -> SolverState:
        """The state after that many evaluations of `check`, and after its verdict if it is over."""
        state, old, finding = self.state, self.state.termination, check.finding
        evals, tolerance = self._asked_at + counted, state.tolerance(self.setup.epsilon)
        diverging = divergence.checked(old.divergence, state.best, check.cg.rise, tolerance)
        diverges = diverging.certain | (finding.flaw == Flaw.NO_MINIMISER)
        is_no_worse = ~old.tests.at_zero | (check.cg.value <= state.best.loss)
        is_inaccurate = self._is_inaccurate(check) & ~old.tests.at_zero & ~diverges
        # A violation that may vanish does not show that the set is empty.
        proves_nothing = finding.may_vanish & self.setup.is_a_violation
        converged = finding.consents & is_no_worse & ~diverges & ~is_inaccurate & ~proves_nothing
        at_zero = finding.may_vanish & ~old.tests.at_zero & self._has_vanished() & ~converged
        stagnant = self._stagnant_checks(finding.gain)
        tests = old.tests._replace(
            due=at_zero & (not self._wants_step),
            not_before=evals + _REST + (evals >> self._rest_shift),
            gain=jnp.where(stagnant > 0, jnp.fmin(finding.gain, old.tests.gain), finding.gain),
            loss=state.best.loss.astype(finding.gain.dtype),
            stagnant=stagnant,
            at_zero=at_zero,
            flaw=jnp.where(is_inaccurate, Flaw.INACCURATE, finding.flaw),
            counted=jnp.zeros_like(counted),
        )
        is_beyond_the_dtype = finding.flaw == Flaw.FAINT_VALLEY
        is_hopeless = (stagnant >= _HOPELESS) | (finding.flaw == Flaw.LONG_STEP)
        steps_do_not_help = self._wants_step & finding.final & is_hopeless
        judged = old._replace(
            converged=converged,
            stalled=diverges | is_beyond_the_dtype | steps_do_not_help,
            tests=tests,
            divergence=diverging._replace(certain=diverges),
        )
        waiting = old._replace(tests=old.tests._replace(counted=counted))

        # If 0 was no answer, the variables' sizes start anew.
        is_over = (check.stage == Stage.OVER) & (counted == check.evals)
        anew = is_over & old.tests.at_zero
        typical = control.select(anew, tree.magnitudes(state.best.point), state.monitor.typical)
        termination = control.select(is_over, judged, waiting)._replace(evals=evals)
        new = state.with_monitor(termination=termination, typical=typical)
        return self._with_trial(new, check, is_over)

    def _is_inaccurate(self, check: Check) -> Array:
        """Whether the value that the result would report is off by more than rounding explains."""
        cg, epsilon = check.cg, self.setup.epsilon
        error = jnp.abs(cg.value - self.state.best.loss)
        rounding = checks.FLOORS * epsilon * (jnp.sqrt(cg.rise) + cg.unit) * cg.unit
        return (error > _MOST_VALUE_ERROR * cg.unit**2 + rounding) & ~check.finding.may_vanish

    def _with_trial(self, state: SolverState, check: Check, is_over: Array) -> SolverState:
        return state

    def _zeroed(self) -> Tree:
        """The best point, with 0 for each variable that has shrunk far below its size."""

        def zeroed(x: Array, size: Array) -> Array:
            return jnp.where(2 * jnp.abs(x) < size, 0, x)

        point = jax.tree.map(zeroed, self.state.best.point, self.state.sizes)
        return feasible(self.setup.prox, point)

    def _has_vanished(self) -> Array:
        """Near a minimiser at 0 with a value of 0, only the start gives a unit. So 0 is checked."""
        distance = relative_length(
            tree.sub(self._zeroed(), self.state.best.point), self.state.sizes
        )
        rtol = self.state.tolerance(self.setup.epsilon).rtol
        return (distance > 0) & (distance <= _VANISHED * rtol)


class _Refinement(Inquiry):
    """A check whose Newton step is the method's next trial, as in iterative refinement."""

    _rest_shift = 5
    _wants_step = True

    def _is_final(self, decrement: Decrement) -> Array:
        """Newton's step achieves a gain that noise could not hide, except at a kink."""
        noise = self.state.best.noise.astype(decrement.gain.dtype)
        hidden = checks.FLOORS**2 * (noise + decrement.invisible + decrement.floor)
        stagnant = self._stagnant_checks(decrement.gain + decrement.hidden)
        # A step above the floor may still mend the point, so it gets one try.
        is_above_floor = ~decrement.is_short & (decrement.gain > decrement.floor + decrement.hidden)
        needed_gain = self.setup.needed_gain
        is_needed = needed_gain is not None and decrement.gain > needed_gain(self.state)
        deserves_a_step = (is_above_floor | is_needed) & (stagnant == 0)
        repeats = (stagnant >= _STAGNANT) & (decrement.gain <= hidden)
        is_futile = (decrement.gain < self.setup.futile_gain) & ~decrement.is_long
        return decrement.is_negligible & ~deserves_a_step | repeats | is_futile

    def _must_end(self, evals: Array) -> Array:
        """The method's proven rate allows only so long a pause, unless the gradient is 0."""
        waited = tree.scalar(evals - self._counted, self._answer.point)
        is_long = evals > _LEAST_PAUSE + (self._asked_at >> 3)
        is_stationary = self.state.best_point.grad_norm == 0
        return is_long & (waited > self.state.stepper.credit) & ~is_stationary

    def _with_trial(self, state: SolverState, check: Check, is_over: Array) -> SolverState:
        # Along a nearly straight line Newton's step is absurdly long.
        gain, tolerance = check.finding.gain, self.state.tolerance(self.setup.epsilon)
        plausible = tolerance.value + tolerance.fall
        share = jnp.where(gain > plausible, plausible / gain, 1)
        share = jnp.where(share > 0, share, 1)
        # A step that has failed to achieve a visible gain was too long.
        failures = jnp.where(check.finding.final, 0, state.termination.tests.stagnant)
        share *= 0.25 ** failures.astype(share.dtype)
        active_set = checks.model_of(check, self._answer).active_set
        trial = active_set.land(active_set.direction(share * Vector(check.cg.step)))
        trial = control.select(state.termination.tests.at_zero, Vector(self._zeroed()), trial)

        # Once Newton's step has passed, the search for a tail has taken its place.
        has_step = is_over & ~check.finding.passed & (gain < jnp.inf)
        tries = has_step & tree.is_finite(trial)
        waited, penalty_change = state.evals - self.state.evals, active_set.penalty_change(trial)
        stepper = state.stepper.propose(tries, 2 * share * gain, penalty_change, waited)
        stepper = stepper.taught(tries, check.cg.metric, check.cg.taken)
        params = control.select(tries, tree.cast_like(trial.tree, state.params), state.params)
        return state._replace(params=params, stepper=stepper)


def inquiry_during(setup: Setup, state: SolverState) -> Inquiry:
    """The check for a solve that may go on after it."""
    return (_Refinement if state.stepper.follows_proposals else Inquiry)(setup, state)


def closing_verdict(setup: Setup, state: SolverState) -> Termination:
    """That of a check of the best point, for a solve that has held none."""
    old = state.termination
    due = state.with_monitor(check=checks.init(state.best.point))
    due = due.with_termination(converged=jnp.asarray(False), stalled=jnp.asarray(False))
    due = due.with_tests(due=~old.failed, counted=jnp.zeros_like(old.evals))

    def checked(state: SolverState) -> Termination:
        def one_check(now: Termination) -> Termination:
            inquiry = Inquiry(setup, state.with_monitor(termination=now))
            return inquiry.after(now.evals + _NEVER).termination

        def is_due(now: Termination) -> Array:
            """A check of 0 may follow that of the best point."""
            return now.tests.due & ~now.settled

        return control.while_loop(is_due, one_check, state.termination, like=setup.x0)

    new = frozen(checked, due)
    return new._replace(stalled=old.stalled | new.stalled)
