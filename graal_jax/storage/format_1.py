"""Migrates format 1, whose monitor and `fast_graal` state differ from today's.

Old records come as dicts of their fields, and new ones are built by their `init`, so whatever
format 1 did not know starts as it does in a new solve.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from graal_jax.drivers.judging import monitor as monitors
from graal_jax.methods.fast_graal import fast_graal
from graal_jax.numerics import tree
from graal_jax.numerics.tree import Tree
from graal_jax.storage.batches import over_batch
from graal_jax.storage.versions import require_known

Record: TypeAlias = dict[str, Any]

MONITOR_FIELDS = "version best watch trail milestone"
STATE_FIELDS = "started stepsize safeguard momentum quasi_newton"

_QUASI_NEWTON_LEVEL = 0


def migrated(stored: Tree) -> Tree:
    """Nested dicts and lists, with each record of format 1 replaced by today's."""

    def migrate(node: Any) -> Any:
        if _has_fields(node, MONITOR_FIELDS):
            return monitor(node)
        return state(node) if _has_fields(node, STATE_FIELDS) else node

    def is_old(node: Any) -> bool:
        return _has_fields(node, MONITOR_FIELDS) or _has_fields(node, STATE_FIELDS)

    return jax.tree.map(migrate, stored, is_leaf=is_old)


def monitor(old: Record) -> monitors.Monitor:
    require_known(old["version"])
    return over_batch(_monitor, old["version"])(old)


def state(old: Record) -> Any:
    migrate = _momentum_state if old["quasi_newton"] is None else _quasi_newton_state
    return over_batch(migrate, old["started"])(old)


def _has_fields(node: Any, fields: str) -> bool:
    return isinstance(node, dict) and node.keys() == set(fields.split())


def _monitor(old: Record) -> monitors.Monitor:
    best, has_prox = old["best"], old["best"]["curvature"] is not None
    point, value = best["params"], best["value"]
    new = monitors.init(point, jnp.zeros_like(value), best["aux"], has_prox, False)
    known = _pick(best, "value grad_norm") | {"merit": value}
    if new.trail is None:
        known |= {"gradient": _unknown(new.best.gradient)}
    else:
        known |= _pick(best, "gradient curvature stepsize")
        known |= {"face_slope": _unknown(new.best.face_slope)}
        new = new._replace(trail=new.trail._replace(**old["trail"]))
    return new._replace(
        best=new.best._replace(**known),
        # The first value was not stored. Understating the fall since then only tightens the rule.
        levels=new.levels._replace(first=value, mark=value),
        origin=_unknown(point),
        reach=tree.magnitudes(tree.widen(point)),
        watch=new.watch._replace(**_pick(old["watch"], "evals converged failed")),
    )


def _momentum_state(old: Record) -> Any:
    momentum, guard = _momentum(old), old["safeguard"]
    new: Any = fast_graal().init(momentum["average"])
    fresh = new.safeguard.progress
    seen = tree.cast_like(fresh._replace(**_pick(guard, "idle least_norm")), fresh)
    return new._replace(
        **_pick(old, "started stepsize"),
        momentum=new.momentum._replace(**momentum),
        safeguard=new.safeguard._replace(
            **_pick(guard, "level best best_penalty fallback_norm"),
            progress=tree.select(old["started"], seen, fresh),
        ),
    )


def _quasi_newton_state(old: Record) -> Any:
    """The metric is learned anew, but the step being tried is still judged from the old base."""
    newton = old["quasi_newton"]
    leading = old["safeguard"]["level"] == _QUASI_NEWTON_LEVEL
    answer = tree.select(leading, newton["base"], _momentum(old)["average"])
    new: Any = fast_graal(memory=len(newton["metric"]["coupling"])).init(answer)
    # A length in a fitting metric is the root of the fall that the step's slope promises.
    tried = tree.sqrt(newton["length"]) * tree.sqrt(tree.norm(newton["base_gradient"]))
    under_way = new._replace(
        started=old["started"],
        base=new.base._replace(gradient=newton["base_gradient"], loss=newton["base_penalty"]),
        penalty_change=newton["penalty_change"],
        radius=new.radius._replace(tried=tried),
    )
    # After a fall back to momentum the answer is an average, whose gradient was never evaluated.
    # It cannot be a base, so the method starts afresh from the next point that it sees.
    new = tree.select(leading, under_way, new)
    keep = leading | jnp.isnan(old["stepsize"])
    return new._replace(stepsize=jnp.where(keep, old["stepsize"], new.stepsize))


def _momentum(old: Record) -> Record:
    # Its class has not changed, so a pickle has already rebuilt it.
    return old["momentum"] if isinstance(old["momentum"], dict) else old["momentum"]._asdict()


def _pick(record: Record, fields: str) -> Record:
    return {name: record[name] for name in fields.split()}


def _unknown(like: Tree) -> Tree:
    """NaN, since zeros would make a claim."""
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), like)
