"""Why a solve ended, and what to do about it, read from its monitor on the host."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax.base import devices
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.best import is_noisy
from graal_jax.solver.check import Flaw
from graal_jax.solver.divergence import PLUNGE
from graal_jax.solver.monitor import Monitor, Summary, TermReport
from graal_jax.solver.termination import Fault

_Mask = Array | np.ndarray  # one flag for each solve of a batch

CONVERGED = "The tolerance was met."
_NAN_SOURCES = (
    "`norm` and `sqrt` have no derivative at 0, and `where` passes on a NaN from the branch that "
    "it does not take. Write a squared norm as `sum(w**2)`, and give `where` safe inputs."
)
_GRADIENT_NAN = f"The value was finite, but the gradient was NaN or infinite. {_NAN_SOURCES}"
_GRADIENT_BLOCKED = f"A NaN or infinite gradient blocked the way. {_NAN_SOURCES}"
_WRONG_GRADIENT = (
    "The returned gradient disagrees with the values near `params`. Look for a wrong sign, a "
    "missing term or a factor. If it is only approximate, give a `tol` above its error."
)
_UNCONFIRMED_GRADIENT = (
    "A wrong gradient also ends this way, so compare it with finite differences."
)
_NON_FINITE = (
    "The objective or its gradient was NaN or infinite. Check `x0` and the data for NaN and inf, "
    "that `x0` is in the objective's domain, that a given stepsize is not too large, and that "
    "traced settings are valid."
)
_BLOCKED = (
    "NaN or infinite values blocked the way. Keep the objective finite, as with `log_sigmoid` or "
    "`logsumexp`, or keep the solve in its domain with bounds in `prox=`."
)
_NO_MINIMISER = (
    "There seems to be no minimiser: the value keeps falling as the parameters grow, as it does if "
    "classes are separable or the objective is unbounded. Add a ridge penalty or bounds."
)
_SADDLE = "`params` is a saddle, which the method could not leave. Start from a random point."
_KINK = (
    "The objective seems to have a kink at `params`, as `abs` and `maximum` do. A kink belongs in "
    "`prox=`, as in `gj.prox.l1(1.0).of(lambda w: y - X @ w)`."
)
_VALLEY = (
    "`params` lies in a valley that is too narrow for the dtype, as nearly collinear columns make. "
    "Centre those with a large offset, such as years or times{wider}."
)
_INACCURATE = (
    "In float64 the objective has another value at `params`, so in its own dtype terms "
    "cancel or integers overflow. Centre the data and convert them to floats{wider}."
)
_LONG_STEP = (
    "The value hardly changes over a long step, so it cannot pin `params` down. Add a small ridge "
    "penalty{wider}."
)
_PROX_NAN = (
    "The `operator` or the `penalty` of the custom prox gave NaN at a finite point. Look there for "
    "0 / 0, as in `x / norm(x)` at 0, and for an invalid setting."
)
_NO_PENALTY = (
    "The `operator` of the custom prox depends on the stepsize, so it is no projection, but its "
    "penalty is 0. Pass `penalty=` to `gj.prox.custom`."
)
_ALTERED = (
    "A link behind our method in the chain changed its steps, so it cannot converge. Pass a "
    "constraint as `prox=`, and put links such as weight decay in front of the method."
)
OUT_OF_EVALS = (
    "The evaluations ran out. Allow more, or carry on by passing this result as `x0` to `minimize` "
    "or `run`. Centring and scaling the features saves many."
)
_STOPPED = (
    "The solve was stopped early, by `callback`, `max_seconds` or an interrupt. Pass this result "
    "as `x0` to carry on."
)
_NOISY = "The objective's values are off by far more than the dtype's rounding. {noise}"
_ROUNDED_PRODUCTS = (
    "Remove any `precision` or `jax.default_matmul_precision` that lets the device round matrix "
    "products, and large offsets that cancel."
)
_CANCELLATION = "Remove large offsets that cancel, and keep random draws the same in every call."
_UNDERFLOW = (
    "The objective's values are so small that they underflow. Measure the residuals in a smaller "
    "unit before squaring them{wider}."
)
_TOL_TOO_SMALL = "Progress stopped at the dtype's precision, short of `tol`. Loosen `tol`{wider}."
_STALLED = (
    "Progress stopped short of an answer that the check could confirm, most likely at the dtype's "
    "precision. Bring the variables to like sizes{wider}."
)

_INFEASIBLE = (
    "No point satisfies the constraints: there is a contradiction in {}. `params` breaks them "
    "least, as `result.violations` shows. If a map is not affine, another start may succeed."
)
_BROKEN = "`params` is not feasible: it breaks {}, as `result.violations` shows."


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
    mends = {
        "wider": ", or turn on x64 and use float64" * (epsilon > 1e-10),
        "noise": _CANCELLATION if devices.platform() == "cpu" else _ROUNDED_PRODUCTS,
    }
    flaw, was_checked = termination.tests.flaw, termination.tests.not_before > 0
    diverges = termination.diverges | stalled & (flaw == Flaw.NO_MINIMISER)
    has_kink = termination.has_kink
    in_gradient = termination.fault == Fault.GRADIENT
    # With a `tol`, no test stops an unbounded fall before it ends in noise.
    plunged = value / PLUNGE < -abs(termination.first_loss)
    swamped = plunged & (summary.noise > -1e-3 * value) & (termination.divergence.depth == 0)
    had_moved = was_checked & (value < termination.first_loss)
    underflows = np.maximum(abs(termination.first_loss), abs(value)) < tiny / epsilon**2
    causes = [
        (stopped, _STOPPED),
        (termination.fault == Fault.WRONG_GRADIENT, _WRONG_GRADIENT),
        (termination.fault == Fault.PROX, _PROX_NAN),
        (termination.fault == Fault.PENALTY, _NO_PENALTY),
        (diverges & ~termination.altered, _NO_MINIMISER),
        (non_finite & in_gradient, _GRADIENT_NAN),
        (non_finite & had_moved, _BLOCKED),
        (non_finite, _NON_FINITE),
        (termination.altered, _ALTERED),
        (stalled & in_gradient, _GRADIENT_BLOCKED),
        (stalled & (termination.fault == Fault.VALUE), _BLOCKED),
        (stalled & underflows, _UNDERFLOW),
        (stalled & swamped, _NO_MINIMISER),
        (stalled & (flaw == Flaw.SADDLE), _SADDLE),
        (stalled & (flaw == Flaw.FAINT_VALLEY), _VALLEY),
        (stalled & (flaw == Flaw.VALLEY) & (epsilon > 1e-10), _VALLEY),
        (stalled & (flaw == Flaw.INACCURATE), _INACCURATE),
        (stalled & has_kink, _KINK),
        (stalled & is_noisy(summary.noise, value, epsilon), _NOISY),
        (stalled & (flaw == Flaw.LONG_STEP), _LONG_STEP),
        (stalled & (was_checked | summary.tested), _STALLED),
        (stalled, _TOL_TOO_SMALL),
        (unfinished & has_kink, f"{_KINK} {OUT_OF_EVALS}"),
        (
            unfinished & plunged,
            f"{OUT_OF_EVALS} The value has fallen so far that it may be unbounded.",
        ),
        (unfinished & (termination.fault == Fault.VALUE), f"{_BLOCKED} {OUT_OF_EVALS}"),
        (unfinished, OUT_OF_EVALS),
    ]
    unexplained, messages = stalled | non_finite | unfinished | stopped, []
    for holds, message in causes:
        if np.any(holds & unexplained):
            messages.append(message.format(**mends))
        unexplained = unexplained & ~holds
    doubted = (termination.fault == Fault.DOUBT) & stalled
    if np.ndim(value) == 0 and (stalled | unfinished | stopped) and not diverges:
        messages[0] += _what_is_left(summary, value, has_kink)
    return messages + [_UNCONFIRMED_GRADIENT] * bool(np.any(doubted))


def _what_is_left(summary: Summary, value: Array, has_kink: Array) -> str:
    """A quadratic model says nothing at a kink, nor of a fall that is larger than the value."""
    gain, tested = summary.gain, summary.tested
    if has_kink or not 0 < gain <= abs(value):
        return ""
    source = "the last check" if tested else "the method's own model"
    return f" By {source}, the value can fall by about {float(gain):.2g}."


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
