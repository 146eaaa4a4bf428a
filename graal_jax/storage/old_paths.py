"""What pickles of formats 1 and 2 name, under the paths of modules that are gone."""

import importlib
import sys
from types import ModuleType
from typing import Any

from graal_jax.data.sparse import Triplets
from graal_jax.drivers.result import Result
from graal_jax.storage import migration

_MOVED_MODULES = {
    "_comparison": "comparing.comparison",
    "_curvature": "numerics.curvature",
    "_operators": "prox._operators",
    "_proximal": "prox._proximal",
    "_smoothness": "numerics.smoothness",
    "methods._self_starting": "methods.shared.self_starting",
}

# A pickle gives a NamedTuple's fields by position, so their order here is part of the format.
_FIELDS = {
    # Format 1:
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
    for old, new in _MOVED_MODULES.items():
        sys.modules[f"graal_jax.{old}"] = importlib.import_module(f"graal_jax.{new}")
    for path, fields in _FIELDS.items():
        _define(path, _stand_in(path.rpartition(".")[2], fields.split()))
    _define("data.slab_matrix.from_entries", lambda *parts: Triplets(*parts).as_bcoo())
    Result.__setstate__ = _fill_result  # type: ignore[attr-defined]


def _define(path: str, thing: Any) -> None:
    module, _, name = f"graal_jax.{path}".rpartition(".")
    setattr(sys.modules.setdefault(module, ModuleType(module, __doc__)), name, thing)


def _stand_in(name: str, fields: list[str]) -> type:
    """A class that has no instances: asked for one, it returns the fields, or their migration."""

    def new(_: type, *values: Any, **named: Any) -> Any:
        return migration.upgraded(named or dict(zip(fields, values, strict=True)))

    return type(name, (), {"__new__": new})


def _fill_result(result: Result, fields: migration.Record) -> None:
    """A pickle of format 1 makes an empty result, and then hands it its fields."""
    vars(result).update(migration.upgraded(fields))
