"""The paths that pickles of formats 1 to 3 name, and what answers to each today.

A path whose class is still there needs nothing. So a class may move freely, but one whose fields
change must leave its old path, by a move or a new name.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

from graal_jax.base.formats import RECORDS
from graal_jax.data.sparse import Triplets
from graal_jax.solver.result import Result, Status
from graal_jax.storage import migration

# Of classes that have no tag, such as `Prox` and `Smoothness`, and of functions.
_MOVED_MODULES = {
    "_comparison": "comparing",
    "_smoothness": "methods.shared.smoothness",
    "comparing.comparison": "comparing",
    "numerics.smoothness": "methods.shared.smoothness",
}
# A pickled problem names its class, its objective and the functions that compute its facts.
_MOVED_PROBLEMS = {
    "problems._analytic": "problems.analytic",
    "problems._batch": "problems.problem",
    "problems._classification": "problems.classification",
    "problems._linear_model": "problems.linear_model",
    "problems._log_sum_exp": "problems.analytic",
    "problems._problem": "problems.problem",
    "problems._quadratic": "problems.quadratics",
    "problems._regression": "problems.regression",
}

# These pickles give a NamedTuple's fields by position. So each path has its tag, and its fields in
# the order that they had.
_TAGGED = {
    "_curvature.Evaluation": ("evaluation", "point gradient loss"),
    "drivers.multipliers.lagrangian.Aux": ("lagrangian_aux", "given smooth_value residual"),
    "drivers.multipliers.rounds.Duals": ("duals", "current following over conflicts"),
    "drivers.multipliers.rounds.Round": ("round", migration.ROUND_3),
    "drivers.result.Trace": ("trace", "value grad_norm stepsize record"),
    "drivers.solving.step.Point": ("point", "params gradient value grad_norm aux stepsize"),
    "drivers.stopping.divergence.Divergence": ("divergence", migration.DIVERGENCE_3),
    "drivers.stopping.gap.GapBound": ("gap_bound", "slope offset"),
    "drivers.stopping.monitor.Monitor": (
        "monitor",
        "version watch summary origin reading typical best newton metric duals terms",
    ),
    "drivers.stopping.monitor.Reading": ("reading", "value grad_norm aux stepsize"),
    "drivers.stopping.monitor.Summary": ("summary", "noise gain tested gap"),
    "drivers.stopping.monitor.TermReport": (
        "term_report",
        "multipliers violations broken conflicts labels",
    ),
    "drivers.stopping.watch.Tests": ("tests", migration.TESTS_3),
    "drivers.stopping.watch.Watch": (
        "termination",
        "evals converged stalled failed non_finite_streak fault altered last_stepsize "
        "growth_streak first_loss curvature kinks tests divergence",
    ),
    "methods._self_starting.Progress": ("self_starting", "count probes_left last"),
    "methods.ac_fgm.AcFgmState": ("ac_fgm", "progress anchor stepsize inertia previous_inertia"),
    "methods.accelerated_graal.AcceleratedGraalState": (
        "accelerated_graal",
        migration.ACCELERATED_3,
    ),
    "methods.adagrad_norm.AdagradNormState": ("adagrad_norm", "last history stepsize"),
    "methods.adanag.AdanagState": ("adanag", "progress iterate stepsize weights"),
    "methods.adanag.Weights": ("adanag_weights", "tau a b"),
    "methods.adgd.AdgdAcceleratedState": (
        "adgd_accelerated",
        "progress landing stepsize stepsize_growth convexity convexity_growth",
    ),
    "methods.adgd.AdgdState": ("adgd", "progress stepsize stepsize_growth"),
    "methods.agmsdr.AgmsdrState": (
        "agmsdr",
        "count searching average iterate base search stepsize weight_sum warming warm_stepsize_sum",
    ),
    "methods.agmsdr.Search": ("agmsdr_search", "trials lower upper bracketed"),
    "methods.backtracking_agd.BacktrackingAgdState": (
        "backtracking_agd",
        "count phase accepted base iterate stepsize weight warming",
    ),
    "methods.barzilai_borwein.BarzilaiBorweinState": ("barzilai_borwein", "progress stepsize"),
    "methods.fast_graal.factory.MomentumState": (
        "fast_graal",
        "started stepsize safeguard momentum",
    ),
    "methods.fast_graal.levels.Safeguard": (
        "safeguard",
        "level best best_penalty progress fallback_norm",
    ),
    "methods.fast_graal.momentum.Momentum": (
        "momentum",
        "phase lead average average_gradient stepsize previous_stepsize stepsize_sum "
        "previous_stepsize_sum bar_curvature average_force penalty_slope",
    ),
    "methods.gd.GdState": ("gd", "stepsize"),
    "methods.graal.GraalState": ("graal", "progress anchor stepsize previous_stepsize"),
    "methods.lbfgs.cuts.Cut": ("cut", "slope norm height slope_error"),
    "methods.lbfgs.guard.Guard": (
        "guard",
        "origin cut root curvature guess evals phase pending promised takeovers",
    ),
    "methods.lbfgs.metric.Metric": ("metric", "scaling steps changes coupling slot"),
    "methods.lbfgs.scaling.Scaling": ("scaling", "scale pairs unequal"),
    "methods.lbfgs.steps.LbfgsState": ("lbfgs", "stepsize best metric region penalty_change guard"),
    "methods.lbfgs.trust_region.TrustRegion": ("trust_region", "radius planned fraction"),
    "methods.shared.first_stepsize.Probing": ("probing", "active stepsize short growths_left"),
    "methods.shared.self_starting.Progress": ("self_starting", "count probes_left last"),
    "methods.shared.stretches.StretchState": ("stretches", "started origin offset probing run"),
    "methods.similar_triangles.TrianglesState": (
        "similar_triangles",
        "count iterate average stepsize weight_sum",
    ),
    "methods.tyurin.TyurinState": (
        "tyurin",
        "count iterate stepsize long_stepsize gap_bound warm_stepsize_sum",
    ),
    "numerics.best.Best": (
        "best",
        "started point gradient loss penalty has_loss grad_norm noise last_fall progress step "
        "finite accepted",
    ),
    "numerics.curvature.Evaluation": ("evaluation", "point gradient loss"),
    "numerics.progress.Progress": ("progress", "idle least_norm"),
    "numerics.secant.Secant": ("secant", "descent curvature change noise"),
}

# Records that have no counterpart today. A migration reads their fields.
_GONE = {
    "drivers.stopping.newton.Iteration": (
        "products needed released held_size ended by_differences gradient_change step scale "
        "gain rise floor"
    ),
    # Format 1:
    "_proximal.Scales": "size slope",
    "drivers._default_rule.Milestone": "params norm first_norm compliance travelled floor_signs",
    "drivers._solve.Best": "params value grad_norm aux gradient curvature stepsize",
    "drivers._solve.Monitor": migration.MONITOR_1,
    "drivers._solve.Trail": "params gradient curvature",
    "drivers._stopping.Watch": (
        "evals converged failed non_finite_streak idle value_mark norm_mark last_stepsize "
        "growth_streak"
    ),
    "methods.fast_graal.method.FastGraalState": migration.STATE_1,
    "methods.fast_graal.metric.Metric": "steps changes coupling diagonal slot",
    "methods.fast_graal.quasi_newton.QuasiNewton": (
        "base base_gradient base_penalty base_scales metric radius length penalty_change stepsize "
        "short_stepsize"
    ),
    "methods.fast_graal.safeguard.Safeguard": (
        "level idle best best_penalty least_norm fallback_norm"
    ),
    # Format 2:
    "drivers.judging.best.Levels": "first mark noise",
    "drivers.judging.best.Point": (
        "params value merit grad_norm aux gradient face_slope curvature stepsize penalty"
    ),
    "drivers.judging.challenge.Challenge": (
        "active probe gradient step scale directions budget least resizings probe_rise gain "
        "rounding earlier_gain"
    ),
    "drivers.judging.convexity.GapBound": "slope offset",
    "drivers.judging.escape.Escape": (
        "gain latest growth pace fades stride slides marched vanishing certain"
    ),
    "drivers.judging.monitor.Monitor": migration.MONITOR_2,
    "drivers.judging.monitor.Trail": "params gradient curvature",
    "drivers.judging.watch.Watch": (
        "evals converged failed non_finite_streak fault progress last_stepsize growth_streak "
        "escape altered nominations next_challenge"
    ),
    "methods.guarded_graal.factory.GuardedState": migration.GUARDED_2,
    "methods.guarded_graal.schedule.Schedule": (
        "evals next_check run_end takeovers first_norm stepsize"
    ),
    "methods.quasi_newton.acceptance.Doubt": "noise raised",
    "methods.quasi_newton.metric.Metric": "steps changes coupling slot",
    "methods.quasi_newton.radius.Radius": "limit tried fraction failures",
    "methods.quasi_newton.steps.QuasiNewtonState": migration.STATE_2,
}


def register() -> None:
    """Call this after the package's own modules have been imported."""
    _alias(_MOVED_MODULES)
    for path, thing in stand_ins().items():
        module, _, name = f"graal_jax.{path}".rpartition(".")
        vars(sys.modules.setdefault(module, ModuleType(module, __doc__))).setdefault(name, thing)
    Result.__setstate__ = _fill_result  # type: ignore[attr-defined]


def register_problems() -> None:
    """`problems` is slow to import, so it calls this itself. Unpickling imports it first."""
    _alias(_MOVED_PROBLEMS)


def stand_ins() -> dict[str, Any]:
    """What a pickle gets for each path that is no longer there."""
    return {
        **{path: _stand_in(tag, fields) for path, (tag, fields) in _TAGGED.items()},
        **{path: _stand_in(None, fields) for path, fields in _GONE.items()},
        "data.slab_matrix.from_entries": lambda *parts: Triplets(*parts).as_bcoo(),
        "drivers.result.Result": Result,
        "drivers.result.Status": Status,
    }


def _alias(moved: dict[str, str]) -> None:
    for old, new in moved.items():
        sys.modules[f"graal_jax.{old}"] = importlib.import_module(f"graal_jax.{new}")


def _stand_in(tag: str | None, fields: str) -> type:
    """A class that has no instances: asked for one, it returns today's record, or the fields."""

    def new(_: type, *values: Any, **named: Any) -> Any:
        record = migration.upgraded(named or dict(zip(fields.split(), values, strict=True)))
        return record if tag is None else RECORDS[tag](**record)

    return type("StandIn", (), {"__new__": new})


def _fill_result(result: Result, fields: migration.Record) -> None:
    """A pickle of format 1 makes an empty result, and then hands it its fields."""
    vars(result).update(migration.upgraded(fields))
