"""The classes that pickles of format 1 name, under the paths of modules that are gone."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from graal_jax.storage import format_1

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
    "drivers._default_rule.Milestone": "params norm first_norm compliance travelled floor_signs",
    "drivers._solve.Best": "params value grad_norm aux gradient curvature stepsize",
    "drivers._solve.Monitor": format_1.MONITOR_FIELDS,
    "drivers._solve.Trail": "params gradient curvature",
    "drivers._stopping.Watch": (
        "evals converged failed non_finite_streak idle value_mark norm_mark last_stepsize "
        "growth_streak"
    ),
    "methods.fast_graal.method.FastGraalState": format_1.STATE_FIELDS,
    "methods.fast_graal.metric.Metric": "steps changes coupling diagonal slot",
    "methods.fast_graal.quasi_newton.QuasiNewton": (
        "base base_gradient base_penalty base_scales metric radius length penalty_change stepsize "
        "short_stepsize"
    ),
    "methods.fast_graal.safeguard.Safeguard": (
        "level idle best best_penalty least_norm fallback_norm"
    ),
}
_MIGRATIONS: dict[str, Callable[[format_1.Record], Any]] = {
    "Monitor": format_1.monitor,
    "FastGraalState": format_1.state,
}


def register() -> None:
    for old, new in _MOVED_MODULES.items():
        sys.modules[f"graal_jax.{old}"] = importlib.import_module(f"graal_jax.{new}")
    for path, fields in _FIELDS.items():
        module_name, _, name = f"graal_jax.{path}".rpartition(".")
        module = sys.modules.setdefault(module_name, ModuleType(module_name, __doc__))
        setattr(module, name, _stand_in(name, fields.split(), _MIGRATIONS.get(name, dict)))


def _stand_in(name: str, fields: list[str], build: Callable[[format_1.Record], Any]) -> type:
    """A class that has no instances: asked for one, it returns what `build` makes of the fields."""

    def new(_: type, *values: Any) -> Any:
        return build(dict(zip(fields, values, strict=True)))

    return type(name, (), {"__new__": new})
