"""Convex minimisation in JAX and Optax with no stepsize to tune and no line search.

The names listed here, and those that `plot`, `problems`, `prox` and `theory` list, are the public
API. Every other module path is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from graal_jax import prox
from graal_jax._states import eval_params
from graal_jax.drivers.minimize import minimize
from graal_jax.drivers.result import Result, Status, Trace
from graal_jax.drivers.run import run
from graal_jax.drivers.sweep import sweep
from graal_jax.methods.accelerated_graal import accelerated_graal

if TYPE_CHECKING:
    from graal_jax import plot, problems, theory

__version__ = "0.1.0"

__all__ = [
    "Result",
    "Status",
    "Trace",
    "accelerated_graal",
    "eval_params",
    "minimize",
    "plot",
    "problems",
    "prox",
    "run",
    "sweep",
    "theory",
]


def __getattr__(name: str) -> Any:
    # These bring in SciPy or matplotlib, which a plain solve should not wait for.
    if name in ("plot", "problems", "theory"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
