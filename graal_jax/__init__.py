"""Convex minimisation in JAX and Optax with no stepsize to tune and no line search.

The names listed here, and those that `plot`, `problems`, `prox` and `theory` list, are the public
API. Every other module path is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from graal_jax import prox
from graal_jax.comparing import Comparison, compare
from graal_jax.drivers.inverse_hessian import inverse_hessian
from graal_jax.drivers.minimize import minimize
from graal_jax.drivers.path import path
from graal_jax.drivers.run import run
from graal_jax.drivers.strength_grid import strength_grid
from graal_jax.drivers.sweep import sweep
from graal_jax.methods.ac_fgm import ac_fgm
from graal_jax.methods.accelerated_graal import accelerated_graal
from graal_jax.methods.adagrad_norm import adagrad_norm
from graal_jax.methods.adanag import adanag
from graal_jax.methods.adgd import adgd, adgd_accelerated
from graal_jax.methods.agmsdr import agmsdr
from graal_jax.methods.backtracking_agd import backtracking_agd
from graal_jax.methods.barzilai_borwein import barzilai_borwein
from graal_jax.methods.fast_graal import fast_graal
from graal_jax.methods.gd import gd, generalized_gd
from graal_jax.methods.graal import graal
from graal_jax.methods.lbfgs.steps import guarded_lbfgs
from graal_jax.methods.proximal_graal import proximal_graal
from graal_jax.methods.shared.answers import eval_params
from graal_jax.methods.shared.smoothness import Smoothness
from graal_jax.methods.similar_triangles import agd, l0l1_stm, li_nag
from graal_jax.methods.tyurin import tyurin_agd, tyurin_warm_agd
from graal_jax.scipy_bridge.method import scipy_method
from graal_jax.solver.result import Result, Status, Trace
from graal_jax.storage import load, save

if TYPE_CHECKING:
    from graal_jax import plot, problems, theory

__version__ = "0.3.0"

__all__ = [
    "Comparison",
    "Result",
    "Smoothness",
    "Status",
    "Trace",
    "ac_fgm",
    "accelerated_graal",
    "adagrad_norm",
    "adanag",
    "adgd",
    "adgd_accelerated",
    "agd",
    "agmsdr",
    "backtracking_agd",
    "barzilai_borwein",
    "compare",
    "eval_params",
    "fast_graal",
    "gd",
    "generalized_gd",
    "graal",
    "guarded_lbfgs",
    "inverse_hessian",
    "l0l1_stm",
    "li_nag",
    "load",
    "minimize",
    "path",
    "plot",
    "problems",
    "prox",
    "proximal_graal",
    "run",
    "save",
    "scipy_method",
    "strength_grid",
    "sweep",
    "theory",
    "tyurin_agd",
    "tyurin_warm_agd",
]


def __getattr__(name: str) -> Any:
    # These bring in SciPy or matplotlib, which a plain solve should not wait for.
    if name in ("plot", "problems", "theory"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
