"""Every case by its identifier, `family/dtype/seed`, and every problem with bounds by its name."""

import zlib

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.robustness import (
    bounds,
    bounds_held_out,
    classics,
    constraints,
    convex,
    convex_held_out,
    counting,
    curves,
    deceptive,
    derivatives,
    fits,
    hard_derivatives,
    no_answer,
    non_convex_held_out,
    operators,
)
from benchmarks.robustness.cases import attempt

TUNING = {
    "convex": convex.FAMILIES,
    "non-convex": fits.families(curves.CURVES | classics.FUNCTIONS),
    "operators": operators.FAMILIES | convex.WITH_A_PROX | derivatives.FAMILIES,
    "misuse": operators.MISUSED | derivatives.MISUSED,
    "constraints": constraints.FAMILIES,
    "deceptive": deceptive.FAMILIES | hard_derivatives.FAMILIES,
    "no-answer": no_answer.FAMILIES,
    "bounds": bounds.PROBLEMS,
}
HELD_OUT = {
    "convex": convex_held_out.FAMILIES,
    "non-convex": fits.families(non_convex_held_out.CURVES | non_convex_held_out.FUNCTIONS),
    "operators": operators.HELD_OUT | derivatives.HELD_OUT,
    "misuse": {},
    "constraints": constraints.HELD_OUT,
    "deceptive": deceptive.HELD_OUT | hard_derivatives.HELD_OUT,
    "no-answer": no_answer.HELD_OUT,
    "bounds": bounds_held_out.PROBLEMS,
}
FAMILIES = {
    name: family
    for part in TUNING.keys() - {"bounds"}
    for name, family in (TUNING[part] | HELD_OUT[part]).items()
}
BOUNDED = TUNING["bounds"] | HELD_OUT["bounds"]


def parse(identifier):
    name, dtype, seed = identifier.split("/")
    return name, dtype, int(seed)


def build(identifier):
    """The case, such as `offsets/float32/7`. `case.judge(case.solve().params)` is its verdict."""
    name, dtype, seed = parse(identifier)
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    return FAMILIES[name].build(seed, rng, dtype)


def identifiers(names, dtypes, first_seed=0, seeds=None):
    return [
        f"{name}/{dtype}/{first_seed + offset}"
        for name in names
        for dtype in dtypes
        for offset in range(seeds or FAMILIES[name].seeds)
    ]


def by_program(identifiers):
    """Groups of cases that share a compiled program, so that each is compiled once."""
    groups = {}
    for identifier in identifiers:
        name, dtype, seed = parse(identifier)
        groups.setdefault((FAMILIES[name].variant(seed), dtype), []).append(identifier)
    return list(groups.values())


def attempt_all(identifiers):
    with threadpool_limits(1):  # the references' matrices are too small to gain from threads
        outcomes = {}
        for identifier in identifiers:
            case = build(identifier)
            is_small = sum(map(np.size, jax.tree.leaves(case.x0))) <= 100
            jax.config.update("jax_disable_most_optimizations", is_small)
            outcomes[identifier] = attempt(case)
    jax.clear_caches()
    return outcomes


def count_evaluations(name):
    with threadpool_limits(1):
        return counting.count(BOUNDED[name]())
