"""Why a solve ended, and what to do about it, read from its monitor on the host."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax.base.tree import Tree
from graal_jax.methods.shared.best import is_noisy
from graal_jax.solver.divergence import PLUNGE
from graal_jax.solver.monitor import Monitor, Summary, TermReport
from graal_jax.solver.termination import Fault

_Mask = Array | np.ndarray  # one flag for each solve of a batch

CONVERGED = "The tolerance was met."
STATIONARY_START = (
    "The gradient is exactly 0 at the start. If the objective is not convex, that may be a saddle, "
    "as zeros are for a product of parameters: start elsewhere."
)
_KINK_IN_PROX = (
    "A kink belongs in `prox=`, and one on a function of the parameters goes there through `.of`, "
    "as in `gj.prox.l1(1.0).of(lambda w: y - X @ w)`."
)
_NAN_SOURCES = (
    "The derivative of `norm` or `sqrt` is not finite at 0, and `where` passes on a NaN from the "
    "branch that it does not take. Write a squared norm as `sum(w**2)`, and give `where` safe "
    f"inputs on both sides. {_KINK_IN_PROX}"
)
_GRADIENT_NAN = f"The value was finite, but the gradient was NaN or infinite. {_NAN_SOURCES}"
_GRADIENT_BLOCKED = (
    "Points with a finite value but a NaN or infinite gradient blocked the way; `params` is the "
    f"best point before them. {_NAN_SOURCES}"
)
_WRONG_GRADIENT = (
    "The returned gradient disagrees with the values: near `params` they do not change as it says, "
    "so that point may be no minimiser. Look for a wrong sign, a missing term or a factor, as by "
    "comparing it with finite differences. If it is only approximate, give a `tol` above its error."
)
_UNCONFIRMED_GRADIENT = (
    "A returned gradient that does not fit the values also ends a solve this way. Our check of it "
    "can miss that amid rounding or mixed units, so compare it with finite differences."
)
_NON_FINITE = (
    "The objective or its gradient was NaN or infinite; `params` is the best finite point, or the "
    "start if there was none. Check `x0` and the data for NaN and inf, that `x0` is in the "
    "objective's domain, that the value there does not overflow the dtype, and that the stepsize "
    "is positive and not too large."
)
_BLOCKED = (
    "NaN or infinite values blocked the way; `params` is the best point before them. Rewrite the "
    "objective so that it stays finite, as with `log_sigmoid` or `logsumexp` in place of the log "
    "of a probability, or keep the solve in its domain with bounds in `prox=`."
)
_NO_MINIMISER = (
    "There seems to be no minimiser: the value kept falling as the parameters grew, as it does if "
    "classes are separable, all counts are zero or the objective is unbounded. `params` is the "
    "best point so far. Add a penalty, such as a ridge term, or bounds. A problem that is too "
    "ill-conditioned for the dtype can look the same, and may be solved in float64."
)
_KINK = (
    "The objective seems to have a kink at `params`, as `abs`, `maximum` and `norm` do: its slope "
    f"jumps within tiny steps. That point may be no minimiser. {_KINK_IN_PROX} Smoothing it also "
    "works. If the objective is smooth, the jumps are rounding on nearly collinear columns, such "
    "as a year and its square: centre them, drop redundant ones, or use float64."
)
_PROX_NAN = (
    "The `operator` or the `penalty` of the custom prox gave NaN at a finite point. Look there for "
    "0 / 0, as in `x / norm(x)` at 0, and for an invalid setting."
)
_NO_PENALTY = (
    "The `operator` of the custom prox depends on the stepsize, so it is no projection, but its "
    "penalty is 0. So `value` is wrong, and steps were misjudged. Pass `penalty=` to "
    "`gj.prox.custom`."
)
_ALTERED = (
    "A link behind our method in the chain changed its steps, so it cannot converge; `params` is "
    "the best point. Pass a constraint as `prox=`, as in `prox=gj.prox.non_negative()`, and put "
    "links such as weight decay in front of the method."
)
OUT_OF_EVALS = (
    "The evaluations ran out; `params` is the best point so far. Allow more, or pass this result "
    "as `x0` to carry on. Centring and scaling the features saves many. A value that keeps "
    "falling may be unbounded."
)
_STOPPED = (
    "The solve was stopped early, by `callback`, `max_seconds` or an interrupt; `params` is the "
    "best point so far. Pass this result as `x0` to carry on."
)
_NOISY = (
    "The objective is too coarse to get nearer: its values are off by far more than the dtype's "
    "rounding. `params` is the best point that those values show. GPUs and TPUs "
    "round the inputs of matrix products, unless the solve is inside "
    "`jax.default_matmul_precision('highest')`. Large offsets cancel, which centring and scaling "
    "the features mends. Random draws must be the same in every call. {precision}"
)
_UNDERFLOW = (
    "The objective's values are so small that they underflow; `params` is the best point. Measure "
    "the residuals in a smaller unit before squaring them, or use float64."
)
_STALLED = (
    "Progress stopped short of the tolerance, most likely at the dtype's precision; `params` is "
    "the best point. {precision} Centring and scaling the features helps. An objective that is "
    f"noisy or not smooth also ends this way. {_KINK_IN_PROX}"
)

_INFEASIBLE = (
    "No point satisfies the constraints: there is a contradiction in {}. `params` is a compromise "
    "between them, and `result.violations` shows by how much it breaks them. If a map "
    "is not affine, this holds only near `params`, and another start may succeed."
)
_BROKEN = (
    "`params` is not feasible: it breaks {}, as `result.violations` shows. If more evaluations do "
    "not mend that, check that the constraints leave some point."
)


def after_failure(
    monitor: Monitor,
    params: Tree,
    value: Array,
    *,
    stalled: _Mask,
    non_finite: _Mask,
    unfinished: _Mask,
    stopped: _Mask,
) -> list[str]:
    """One message for each cause among the solves of a batch, whose statuses the masks give."""
    termination, summary, value = jax.device_get((monitor.termination, monitor.summary, value))
    # Not `tree.epsilon`: a float64 result may be read after x64 has been turned off.
    epsilon = max(float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(params))
    tiny = float(np.finfo(value.dtype).tiny)
    precision = (
        "float64, with x64 on, is the most that JAX offers, so loosen `tol`."
        if epsilon < 1e-10
        else "Loosen `tol`, or call `jax.config.update('jax_enable_x64', True)` and use float64."
    )
    in_gradient = termination.fault == Fault.GRADIENT
    # With a `tol`, no test stops an unbounded fall before it ends in noise.
    swamped = (value / PLUNGE < -abs(termination.first_loss)) & (summary.noise > -1e-3 * value)
    swamped &= termination.divergence.depth == 0
    had_moved = (termination.tests.not_before > 0) & (value < termination.first_loss)
    underflows = np.maximum(abs(termination.first_loss), abs(value)) < tiny / epsilon**2
    causes = [
        (stopped, _STOPPED),
        (termination.fault == Fault.WRONG_GRADIENT, _WRONG_GRADIENT),
        (termination.fault == Fault.PROX, _PROX_NAN),
        (termination.fault == Fault.PENALTY, _NO_PENALTY),
        (termination.diverges & ~termination.altered, _NO_MINIMISER),
        (non_finite & in_gradient, _GRADIENT_NAN),
        (non_finite & had_moved, _BLOCKED),
        (non_finite, _NON_FINITE),
        (termination.altered, _ALTERED),
        (stalled & in_gradient, _GRADIENT_BLOCKED),
        (stalled & (termination.fault == Fault.VALUE), _BLOCKED),
        (stalled & underflows, _UNDERFLOW),
        (stalled & swamped, _NO_MINIMISER),
        (stalled & termination.has_kink, _KINK),
        (stalled & is_noisy(summary.noise, value, epsilon), _NOISY),
        (stalled, _STALLED),
        (unfinished & termination.has_kink, f"{_KINK} {OUT_OF_EVALS}"),
        (unfinished, OUT_OF_EVALS),
    ]
    unexplained, messages = stalled | non_finite | unfinished | stopped, []
    for holds, message in causes:
        if np.any(holds & unexplained):
            messages.append(message.format(precision=precision))
        unexplained = unexplained & ~holds
    doubted = (termination.fault == Fault.DOUBT) & stalled
    if np.ndim(value) == 0 and (stalled | unfinished | stopped) and not termination.diverges:
        messages[0] += _what_is_left(summary, value, termination.has_kink)
    return messages + [_UNCONFIRMED_GRADIENT] * bool(np.any(doubted))


def _what_is_left(summary: Summary, value: Array, has_kink: Array) -> str:
    """A quadratic model says nothing at a kink, nor of a fall that is larger than the value."""
    gain, tested = summary.gain, summary.tested
    if has_kink or not 0 < gain <= abs(value):
        return ""
    source = "the last convergence test" if tested else "the method's own model, which is untested"
    return f" By {source}, the value can fall by another {float(gain):.2g}, as a rough guess."


def of_terms(report: TermReport, infeasible: _Mask, failed: _Mask) -> list[str]:
    """For a batch, the terms that are at fault in any member."""
    conflicts, broken, labels = jax.device_get((report.conflicts, report.broken, report.labels))
    count = conflicts.shape[-1]

    def named(flags: np.ndarray, members: _Mask) -> str:
        places = np.flatnonzero((flags & np.asarray(members)[..., None]).reshape(-1, count).any(0))
        rows = labels.reshape(-1, *labels.shape[-2:])
        names = (bytes(rows[0, place]).decode(errors="ignore").strip() for place in places)
        return " and ".join(f"term {p} (`{name}`)" for p, name in zip(places, names, strict=True))

    found = (
        (_INFEASIBLE, named(conflicts, infeasible)),
        (_BROKEN, named(broken, failed & ~infeasible)),
    )
    return [message.format(terms) for message, terms in found if terms]
