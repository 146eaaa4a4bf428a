"""The judge of a solve, which sees every evaluation and joins the rules of this package."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.drivers.judging import best as bests
from graal_jax.drivers.judging import challenge as challenges
from graal_jax.drivers.judging import convexity
from graal_jax.drivers.judging import escape as escapes
from graal_jax.drivers.judging import tolerance as tolerances
from graal_jax.drivers.judging import watch as watches
from graal_jax.drivers.judging.best import Levels, Move, Point
from graal_jax.drivers.judging.challenge import Challenge
from graal_jax.drivers.judging.watch import Watch
from graal_jax.drivers.solving.objective import Sample
from graal_jax.numerics import rare, tree
from graal_jax.numerics.progress import is_noisy
from graal_jax.numerics.tree import Tree
from graal_jax.prox import _residual as residuals

# The layout of a saved Result. Raise it, and migrate, whenever a field of it or of a state changes.
FORMAT_VERSION = 2

_BUSY_PER_REST = 8
_NOMINATIONS_TO_SETTLE = 3


class Trail(NamedTuple):
    """The latest finite evaluation, from which the proximal residual takes its stepsize."""

    params: Tree
    gradient: Tree
    curvature: Array


class Monitor(NamedTuple):
    version: Array
    best: Point
    levels: Levels
    origin: Tree  # the start
    gap: convexity.GapBound  # set only in a Result
    reach: Tree  # the largest size of each variable among the best points
    watch: Watch
    trail: Trail | None  # only with a prox
    challenge: Challenge | None  # only in `minimize` with `tol=None`

    @property
    def probing(self) -> Array:
        return jnp.asarray(False) if self.challenge is None else self.challenge.active


def init(x0: Tree, value: Array, aux: Any, has_prox: bool, challenges_on: bool) -> Monitor:
    """`value` and `aux` are zeros of the objective's types."""
    zero, zeros = tree.scalar(0, x0), tree.zeros_like(x0)
    for_prox = (tree.widen(zeros), zero, zero, value) if has_prox else ()
    return Monitor(
        version=jnp.int32(FORMAT_VERSION),
        best=Point(x0, value, value, zero, aux, zeros, *for_prox),
        levels=Levels(value, value, value),
        origin=x0,
        gap=convexity.unknown(x0),
        reach=tree.magnitudes(tree.widen(zeros)),
        watch=watches.init(x0),
        trail=Trail(x0, zeros, zero) if has_prox else None,
        challenge=challenges.dormant(x0) if challenges_on else None,
    )


def summary(monitor: Monitor) -> Monitor:
    """Only what a result's message and its bound on the gap read; the rest is None."""

    def only(fields: Any, *names: str, **parts: Any) -> Any:
        kept = dict.fromkeys(fields._fields) | {name: getattr(fields, name) for name in names}
        return type(fields)(**kept | parts)

    escape = only(monitor.watch.escape, "fades", "vanishing", "certain")
    return only(
        monitor,
        "version",
        "gap",
        best=only(monitor.best, "params", "value", "merit"),
        levels=only(monitor.levels, "first", "noise"),
        watch=only(monitor.watch, "fault", "altered", escape=escape),
    )


def is_summary(monitor: Monitor) -> bool:
    return monitor.reach is None


class Report(NamedTuple):
    """What the driver saw of the method's update."""

    gradient: Tree  # as it reached the method
    decay: Array  # the share of the merit that a chain adds
    stepsize: Array
    broken: Array  # a method of ours has lost its stepsize to NaN
    altered: Array  # a link behind our method has changed its step
    guarding: Array  # the method is in a proven run, which nothing may interrupt
    precondition: Callable[[Tree], Tree] | None  # the metric of a method that follows the probes


class Judge(NamedTuple):
    prox: Any
    tol: Any
    values_match: bool  # false in a chain, whose links may change the gradient in any way
    may_adopt: bool  # false for others' optimisers, which may keep constraints that we cannot see
    earlier_evals: Any = 0  # these lengthen a challenge as the solve's own do

    def observe(self, monitor: Monitor, sample: Sample, report: Report) -> tuple[Monitor, Point]:
        epsilon = tree.epsilon((sample.params, sample.smooth_value))
        old, first = monitor, monitor.watch.evals == 0
        new, trail = self._measure(monitor, sample, report)
        best, levels = tree.select(
            first, (new, monitor.levels._replace(first=new.merit, mark=new.merit)), monitor[1:3]
        )
        move, levels = bests.compare(best, new, levels, monitor.reach, epsilon)
        watch = monitor.watch._replace(
            failed=monitor.watch.failed | report.broken,
            altered=monitor.watch.altered | report.altered,
        )
        monitor = monitor._replace(best=best, levels=levels, watch=watch, trail=trail)

        passes = self._passes(monitor, new, move)
        take = first | passes & ~watch.converged | self._is_better(monitor, new, move, passes)
        monitor = self._take(monitor, new, move, take, report, epsilon)
        watch = monitor.watch
        monitor = monitor._replace(watch=watch._replace(converged=watch.converged | passes))
        if self.tol is None:
            monitor = self._nominate(monitor, best, move, old.probing | report.guarding, epsilon)
        if monitor.challenge is not None:
            monitor = self._challenge_if_due(monitor, new, move, report, epsilon)
        return monitor, new

    def examine(self, monitor: Monitor, sample: Sample, report: Report) -> Monitor:
        """Take a challenge one evaluation further, after the solve: the best point stays."""
        epsilon = tree.epsilon((sample.params, sample.smooth_value))
        new, _ = self._measure(monitor, sample, report)
        move, levels = bests.compare(monitor.best, new, monitor.levels, monitor.reach, epsilon)
        fault = jnp.where(new.finite, monitor.watch.fault, watches.VALUE_FAULT)
        monitor = monitor._replace(levels=levels, watch=monitor.watch._replace(fault=fault))
        challenge, watch = self._challenge(monitor, new, move, report, epsilon)
        return monitor._replace(challenge=challenge, watch=watch)

    def recall(self, monitor: Monitor, sample: Sample, report: Report) -> Monitor:
        """Take in a new evaluation of the best point itself."""
        best, _ = self._measure(monitor, sample, report)
        levels = monitor.levels._replace(first=best.merit, mark=best.merit)
        return monitor._replace(best=best, levels=levels)

    def _measure(
        self, monitor: Monitor, sample: Sample, report: Report
    ) -> tuple[Point, Trail | None]:
        x, g, trail = sample.params, report.gradient, monitor.trail
        merit, norm = sample.value + report.decay.astype(sample.value.dtype), tree.norm(g)
        new = Point(x, sample.value, merit, norm, sample.aux, g)
        if trail is None:
            return new, None
        step, change = tree.sub(*tree.widen(((x, g), trail[:2])))
        curvature = residuals.track_curvature(trail.curvature, step, change, norm)
        norm, stepsize = residuals.residual(self.prox, x, g, sample.penalty, curvature)
        sizes = tolerances.sizes_of(x, monitor.reach)
        face = residuals.face(self.prox, tree.widen(x), tree.widen(g), curvature, sizes)
        trail = tree.select(new.finite, Trail(x, g, curvature), trail)
        measured = {"face_slope": face.slope, "curvature": curvature, "stepsize": stepsize}
        return new._replace(grad_norm=norm, penalty=sample.penalty, **measured), trail

    def _passes(self, monitor: Monitor, new: Point, move: Move) -> Array:
        """Whether the solve ends here unchallenged: by `tol`, or at a start with no slope."""
        sound = bests.is_no_worse(new, move, monitor.levels) & ~monitor.watch.failed
        if self.tol is None:
            return sound & (monitor.watch.evals == 0) & new.is_flat
        return sound & (new.grad_norm <= tree.scalar(self.tol, new.grad_norm))

    def _is_better(self, monitor: Monitor, new: Point, move: Move, passes: Array) -> Array:
        own = move.step.is_better() & bests.is_no_worse(new, move, monitor.levels)
        if self.tol is not None:
            own &= passes | ~monitor.watch.converged
        # A tie must not move the candidate while it is being challenged.
        adopted = self.may_adopt & ~monitor.watch.altered & new.finite & move.step.clearly_lower
        return jnp.where(monitor.probing, adopted, own)

    def _take(
        self, monitor: Monitor, new: Point, move: Move, take: Array, report: Report, epsilon: float
    ) -> Monitor:
        """Count the evaluation, and make it the best point if `take`."""
        levels, watch = monitor.levels, monitor.watch
        fallen = take & bests.has_fallen(new, move, levels)
        reach = tolerances.next_reach(monitor.reach, new.params, monitor.origin)
        if self.tol is None:
            grown = escapes.growth(monitor.best.slope, move.s, monitor.reach, reach)
            fall = tree.scalar(levels.first - new.merit, reach)
            escape = escapes.observe(watch.escape, move.step, grown, fall, epsilon)
            escape = escapes.under_a_penalty(escape, new.penalty)
            escape = escape._replace(
                certain=escape.certain | escapes.out_of_range(escape, reach, new.merit)
            )
            watch = watch._replace(escape=tree.select(take, escape, watch.escape))
        noisy = is_noisy(levels.noise, monitor.best.merit, epsilon)
        monotone = report.precondition is not None
        pace = watches.Pace(report.stepsize, monotone, monitor.probing, report.guarding)
        return monitor._replace(
            best=tree.select(take, new, monitor.best),
            levels=tree.select(fallen, bests.after_fall(levels, new.merit), levels),
            reach=tree.select(take, reach, monitor.reach),
            watch=watches.observe(watch, new, move, fallen, noisy, pace),
        )

    def _nominate(
        self, monitor: Monitor, before: Point, move: Move, probing: Array, epsilon: float
    ) -> Monitor:
        watch, best = monitor.watch, monitor.best
        tolerance = tolerances.at(best, monitor.reach, monitor.levels, epsilon)
        unmoved = monitor.levels.mark == monitor.levels.first
        nominated = tolerances.nominates(tolerance, before, move, unmoved & (watch.evals <= 3))
        nominated = ~probing & (nominated | best.is_flat)
        streak = jnp.where(nominated, watch.nominations + 1, 0)
        return monitor._replace(watch=watch._replace(nominations=streak))

    def _challenge_if_due(
        self, monitor: Monitor, new: Point, move: Move, report: Report, epsilon: float
    ) -> Monitor:
        watch = monitor.watch
        due = (watch.nominations > 0) | watches.in_a_lull(watch) | watch.escape.vanishing
        due &= (watch.evals >= watch.next_challenge) & ~watch.converged & ~watch.failed
        challenge, watch = rare.cond(
            monitor.probing | due & ~report.guarding,
            lambda: self._challenge(monitor, new, move, report, epsilon),
            (monitor.challenge, monitor.watch),
        )
        return monitor._replace(challenge=challenge, watch=watch)

    def _challenge(
        self, monitor: Monitor, new: Point, move: Move, report: Report, epsilon: float
    ) -> tuple[Challenge, Watch]:
        watch = monitor.watch
        assert monitor.challenge is not None
        ground = challenges.Ground(
            candidate=monitor.best,
            origin=monitor.origin,
            tolerance=tolerances.at(monitor.best, monitor.reach, monitor.levels, epsilon),
            prox=self.prox,
            precondition=report.precondition,
            values_match=self.values_match,
            hindered=watch.fault != watches.NO_FAULT,
            idle=watches.is_stuck(watch),
            escaping=watch.escape.vanishing,
        )
        effort = jnp.maximum(watch.evals, self.earlier_evals)
        after, verdict = challenges.advance(monitor.challenge, ground, new, move, effort)
        return after, _after_verdict(watch, verdict, follows=report.precondition is not None)


def _after_verdict(watch: Watch, verdict: challenges.Verdict, follows: bool) -> Watch:
    """A method that learns nothing from the probes needs longer to meet the next challenge."""
    no_minimiser = (verdict.stands | verdict.too_coarse) & escapes.suspected(watch.escape)
    rest = 3 if follows else 3 + jax.lax.div(watch.evals, jnp.int32(_BUSY_PER_REST))
    idle = jnp.where(verdict.gained, 0, watch.progress.idle)
    return watch._replace(
        converged=verdict.stands & ~no_minimiser,
        escape=watch.escape._replace(certain=watch.escape.certain | no_minimiser),
        progress=watch.progress._replace(idle=idle),
        next_challenge=watch.evals + rest,
    )


def has_a_candidate(watch: Watch) -> Array:
    """Whether a run with no challenges has got as far as its steps can show."""
    nominated = watch.nominations >= _NOMINATIONS_TO_SETTLE
    return nominated | watches.in_a_lull(watch) | watch.escape.vanishing
