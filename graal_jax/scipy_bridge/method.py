"""`scipy_method`: SciPy's protocol for a custom method, around the drivers' solver."""

import contextlib
import inspect
import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from graal_jax.base import checks
from graal_jax.scipy_bridge.constraints import checked_constraints
from graal_jax.scipy_bridge.objective import HostObjective, HostSample, OutOfCallsError
from graal_jax.scipy_bridge.stepping import HostSolve
from graal_jax.solver import messages
from graal_jax.solver.result import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_MOST_POINTS = 10_000  # as in `minimize`, unless a larger limit is given
_POINTS_PER_MOVE = 10
_STOPPED = 99  # SciPy's own status for this
_LIMIT = "The limit {} was reached; `x` is the best point so far. Allow more, or start from it."


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    maxfun: int | None = None,
    disp: bool = False,
    **unknown_options: Any,
) -> "OptimizeResult":
    """The default solver for NumPy objectives: pass it as `method` to `scipy.optimize.minimize`.

    It computes in float64, whatever JAX's setting. It compiles for each number of variables and
    each shape of the constraints, and for whether there are `bounds` and a `tol`.

    Args:
      fun: `fun(x, *args)`, which returns a real number. It is never called outside the bounds.
      x0: the start, a vector.
      args: further arguments of `fun` and `jac`.
      jac: `jac(x, *args)`, or True if `fun` returns `(value, gradient)`. It is checked against the
        values at the end. Without it, finite differences take about 4 calls for each variable.
      hess: ignored, with a warning.
      hessp: likewise.
      bounds: a `(lower, upper)` pair for each variable, with None for an open side, or a `Bounds`.
      constraints: a `LinearConstraint`, a `NonlinearConstraint`, a dict as for SLSQP, or a list of
        those. They hold at the end, but not on the way. A `jac` of theirs is not checked.
      callback: `callback(x)` or `callback(intermediate_result)`, called after each iteration. It
        may raise `StopIteration`.
      tol: as in `minimize`.
      maxiter: the most iterations. An iteration is a move to a better point.
      maxfun: the most calls of `fun`. Unless a limit is higher, 10,000 gradients are the most.
      disp: print how the solve ended.
      unknown_options: ignored, with a warning.

    Returns:
      An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `message`, `nit`, `nfev`, `njev`,
      `hess_inv` and `status`. That is as in `gj.Status`, or 99 if the callback stopped the solve.
      With `constraints` it also has `maxcv`, the largest violation, and their multipliers `v`,
      which are positive at an upper bound and negative at a lower one.
      As from L-BFGS-B, `hess_inv` is the method's own estimate, an operator with `todense()`.

    Example:
      >>> from scipy import optimize
      >>> import graal_jax as gj
      >>> result = optimize.minimize(optimize.rosen, [-1.2, 1.0], method=gj.scipy_method)
      >>> print(result.success, result.x.round(6))
      True [1. 1.]
    """
    from scipy.optimize import OptimizeResult  # slow to import, and a plain solve has no need of it

    from graal_jax.scipy_bridge.inverse import InverseHessian

    _warn_of_unused(hess, hessp, unknown_options)
    start = _checked_start(x0)
    box = _checked_bounds(bounds, start.size)
    if tol is not None:
        checks.require_positive("tol", tol, or_zero=True)
        tol = float(tol)
    most_moves, most_calls = _limit("maxiter", maxiter, 0), _limit("maxfun", maxfun, 1)
    args, constraints = (
        args if isinstance(args, tuple) else (args,),
        checked_constraints(constraints, box),
    )
    objective = HostObjective(fun, jac, args, box, most_calls, constraints)
    # Neither limit binds a solve that keeps asking for one point, and moves nowhere.
    given = filter(math.isfinite, (most_calls, _POINTS_PER_MOVE * most_moves))
    most_points = max([_MOST_POINTS, *given])
    notify = _notifier(callback)

    try:
        first = objective.sample(start)
    except OutOfCallsError:
        assert objective.latest is not None
        best, nit, status, message = objective.latest, 0, 1, _LIMIT.format("`maxfun`")
        metric, multipliers = None, []
    else:
        solve = HostSolve(first, box, constraints, tol)
        nit, stopped = _iterate(solve, objective, notify, most_moves, most_points)
        limit = "`maxiter`" if nit >= most_moves else f"of {most_points} gradients"
        status, message = _ending(solve, objective, stopped, limit)
        best, metric, multipliers = solve.best, solve.metric, list(solve.multipliers)
    violations = [
        each.violation(best.point, rows) for each, rows in zip(constraints, best.rows, strict=True)
    ]
    of_constraints = {"maxcv": max(violations), "v": multipliers} if constraints else {}
    if disp:
        print(f"{message}\nValue {best.value:.8g}, {nit} iterations, {objective.nfev} calls.")
    return OptimizeResult(
        x=best.point.copy(),
        fun=float(best.value),
        jac=best.gradient.copy(),
        hess_inv=InverseHessian(start.size, metric),
        success=status == Status.CONVERGED,
        status=status,
        message=message,
        nit=nit,
        nfev=objective.nfev,
        njev=objective.njev,
        **of_constraints,
    )


def _iterate(
    solve: HostSolve,
    objective: HostObjective,
    notify: Callable[[HostSample], bool],
    most_moves: float,
    most_points: float,
) -> tuple[int, bool]:
    """The number of iterations, and whether the callback ended them."""
    moves, points = 0, 1
    with contextlib.suppress(OutOfCallsError):
        while not solve.settled and moves < most_moves and points < most_points:
            before, points = solve.best.point, points + 1
            solve.tell(objective.sample(solve.next_point))
            if not np.array_equal(solve.best.point, before):
                moves += 1
                if notify(solve.best):
                    return moves, True
    return moves, False


def _ending(
    solve: HostSolve, objective: HostObjective, stopped: bool, limit: str
) -> tuple[int, str]:
    if stopped:
        return _STOPPED, "`callback` raised `StopIteration`."
    if objective.has_gradient:
        with contextlib.suppress(OutOfCallsError):
            solve.audit(objective.sample)
    result = solve.result()
    message = messages.CONVERGED if result.converged else result.message
    reached = _LIMIT.format("`maxfun`" if objective.is_spent else limit)
    message = message.replace(messages.OUT_OF_EVALS, reached)
    message = message.replace("`params`", "`x`").replace("`prox=`", "`prox=` of `gj.minimize`")
    return int(result.status), message.replace("`result.violations`", "`maxcv`")


def _notifier(callback: Callable[..., Any] | None) -> Callable[[HostSample], bool]:
    """Calls `callback` in the form that its signature asks for, and tells whether to stop."""
    from scipy.optimize import OptimizeResult

    if callback is None:
        return lambda _: False
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-in functions have no signature
        wants_result = False

    def notify(best: HostSample) -> bool:
        x = best.point.copy()
        try:
            if wants_result:
                callback(intermediate_result=OptimizeResult(x=x, fun=float(best.value)))
            else:
                callback(x)
        except StopIteration:
            return True
        return False

    return notify


def _warn_of_unused(hess: Any, hessp: Any, options: dict[str, Any]) -> None:
    from scipy.optimize import OptimizeWarning

    users_call = 4  # above this function, `scipy_method` and SciPy's `minimize`
    for name, given in {"hess": hess, "hessp": hessp}.items():
        if given is not None:
            message = f"`gj.scipy_method` does not use Hessian information ({name})."
            warnings.warn(message, RuntimeWarning, stacklevel=users_call)
    if options:
        message = f"Unknown solver options: {', '.join(options)}"
        warnings.warn(message, OptimizeWarning, stacklevel=users_call)


def _limit(name: str, number: Any, least: int) -> float:
    if number is None or number == math.inf:
        return math.inf
    return checks.require_count(name, number, least=least)


def _checked_start(x0: Any) -> np.ndarray:
    start = np.atleast_1d(x0)
    if start.ndim != 1 or not start.size or np.iscomplexobj(start):
        raise ValueError(
            f"`x0` must be a vector of real numbers, but it has shape {start.shape} and dtype "
            f"{start.dtype}. `gj.minimize` takes other shapes, and complex numbers."
        )
    return start.astype(np.float64)


def _checked_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    def side(entries: Any, open_end: float) -> np.ndarray:
        numbers = [open_end if entry is None else np.asarray(entry).item() for entry in entries]
        return np.broadcast_to(np.array(numbers, np.float64), size).copy()

    if bounds is None:
        bounds = [(None, None)]
    try:
        lows, highs = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else zip(*bounds, strict=True)
        lower, upper = side(lows, -np.inf), side(highs, np.inf)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` must be a `Bounds`, or a `(lower, upper)` pair for each of the {size} "
            f"variables, but it is {bounds!r}."
        ) from error
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(
            "In `bounds`, each lower bound must be at most its upper bound, and neither NaN. For "
            "an open side, write None."
        )
    return lower, upper
