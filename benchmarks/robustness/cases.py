"""What a case is, and how the solver's answer to it is classed."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import graal_jax as gj

DTYPES = ("float32", "float64")
TOLERANCE = 1e-3  # an answer is right within this share of the least loss


class Verdict(NamedTuple):
    right: bool
    worse_than_start: bool
    excess: float  # over the least loss, in multiples of what is allowed
    local_minimum: bool = False


class Case(NamedTuple):
    fun: Callable
    x0: Any
    args: tuple
    prox: Any
    judge: Callable[[Any], Verdict]
    dtype: str
    solution: Any = None
    peer: Callable[[], bool] | None = None  # runs L-BFGS-B, and says whether it is right

    def solve(self, **options):
        with precision(self.dtype):
            return gj.minimize(self.fun, self.x0, args=self.args, prox=self.prox, **options)


class Family(NamedTuple):
    """`draw(variant, rng, dtype)` makes a case. Those of one variant share a compiled program."""

    draw: Callable[[Any, np.random.Generator, str], Case]
    variants: Sequence[Hashable]
    seeds: int  # for each dtype, in the full run

    def variant(self, seed):
        return self.variants[seed % len(self.variants)]

    def build(self, seed, rng, dtype):
        return self.draw(self.variant(seed), rng, dtype)


class Outcome(NamedTuple):
    converged: bool
    status: str
    num_evals: int
    verdict: Verdict
    peer_right: bool | None

    @property
    def false_success(self):
        sound = self.verdict.right or self.verdict.local_minimum
        return self.converged and not sound

    @property
    def failed(self):
        return not (self.converged and self.verdict.right) or self.verdict.worse_than_start


def precision(dtype):
    return jax.enable_x64(dtype == "float64")


def rounded(array, dtype):
    """The float64 numbers that a solve in `dtype` sees."""
    return np.asarray(array, dtype).astype(float)


def attempt(case, **options):
    outcome = outcome_of(case, case.solve(**options))
    return outcome._replace(peer_right=case.peer() if case.peer else None)


def outcome_of(case, result):
    """To call a set empty is a claim too, and a false one unless the case has said otherwise."""
    verdict, is_called_empty = case.judge(result.params), result.status == gj.Status.INFEASIBLE
    return Outcome(
        converged=bool(result.converged or is_called_empty),
        status=gj.Status(int(result.status)).name.lower(),
        num_evals=int(result.num_evals),
        verdict=verdict._replace(right=False) if is_called_empty else verdict,
        peer_right=None,
    )
