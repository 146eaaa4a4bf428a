"""The correction in docs/theory.md: eqs. 45 to 47 need H_{l-3} = 0 for l <= 2, not H_0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from graal_jax import theory

ITERATIONS = 60
GAMMA, NU = 1 / 10, 5 / 726
ROUNDING = 1 + 1e-9
STEPSIZES = [1e-3, 0.02, 0.1, 1.0, 100.0]
# A bend at the start limits the stepsize at l = 1 alone, and one further on limits it at l >= 3.
BENDS = [(0.0, 0.0), (0.9, 1.0), (0.9, 0.5), (0.9, 0.0)]


def blend(x, share, centre):
    """A 1-smooth function that has the given share of its curvature within 0.002 of `centre`."""
    bend = jnp.logaddexp(500 * (x - centre), 500 * (centre - x)) / 500**2
    return (1 - share) * x**2 / 2 + share * bend


@jax.jit
def path_of(stepsize, share, centre):
    options = {"num_iterations": ITERATIONS, "initial_stepsize": stepsize}
    return theory.sequences(blend, jnp.ones(()), args=(share, centre), **options)


class Run:
    """Stepsizes and their sums, indexed as in the paper, from -2. By default f = x^2 / 2."""

    def __init__(self, stepsize, share=0.0, centre=0.0):
        path = path_of(stepsize, share, centre)
        eta = np.asarray(path.stepsize)
        self.eta = {-1: eta[0], **dict(enumerate(eta))}
        self.printed = {-2: eta[0], -1: eta[0], **dict(enumerate(np.cumsum(eta)))}
        self.repaired = self.printed | {-2: 0.0, -1: 0.0}
        self.limited = np.asarray(path.beta) < 1  # by the curvature

    def case_2b(self):
        """Each (l, K) such that the stepsize is limited at l and then grows through K + 1."""
        for k in range(2, ITERATIONS):
            if self.limited[: k + 1].any() and not self.limited[k + 1]:
                yield int(np.flatnonzero(self.limited[: k + 1])[-1]), k

    def equations_45_to_47(self, last, k, subtracted):
        """Whether each holds, with l = `last`, L = 1 and H_{l-3} taken from `subtracted`."""
        h, before = self.printed, subtracted[last - 3]
        rise = h[k + 1] ** 0.5 - before**0.5
        root = (GAMMA * (1 + GAMMA) * (2 + GAMMA) ** 3) ** 0.5
        c = NU**0.5 * GAMMA / (16 * (1 + GAMMA) * root**0.5)
        return [
            ROUNDING * self.eta[last] >= NU * h[last - 2] / (h[last] - before),
            rise**2 >= NU / (4 * root) * ((1 + GAMMA) ** ((k - last) / 2 + 1) - 1),
            rise >= c * (k - last + 4),
        ]


def test_the_counterexample():
    run = Run(0.1)
    np.testing.assert_allclose([run.eta[k] for k in (1, 2, 3)], [NU, NU, (1 + GAMMA) * NU])
    assert next(run.case_2b()) == (2, 2)
    assert not run.equations_45_to_47(2, 2, run.printed)[0]


def test_the_conclusions_fail_as_printed_too_if_the_first_stepsize_is_large():
    run = Run(100.0)
    assert next(run.case_2b()) == (2, 2)
    assert not any(run.equations_45_to_47(2, 2, run.printed))


def test_the_repaired_equations_hold():
    seen = set()
    for run in (Run(stepsize, *bend) for bend in BENDS for stepsize in STEPSIZES):
        for last, k in run.case_2b():
            assert all(run.equations_45_to_47(last, k, run.repaired)), (run.eta[0], last, k)
            seen.add(min(last, 3))
    assert seen == {1, 2, 3}


@pytest.mark.parametrize("stepsize", [0.1, 100.0])
def test_case_2_of_theorem_3_at_its_first_step(stepsize):
    run = Run(stepsize)
    assert run.limited[2]  # and lambda_2 = 1 / L0, so 2 is in T1
    assert run.eta[2] + run.eta[0] > run.printed[2] - run.printed[-1]
    # Step (f) of the case, with L0 = 1.
    rise = run.printed[2] ** 0.5 - run.repaired[-1] ** 0.5
    assert rise >= (2 * NU) ** 0.5 / (3 * (2 + GAMMA))
