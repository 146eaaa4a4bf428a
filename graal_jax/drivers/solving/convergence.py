"""Holds the convergence test of a solve, and acts on its verdict."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.drivers.solving import optimiser
from graal_jax.drivers.solving.step import Carry, Solver
from graal_jax.drivers.staging import lanes
from graal_jax.drivers.staging.meshes import on_mesh
from graal_jax.drivers.stopping import divergence, newton
from graal_jax.drivers.stopping import monitor as monitors
from graal_jax.drivers.stopping import tolerance as tolerances
from graal_jax.drivers.stopping import watch as watches
from graal_jax.drivers.stopping.newton import Iteration, Plan, Site
from graal_jax.drivers.stopping.tolerance import Remainder
from graal_jax.methods.lbfgs import guard as guards
from graal_jax.methods.lbfgs import steps as lbfgs
from graal_jax.numerics import tree, varying
from graal_jax.numerics.tree import Tree
from graal_jax.prox._proximal import feasible
from graal_jax.support import jaxprs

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
        return Site(
            point=best.point,
            gradient=best.gradient,
            sizes=carry.sizes,
            tolerance=self.solver.tolerance(carry),
            prox=self.solver.objective.prox,
            curvature=carry.watch.curvature,
            budget=jnp.minimum(_LEAST_DIRECTIONS + (effort >> 3), most),
        )

    @property
    def iteration(self) -> Iteration:
        carry = self.carry
        it = carry.monitor.newton or monitors.untested(carry.best.point, carry.monitor.best)
        return it if it.metric else it._replace(metric=carry.state.metric)

    def finding(self, it: Iteration, plan: Plan) -> Finding:
        carry, over = self.carry, plan.over
        if not self.refines:  # The gain only grows, so a refuted point needs no more products.
            over |= (it.products > 1) & ~self._verdict(plan.left).finished
        elif carry.state.guard is not None:  # The rate allows only so long a pause.
            spent = self.iteration.products
            spare = guards.spare_evaluations(carry.state.guard)
            allowed = _LEAST_DIRECTIONS + ((carry.watch.evals - spent) >> 3)
            over |= (it.products > allowed) & ((it.products - spent).astype(spare.dtype) > spare)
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

    def probe(self, plan: Plan) -> Tree:
        """Where to take a difference of gradients."""
        moved = tree.add_scaled(self.carry.best.point, plan.length, plan.direction)
        return tree.cast_like(feasible(self.solver.objective.prox, moved), self.carry.params)

    def difference(self, plan: Plan, probe: Tree, gradient: Tree) -> tuple[Tree, Tree]:
        """The direction as it was rounded and projected, and its product with the Hessian."""
        changes = tree.sub(tree.widen((probe, gradient)), self.carry.best.evaluation[:2])
        return tree.scale(1 / plan.length, changes)

    def _stagnant(self, gain: Array) -> Array:
        """As in iterative refinement: tests in a row whose steps have not cut the gain."""
        carry, tests = self.carry, self.carry.watch.tests
        fell = tests.loss - carry.best.loss > carry.best.uncertainty(self.solver.epsilon)
        return jnp.where((gain > tests.gain / _LEAST_CUT) & ~fell, tests.stagnant + 1, 0)

    def _verdict(self, left: Remainder) -> tolerances.Verdict:
        if self.refines:
            stagnant = self._stagnant(left.gain) >= _STAGNANT
        else:
            stagnant = watches.is_stuck(self.carry.watch, self.carry.best) & (left.distance <= 1e-2)
        noise = self.carry.best.noise.astype(left.gain.dtype)
        return tolerances.verdict(self.solver.tolerance(self.carry), left, stagnant, noise)

    def concluded(self, it: Iteration, found: Finding) -> Carry:
        """The carry after the products in `it`, and after the verdict if the test is over."""
        carry, watch, gain = self.carry, self.carry.watch, found.left.gain
        evals = watch.evals + (it.products - self.iteration.products)
        verdict, stagnant = self._verdict(found.left), self._stagnant(gain)
        diverged = divergence.confirmed(
            watch.divergence,
            gain,
            verdict.accurate,
            carry.best.step.noise,
            self.solver.tolerance(carry),
        )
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
            divergence=watch.divergence._replace(certain=diverged),
        )
        watch = tree.select(*on_mesh((found.over, judged, watch)))._replace(evals=evals)
        if carry.monitor.best is None:
            carry = carry._replace(state=carry.state._replace(metric=it.metric))
            it = it._replace(metric=None)
        if carry.monitor.newton is not None:
            it = tree.select(found.over, on_mesh(tree.zeros_like(it)), it)
            carry = carry._replace(monitor=carry.monitor._replace(newton=it))
        carry = carry.with_watch(watch)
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
        trial = tree.select(at_zero, self.zeroed(found.trial), found.trial)
        tries = found.over & tree.is_finite(trial) & (found.left.gain < jnp.inf)
        state = lbfgs.redirected(state, tries, found.descent, found.penalty_change)
        if state.guard is not None:
            spent = (carry.watch.evals - self.carry.watch.evals).astype(state.guard.evals.dtype)
            state = state._replace(guard=state.guard._replace(evals=state.guard.evals + spent))
        typical = tree.select(at_zero, tree.magnitudes(best.point), carry.monitor.typical)
        params = tree.select(tries, tree.cast_like(trial, carry.params), carry.params)
        return Carry(params, state, carry.monitor._replace(typical=typical), carry.met)


def tested(solver: Solver, carry: Carry, limit: Array, refines: bool) -> Carry:
    """Hold the test if one is due, until it is over or the count of evaluations is `limit`."""
    test = Test(solver, carry, refines and carry.monitor.best is None)
    site, start, multiply = test.site(), test.iteration, _multiplier(test)
    last = start.products + jnp.minimum(limit - carry.watch.evals, 2**30)

    def step(loop: tuple[Array, Iteration, Finding]) -> tuple[Array, Iteration, Finding]:
        it = loop[1]
        plan = newton.plan(it, site)
        found = test.finding(it, plan)
        goes_on = ~found.over & (it.products < last)
        it = varying.cond(goes_on, lambda: multiply(it, site, plan), lambda: it)
        return varying.along(axes, (goes_on, it, found))

    axes = varying.axes_of(carry.params)
    zero, no = tree.scalar(0, site.point), jnp.asarray(False)
    blank = Finding(
        no, no, Remainder(zero, zero, zero, no), site.point if test.refines else None, zero, zero
    )
    first = varying.along(axes, (test.is_due, start, blank))
    _, it, found = lanes.while_loop(lambda loop: loop[0], step, first)
    carry = test.concluded(it, on_mesh(found))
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
    flat = varying.cond(wanted, is_flat, lambda: jnp.zeros_like(wanted))
    return carry.with_watch(
        watch._replace(
            evals=watch.evals + wanted.astype(watch.evals.dtype),
            converged=watch.converged | flat,
            tests=watch.tests._replace(at_zero=jnp.zeros_like(wanted)),
        )
    )


def _multiplier(test: Test) -> Callable[[Iteration, Site, Plan], Iteration]:
    """Takes a product with the Hessian: exact if JAX can give it, and else by a difference."""
    solver, carry = test.solver, test.carry
    heard = optimiser.hearing(solver.method, solver.objective, carry.state, carry.params)

    def gradient(params: Tree) -> Tree:
        return heard(solver.objective.sample(params).gradient, params)

    exact = solver.objective.gradient != "returned" and _has_jvp(gradient, carry.params)

    def multiply(it: Iteration, site: Site, plan: Plan) -> Iteration:
        probe = test.probe(plan)
        if not exact:
            return newton.absorb(
                it, site, plan.face, *test.difference(plan, probe, gradient(probe))
            )
        at = tree.select(it.by_differences, probe, carry.best_point.params)
        there, product = jax.jvp(gradient, (at,), (tree.cast_like(plan.direction, at),))
        pair = plan.direction, tree.widen(product)
        pair = tree.select(it.by_differences, test.difference(plan, probe, there), pair)
        new = newton.absorb(it, site, plan.face, *pair)
        # A second derivative may be NaN where the first is not. Then the test begins again.
        again = (it.products == 0) & ~it.by_differences & ~tree.is_finite(pair[1])
        return new._replace(
            products=jnp.where(again, 0, new.products), by_differences=it.by_differences | again
        )

    return multiply


def _has_jvp(function: Callable[[Tree], Tree], example: Tree) -> bool:
    """Callbacks have none. Nor has a `custom_vjp` function, which JAX refuses only later."""
    try:
        traced = jax.make_jaxpr(lambda x: jax.jvp(function, (x,), (x,)))(example)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return all(each.primitive.name != "custom_lin" for each in jaxprs.equations(traced.jaxpr))
