"""Migrates the records of earlier formats. In 1 and 2, monitors and quasi-Newton states differ.

An old record comes as a dict of its fields, with the records inside it already migrated. A new one
is built by its `init`, so whatever does not carry over starts as it does in a new solve.
"""

import dataclasses
import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from graal_jax.base import control, tree
from graal_jax.base.formats import FORMAT_VERSION, require_known
from graal_jax.base.tree import Tree
from graal_jax.methods.fast_graal import fast_graal
from graal_jax.methods.lbfgs import guard as guards
from graal_jax.methods.lbfgs import scaling
from graal_jax.methods.lbfgs.steps import LbfgsState
from graal_jax.methods.shared import minibatches
from graal_jax.methods.shared.best import Best
from graal_jax.solver.monitor import Monitor, first_monitor
from graal_jax.solver.result import Result, Status
from graal_jax.storage.batches import over_batch

Record: TypeAlias = dict[str, Any]

MONITOR_1 = "version best watch trail milestone"
MONITOR_2 = "version best levels origin gap reach watch trail challenge"
STATE_1 = "started stepsize safeguard momentum quasi_newton"
STATE_2 = (
    "started stepsize base has_loss scale pairs unequal metric radius penalty_change doubt progress"
)
ACCELERATED_3 = (
    "count phase iterate average last stepsize previous_stepsize stepsize_sum "
    "previous_stepsize_sum beta curvature bar_curvature initial_term certified"
)
MONITOR_3 = "version watch summary origin reading typical best newton metric duals terms"
ROUND_3 = (
    "multipliers weights tolerances residuals typical rtol closing retreats raised ceiling slow "
    "stalls plunges incumbent"
)
TESTS_3 = "hints due not_before gain loss stagnant at_zero"
DIVERGENCE_3 = "steps suspected certain depth"
GUARDED_2 = "fast schedule stretch"
_RESULT = " ".join(field.name for field in dataclasses.fields(Result))

_QUASI_NEWTON_LEVEL = 0  # of format 1's safeguard
_FADES_TO_SUSPECT = 3  # in format 2, that there is no minimiser


def migrated(stored: Tree) -> Tree:
    """Nested dicts and lists, with each old record replaced by today's."""
    if isinstance(stored, dict):
        return upgraded({key: migrated(part) for key, part in stored.items()})
    return list(map(migrated, stored)) if isinstance(stored, list) else stored


def from_flax(result: Record) -> Record:
    """Flax keeps no version beside a result, so that of its monitor is checked first."""
    monitor = result.get("monitor")
    if isinstance(monitor, dict) and isinstance(monitor.get("version"), np.ndarray):
        require_known(monitor["version"])
    return migrated(result)


def upgraded(old: Record) -> Any:
    """Today's state for an old one, or today's fields for an old record. Else `old` itself."""
    if _has_fields(old, ACCELERATED_3):
        return old | {"fallback": over_batch(minibatches.init, old["stepsize"])(old["average"])}
    if _has_fields(old, STATE_1):
        migrate = _momentum_state if old["quasi_newton"] is None else _state_of_format_1
        return over_batch(migrate, old["started"])(old)
    if _has_fields(old, STATE_2):
        return over_batch(_state_of_format_2, old["started"])(old)
    if _has_fields(old, GUARDED_2) and isinstance(old["fast"], LbfgsState):
        return over_batch(_guarded_state, old["fast"].stepsize)(old)
    if _has_fields(old, _RESULT) and _has_fields(old["monitor"], MONITOR_1, MONITOR_2):
        require_known(old["monitor"]["version"])
        parts = _pick(old, "params value num_evals status monitor")
        parts["state"] = old["state"] if isinstance(old["state"], LbfgsState) else None
        monitor, state = over_batch(_monitor_and_state, old["status"])(parts)
        return old | {"monitor": monitor, "state": state or old["state"]}
    if _has_fields(old, MONITOR_3):
        # A convergence test that was under way begins again, as today's check.
        fields = _pick(old, "summary origin reading typical best duals terms")
        version = jnp.where(old["version"] == 3, FORMAT_VERSION, old["version"])
        absent = dict.fromkeys(("check", "initial_stepsize", "strength"))
        return fields | absent | {"version": version, "termination": old["watch"]}
    if _has_fields(old, ROUND_3):
        no = jnp.zeros_like(old["closing"])
        return old | dict.fromkeys(("restores", "restored", "has_ray"), no)
    if _has_fields(old, TESTS_3):
        fields = _pick(old, "due not_before gain loss stagnant at_zero")
        return fields | dict.fromkeys(("counted", "flaw"), jnp.zeros_like(old["hints"]))
    if _has_fields(old, DIVERGENCE_3):
        return {"certain": old["certain"] | old["suspected"], "depth": old["depth"]}
    return old


def _momentum_state(old: Record) -> Any:
    momentum, guard = _record(old["momentum"]), old["safeguard"]
    new: Any = fast_graal().init(momentum["average"])
    fresh = new.safeguard.progress
    seen = tree.cast_like(fresh._replace(**_pick(guard, "idle least_norm")), fresh)
    return new._replace(
        **_pick(old, "started stepsize"),
        momentum=new.momentum._replace(**momentum),
        safeguard=new.safeguard._replace(
            **_pick(guard, "level best best_penalty fallback_norm"),
            progress=control.select(old["started"], seen, fresh),
        ),
    )


def _state_of_format_1(old: Record) -> LbfgsState:
    """It kept no values, and a metric of another kind, which is learned anew."""
    newton = old["quasi_newton"]
    point, gradient, penalty = newton["base"], newton["base_gradient"], newton["base_penalty"]
    new = _under_way(old | _pick(newton, "metric penalty_change"), point, gradient, penalty)
    scale = scaling.first_scale(point, tree.magnitudes(gradient), penalty)
    new = new._replace(
        best=new.best._replace(penalty=penalty),
        metric=new.metric._replace(scaling=new.metric.scaling._replace(scale=scale)),
    )
    # After a fall back to momentum the answer is an average, whose gradient was never evaluated.
    # No step can start there, so the method starts afresh from the next point that it sees.
    fresh: Any = fast_graal(memory=new.memory).init(_record(old["momentum"])["average"])
    fresh = fresh._replace(stepsize=jnp.where(jnp.isnan(new.stepsize), jnp.nan, fresh.stepsize))
    return control.select(old["safeguard"]["level"] == _QUASI_NEWTON_LEVEL, new, fresh)


def _state_of_format_2(old: Record) -> LbfgsState:
    new = _under_way(old, **_record(old["base"]))
    # The penalty's share of the loss was not kept. A wrong one would be taken for noise.
    penalty = jnp.where(old["penalty_change"] == 0, new.best.penalty, jnp.nan)
    learned = new.metric.scaling._replace(**_pick(old, "scale pairs unequal"))
    return new._replace(
        best=new.best._replace(has_loss=old["has_loss"], penalty=penalty),
        metric=new.metric._replace(scaling=learned, **old["metric"]),
    )


def _under_way(old: Record, point: Tree, gradient: Tree, loss: Any) -> LbfgsState:
    """A state that will judge the step being tried from the old best point."""
    new: Any = fast_graal(memory=len(old["metric"]["coupling"])).init(point)
    best = _best_at(new.best, point, gradient, loss)._replace(started=old["started"])
    planned = jnp.nan_to_num(old["stepsize"] * best.grad_norm * best.grad_norm)  # at least -g.s
    region = new.region._replace(planned=planned)
    return new._replace(**_pick(old, "stepsize penalty_change"), best=best, region=region)


def _best_at(blank: Best, point: Tree, gradient: Tree, loss: Any) -> Best:
    return blank._replace(
        point=point, gradient=gradient, loss=loss, last_fall=loss, grad_norm=tree.norm(gradient)
    )


def _guarded_state(old: Record) -> LbfgsState:
    """A true cut needs the prox. So this one is void, and the next evaluation replaces it."""
    fast, schedule = old["fast"], old["schedule"]
    guard, guarding = (
        guards.init(_record(old["stretch"])["origin"]),
        schedule["evals"] < schedule["run_end"],
    )
    zero = guard.cut.norm
    guard = guard._replace(
        phase=jnp.where(guarding, guards.AT_Y, guard.phase),  # any point will do for a first y
        takeovers=schedule["takeovers"],
    )
    in_the_run = _record(_record(old["stretch"])["run"])["stepsize"], zero
    stepsize, change = control.select(guarding, in_the_run, (fast.stepsize, fast.penalty_change))
    return fast._replace(stepsize=stepsize, penalty_change=change, guard=guard)


def _monitor_and_state(result: Record) -> tuple[Monitor, LbfgsState | None]:
    """`result["state"]` is None unless the method keeps the best point."""
    old, state = result["monitor"], result["state"]
    best = old["best"]
    blank = first_monitor(
        result["params"],
        tree.scalar(0, (result["params"], result["value"])),
        best["aux"],
        has_prox=best["stepsize"] is not None,
        keeps_best=state is None,
        tests=old.get("challenge") is not None,
    )
    new = _with_verdict(blank, result)
    if best["grad_norm"] is None:  # a member of a path
        return tree.cast_like(new, blank)._replace(reading=None, typical=None, best=None), None
    assert new.reading is not None
    new = new._replace(
        reading=new.reading._replace(**_pick(best, "value grad_norm stepsize")),
        typical=old.get("reach", new.typical),
        termination=new.termination._replace(**_known(best, "curvature")),
    )
    if state is None:
        new = new._replace(best=_drivers_best(new, best))
    else:
        new, state = _at_the_methods_best(new, state, best)
    return tree.cast_like(new, blank), state


def _with_verdict(new: Monitor, result: Record) -> Monitor:
    """With all that the message and the bound on the gap read."""
    old, status, summary = result["monitor"], result["status"], new.summary
    watch = new.termination._replace(
        evals=result["num_evals"],
        converged=status == int(Status.CONVERGED),
        stalled=status == int(Status.STALLED),
        failed=status == int(Status.NON_FINITE),
        first_loss=result["value"],  # understating the fall since then only tightens the rule
    )._replace(**_known(old["watch"], "evals converged failed fault altered"))
    if "levels" in old:  # format 2
        escape, gap = old["watch"]["escape"], old["gap"]
        suspected = escape["vanishing"] | (escape["fades"] >= _FADES_TO_SUSPECT)
        divergence = watch.divergence._replace(certain=suspected | escape["certain"])
        watch = watch._replace(first_loss=old["levels"]["first"], divergence=divergence)
        # The answer may be one closing step from the best point.
        offset = gap["offset"] + jnp.maximum(result["value"] - old["best"]["value"], 0)
        bound = summary.gap._replace(slope=gap["slope"], offset=offset)
        summary = summary._replace(noise=old["levels"]["noise"], gap=bound)
    origin = _known(old, "origin").get("origin", _unknown(new.origin))
    return new._replace(termination=watch, summary=summary, origin=origin)


def _drivers_best(new: Monitor, old: Record) -> Best:
    """Format 1 left a chain's weight decay out of the value, so there the slopes judge at first."""
    assert new.best is not None
    gradient = _known(old, "gradient").get("gradient", _unknown(new.origin))
    loss, has_prox = old["merit" if "merit" in old else "value"], old["stepsize"] is not None
    return _best_at(new.best, old["params"], gradient, loss)._replace(
        started=jnp.isfinite(loss) & jnp.isfinite(old["grad_norm"]),
        has_loss=jnp.asarray("merit" in old),
        penalty=old.get("penalty", jnp.nan) if has_prox else new.best.penalty,
        grad_norm=tree.norm(gradient) if has_prox else old["grad_norm"],
        noise=new.summary.noise,
    )


def _at_the_methods_best(
    new: Monitor, state: LbfgsState, old: Record
) -> tuple[Monitor, LbfgsState]:
    """The driver had a best point of its own, which a tie or a `tol` could make another one."""
    assert new.reading is not None
    best, has_prox = state.best, old["stepsize"] is not None
    equal = jax.tree.map(jnp.array_equal, best.point, tree.widen(old["params"]))
    same = functools.reduce(jnp.logical_and, jax.tree.leaves(equal))
    own: Tree = (
        jnp.where(best.has_loss, best.loss, jnp.nan),
        jnp.inf if has_prox else best.grad_norm,
    )
    value, grad_norm = control.select(same | ~best.started, (old["value"], old["grad_norm"]), own)
    loss = jnp.where(best.has_loss, best.loss, old["value"])
    best = best._replace(
        loss=loss,
        last_fall=loss,
        has_loss=best.has_loss | same & best.started,
        noise=new.summary.noise,
    )
    if old.get("penalty") is not None:
        best = best._replace(penalty=jnp.where(same, old["penalty"], jnp.nan))
    new = new._replace(reading=new.reading._replace(value=value, grad_norm=grad_norm))
    return new, state._replace(best=tree.cast_like(best, state.best))


def _has_fields(node: Any, *choices: str) -> bool:
    return isinstance(node, dict) and any(node.keys() == set(names.split()) for names in choices)


def _record(node: Any) -> Record:
    """A pickle has already rebuilt the classes that have not changed."""
    return node if isinstance(node, dict) else node._asdict()


def _pick(record: Record, fields: str) -> Record:
    return {name: record[name] for name in fields.split()}


def _known(record: Record, fields: str) -> Record:
    return {name: record[name] for name in fields.split() if record.get(name) is not None}


def _unknown(like: Tree) -> Tree:
    """NaN, since zeros would make a claim."""
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), like)
