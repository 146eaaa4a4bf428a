"""Who races. Each function gives one solver, with the configurations of which the best counts."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from benchmarks.clock import jax_solvers, numpy_solvers

OURS = "graal_jax"
NEWTON_IN_JAX, NEWTON_IN_NUMPY = "Newton in JAX", "Newton in NumPy"
VMAPPED_NEWTON = "Newton, vmapped"
SCIKIT_LEARN, LASSO_PATH = "scikit-learn", "scikit-learn's `lasso_path`"


class Solver(NamedTuple):
    name: str
    configurations: dict[str, Callable]  # from a Workload to the function of `tol` that is timed
    stops_by_residual: bool = True  # if not, its own tolerance is searched for
    uses_blas: bool = True  # if so, it is also tried with one thread


def _in_jax(solver, **options):
    return functools.partial(jax_solvers.peer, solver=solver, **options)


def _in_numpy(solver, **options):
    return functools.partial(numpy_solvers.peer, solver=solver, **options)


def ours(*ways):
    options = {
        "plain call": {"jit": False},
        "under `jit`": {"jit": True},
        "from the full fit": {"jit": True},
        "from zeros": {"jit": True, "from_full_fit": False},
    }
    builds = {way: functools.partial(jax_solvers.ours, **options[way]) for way in ways}
    return Solver(OURS, builds, uses_blas=False)


def _newton(name, choices, vmap):
    """Each choice is a way to get the Hessian, and a way to start."""
    directions = {
        "`jax.hessian`": jax_solvers.by_autodiff,
        "XᵀDX": jax_solvers.by_hand,
        "shared outer products": jax_solvers.by_outer_products,
    }
    starts = {
        "full steps": {"damped": False},
        "damped": {"damped": True},
        "from zeros": {"damped": False, "from_full_fit": False},
    }
    builds = {
        f"{hessian}, {start}": _in_jax(
            jax_solvers.newton, direction=directions[hessian], vmap=vmap, **starts[start]
        )
        for hessian, start in choices
    }
    return Solver(name, builds)


def newton_in_jax(start="full steps"):
    return _newton(NEWTON_IN_JAX, [("`jax.hessian`", start), ("XᵀDX", start)], vmap=False)


def vmapped_newton(*choices):
    return _newton(VMAPPED_NEWTON, choices, vmap=True)


def newton_in_numpy():
    return Solver(NEWTON_IN_NUMPY, {"XᵀDX": _in_numpy(numpy_solvers.newton)})


def newton_tuned_for_paths():
    build = _in_numpy(numpy_solvers.newton, extrapolate=True)
    return Solver("Newton, tuned further", {"NumPy, extrapolated starts": build})


def newton_tuned_for_batches():
    return _newton("Newton, tuned further", [("shared outer products", "damped")], vmap=True)


def lbfgs_in_jax(*choices):
    """Each choice is a library, a line search and a memory."""
    solvers = {"Optax": jax_solvers.optax_lbfgs, "JAXopt": jax_solvers.jaxopt_lbfgs}
    builds = {
        f"{library}, {search}, memory {size}": _in_jax(solvers[library], search=search, memory=size)
        for library, search, size in choices
    }
    return Solver("L-BFGS in JAX", builds, uses_blas=False)


def fista():
    builds = {"JAXopt, backtracking": _in_jax(jax_solvers.jaxopt_fista)}
    return Solver("FISTA in JAX", builds, stops_by_residual=False, uses_blas=False)


def scipy_lbfgsb(*memories, split=False):
    solver = numpy_solvers.scipy_split_lbfgsb if split else numpy_solvers.scipy_lbfgsb
    prefix = "split variables, " if split else ""
    builds = {f"{prefix}memory {size}": _in_numpy(solver, memory=size) for size in memories}
    return Solver("SciPy's L-BFGS-B", builds)


def scikit_learn(*methods):
    def build(method):
        name, _, form = method.partition(", ")
        return _in_numpy(numpy_solvers.logistic_regression, method=name, dual=form == "dual")

    return Solver(
        SCIKIT_LEARN, {method: build(method) for method in methods}, stops_by_residual=False
    )


def lasso_path(gram):
    build = functools.partial(numpy_solvers.lasso_path, gram=gram)
    return Solver(
        LASSO_PATH, {"Gram matrix" if gram else "no Gram matrix": build}, stops_by_residual=False
    )


def lars_path():
    return Solver("scikit-learn's `lars_path`", {"interpolated": numpy_solvers.lars_path})


def celer(prox_newton=False):
    build = functools.partial(numpy_solvers.celer_path, prox_newton=prox_newton)
    builds = {"proximal Newton" if prox_newton else "coordinate descent": build}
    return Solver("celer", builds, stops_by_residual=False)
