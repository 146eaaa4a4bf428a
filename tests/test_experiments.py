"""The instruments behind docs/experiments.md."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import optax_loop

import graal_jax as gj
from benchmarks.experiments import measure, page, worst_case


def test_counts_and_answers_are_those_of_the_closed_form():
    problem = gj.problems.Problem(jnp.square, jnp.ones(()))  # A stepsize of 1/4 halves x.
    count = measure.counter(gj.gd, budget=10)
    assert count(problem, 4.0**-10, 0.25) == 10
    assert count(problem, 4.0**-11, 0.25) == np.inf
    answers = measure.answers(gj.gd(0.25), problem, every=3, times=2)
    np.testing.assert_array_equal(answers, [2.0**-3, 2.0**-6])


@pytest.mark.long
def test_the_averages_and_the_lower_bound_on_the_worst_case():
    problem, curves = gj.problems.worst_case(21), worst_case.gaps(10)

    def assert_last_gap(label, point):
        gap = (problem(point) - problem.optimal_value) / measure.distance(problem) ** 2
        np.testing.assert_allclose(curves[label][-1], gap, rtol=1e-9)

    def path(name):
        record = lambda x, state: (x, state.stepsize)  # noqa: E731
        seen = optax_loop(worst_case.METHODS[name], problem, problem.x0, 10, record)[2]
        return map(np.asarray, seen)

    x, t = path("graal")
    assert_last_gap("graal (average)", np.average(x[1:], axis=0, weights=t[1:]))
    x, t = path("adgd")
    theta = t[1:] / t[:-1]
    points = np.vstack([x[0], x[1:] + theta[:, None] * np.diff(x, axis=0)])
    weights = np.append(t[1] * theta[0], t[1:])
    assert_last_gap("adgd (average)", np.average(points, axis=0, weights=weights))
    assert_last_gap(worst_case.FLOOR, np.pad(gj.problems.worst_case(10).solution, (0, 11)))


def test_a_finding_that_no_longer_holds_stops_the_page():
    assert page.finding("It  wins.", holds=[True, True]) == "- It wins."
    with pytest.raises(page.StaleProseError, match="It wins"):
        page.finding("It wins.", holds=[True, False])
