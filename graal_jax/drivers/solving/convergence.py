"""Holds the convergence test of a solve, and acts on its verdict."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, meshes, tree
from graal_jax.base.meshes import on_mesh
from graal_jax.base.tree import Tree
from graal_jax.drivers.solving import products
from graal_jax.drivers.solving.step import Carry, Solver
from graal_jax.drivers.staging import lanes
from graal_jax.drivers.stopping import divergence
from graal_jax.drivers.stopping import watch as watches
from graal_jax.methods.lbfgs import guard as guards
from graal_jax.methods.lbfgs import steps as lbfgs
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.prox.proximal import feasible
from graal_jax.solver import newton
from graal_jax.solver import tolerance as tolerances
from graal_jax.solver.newton import Iteration, Plan, Site
from graal_jax.solver.tolerance import Remainder

_LEAST_DIRECTIONS = 8
_REST = 3  # evaluations between two tests
_STAGNANT, _HOPELESS = 2, 4  # tests in a row
_LEAST_CUT = 4.0


class Finding(NamedTuple):
    """How a test stands."""

    over: Array
    complete: Array  # it was not cut short
    left: Remainder
    trial: Tree  # the end of Newton's step
    descent: Array  # along it
    penalty_change: Array


_Loop = tuple[Array, Iteration, Metric, Finding]  # the first says whether it goes on


class Test(NamedTuple):
    """A test of the best point of `carry`, at trace time."""

    solver: Solver
    carry: Carry
    refines: bool  # whether the method will try Newton's step

    @property
    def is_due(self) -> Array:
        return self.carry.watch.tests.due & ~self.carry.watch.settled

    def site(self) -> Site:
        carry, best = self.carry, self.carry.best
        # A long solve is likely to be a hard one, and can afford a longer test.
        effort = jnp.maximum(carry.watch.evals - self.iteration.products, self.solver.earlier_evals)
        most = min(2 * tree.size(best.point) + 1, 2**30)
        prox, curvature = self.solver.objective.prox, carry.watch.curvature
        return Site(
            point=best.point,
            gradient=best.gradient,
            sizes=carry.sizes,
            tolerance=self.solver.tolerance(carry),
            prox=prox,
            curvature=curvature,
            held=newton.held_entries(prox, best.point, best.gradient, curvature, carry.sizes),
            budget=jnp.minimum(_LEAST_DIRECTIONS + (effort >> 3), most),
        )

    @property
    def iteration(self) -> Iteration:
        assert self.carry.monitor.newton is not None
        return self.carry.monitor.newton

    def finding(self, it: Iteration, plan: Plan) -> Finding:
        carry, over = self.carry, plan.over
        if not self.refines:  # The gain only grows, so a refuted point needs no more products.
            over |= (it.products > 1) & ~self._verdict(plan.left).finished
        elif carry.state.guard is not None:  # The rate allows only so long a pause.
            spent = self.iteration.products
            credit = guards.evaluations_in_credit(carry.state.guard)
            allowed = _LEAST_DIRECTIONS + ((carry.watch.evals - spent) >> 3)
            over |= (it.products > allowed) & ((it.products - spent).astype(credit.dtype) > credit)
        if not self.refines:
            zero = jnp.zeros_like(it.gain)
            return Finding(over, plan.over & plan.solved, plan.left, None, zero, zero)
        # Along a nearly straight line Newton's step is absurdly long.
        _, value, fall = self.solver.tolerance(carry)
        share = jnp.where(plan.left.gain > value + fall, (value + fall) / plan.left.gain, 1)
        share = jnp.where(share > 0, share, 1)
        trial = plan.face.land(plan.face.direction(tree.scale(share, it.step)))
        change = plan.face.penalty_change(trial)
        return Finding(
            over, plan.over & plan.solved, plan.left, trial, 2 * share * plan.left.gain, change
        )

    def _stagnant(self, gain: Array) -> Array:
        """As in iterative refinement: tests in a row whose steps have not cut the gain."""
        carry, tests = self.carry, self.carry.watch.tests
        fell = tests.loss - carry.best.loss > carry.best.uncertainty(self.solver.epsilon)
        return jnp.where((gain > tests.gain / _LEAST_CUT) & ~fell, tests.stagnant + 1, 0)

    def _verdict(self, left: Remainder) -> tolerances.Verdict:
        carry, tolerance = self.carry, self.solver.tolerance(self.carry)
        noise = carry.best.noise.astype(left.gain.dtype)
        if self.refines:
            stagnant = self._stagnant(left.gain + left.hidden) >= _STAGNANT
            stagnant &= tolerances.is_within_noise(tolerance, left, noise)
        else:
            stagnant = watches.is_stuck(carry.watch, carry.best) & (left.distance <= 1e-2)
        return tolerances.verdict(tolerance, left, stagnant, noise)

    def concluded(self, it: Iteration, metric: Metric, found: Finding) -> Carry:
        """The carry after the products in `it`, and after the verdict if the test is over."""
        carry, watch, gain = self.carry, self.carry.watch, found.left.gain + found.left.hidden
        evals = watch.evals + (it.products - self.iteration.products)
        verdict, stagnant = self._verdict(found.left), self._stagnant(gain)
        tolerance = self.solver.tolerance(carry)
        diverging = divergence.tested(
            watch.divergence, carry.best, gain, it.rise, verdict.accurate, tolerance
        )
        diverged = diverging.certain
        # A slow fall shows only over many evaluations.
        rest = _REST + (evals >> (5 if self.refines else 3))
        tests = watch.tests._replace(
            due=jnp.asarray(False),
            not_before=evals + rest,
            gain=jnp.where(stagnant > 0, jnp.fmin(gain, watch.tests.gain), gain),
            loss=carry.best.loss.astype(gain.dtype),
            stagnant=stagnant,
            at_zero=found.complete & verdict.vanishing,
        )
        judged = watch._replace(
            converged=found.complete & verdict.accurate & ~diverged,
            stalled=diverged | self.refines & verdict.finished & (stagnant >= _HOPELESS),
            tests=tests,
            divergence=diverging,
        )
        watch = control.select(*on_mesh((found.over, judged, watch)))._replace(evals=evals)
        it = control.select(found.over, on_mesh(tree.zeros_like(it)), it)
        carry = carry.with_test(it, metric).with_watch(watch)
        return self._refined(carry, found) if self.refines else carry

    def zeroed(self, point: Tree) -> Tree:
        """With 0 for each variable that has shrunk far below its size."""
        small = jax.tree.map(
            lambda x, size: jnp.where(2 * jnp.abs(x) < size, 0, x), point, self.carry.sizes
        )
        return feasible(self.solver.objective.prox, small)

    def _refined(self, carry: Carry, found: Finding) -> Carry:
        """Newton's step is the next trial. If all seems to vanish, 0 is, and sizes start anew."""
        best, state, at_zero = carry.best, carry.state, carry.watch.tests.at_zero & found.over
        trial = control.select(at_zero, self.zeroed(found.trial), found.trial)
        tries = found.over & tree.is_finite(trial) & (found.left.gain < jnp.inf)
        state = lbfgs.redirected(state, tries, found.descent, found.penalty_change)
        if state.guard is not None:
            spent = (carry.watch.evals - self.carry.watch.evals).astype(state.guard.evals.dtype)
            state = state._replace(guard=state.guard._replace(evals=state.guard.evals + spent))
        typical = control.select(at_zero, tree.magnitudes(best.point), carry.monitor.typical)
        params = control.select(tries, tree.cast_like(trial, carry.params), carry.params)
        return Carry(params, state, carry.monitor._replace(typical=typical), carry.met)


def tested(solver: Solver, carry: Carry, pause: Array, limit: Array, refines: bool) -> Carry:
    """Hold the test if one is due, until it is over or the count of evaluations is `pause`.

    An evaluation at 0 may follow, within `limit`.
    """
    test = Test(solver, carry, refines and carry.monitor.best is None)
    site, start, multiply = test.site(), test.iteration, products.multiplier(solver, carry)
    last = start.products + jnp.minimum(pause - carry.watch.evals, 2**30)

    def step(loop: _Loop) -> _Loop:
        _, it, metric, _ = loop
        plan = newton.plan(it, metric, site)
        found = test.finding(it, plan)
        multiplies, again = (
            ~found.over & (it.products < last),
            newton.is_holding(it, site) & plan.over,
        )
        it = newton.released(it, site, plan)
        new = control.cond(
            multiplies, lambda: multiply(it, metric, site, plan), lambda: (it, metric)
        )
        return meshes.varying_along(axes, (multiplies | again, *new, found))

    axes = meshes.axes_of(carry.params)
    zero, no = tree.scalar(0, site.point), jnp.asarray(False)
    left = Remainder(zero, zero, zero, no, zero)
    blank = Finding(no, no, left, site.point if test.refines else None, zero, zero)
    first = meshes.varying_along(axes, (test.is_due, start, carry.metric, blank))
    _, it, metric, found = lanes.while_loop(lambda loop: loop[0], step, first)
    carry = test.concluded(it, metric, on_mesh(found))
    return (carry if test.refines else _tried_at_zero(test, carry, limit)).alike_on_devices()


def _tried_at_zero(test: Test, carry: Carry, limit: Array) -> Carry:
    """For a method that will not go there itself. A squared `norm` has no gradient at 0."""
    watch = carry.watch

    def is_flat() -> Array:
        sample = test.solver.objective.sample(
            tree.cast_like(test.zeroed(carry.best.point), carry.params)
        )
        slope = tree.peak(sample.gradient)
        return (sample.value == 0) & ~(slope > 0)

    wanted = watch.tests.at_zero & (watch.evals < limit)
    flat = control.cond(wanted, is_flat, lambda: jnp.zeros_like(wanted))
    return carry.with_watch(
        watch._replace(
            evals=watch.evals + wanted.astype(watch.evals.dtype),
            converged=watch.converged | flat,
            tests=watch.tests._replace(at_zero=jnp.zeros_like(wanted)),
        )
    )
