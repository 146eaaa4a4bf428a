"""Problems under jit, vmap and grad, and in batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from graal_jax import problems

RNG = np.random.default_rng(0)
X, Y, W = RNG.normal(size=(8, 3)), RNG.normal(size=8), RNG.normal(size=3)
BITS = np.arange(8) % 2


def test_problems_of_one_shape_share_a_compilation():
    traces = []

    @jax.jit
    def evaluate(problem):
        traces.append(None)
        return problem(W)

    first = problems.logistic_regression(X, BITS)
    second = problems.logistic_regression(2 * X, Y > 0, l2=1, sample_weight=1 + BITS)
    np.testing.assert_allclose([evaluate(first), evaluate(second)], [first(W), second(W)])
    assert len(traces) == 1


BUILDERS = {
    "least_squares": lambda x, y, s: problems.least_squares(x, y, l2=s, sample_weight=y**2),
    "huber": lambda x, y, s: problems.huber_regression(x, y, delta=s),
    "poisson": lambda x, y, s: problems.poisson_regression(x, y**2, l2=s, intercept=True),
    "logistic": lambda x, y, s: problems.logistic_regression(x, 1 + (y > 0), l2=s),
    "softmax": lambda x, y, s: problems.softmax_regression(x, y > 0, cubic=s, classes=[1, 0]),
    "log_sum_exp": lambda x, y, s: problems.log_sum_exp(x, y, smoothing=s),
    "quadratic": lambda x, y, s: problems.quadratic(s * x.T @ x, y[:3]),
    "norm_power": lambda x, y, s: problems.norm_power(3, 2 + s, center=y[:3]),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_factories_work_on_traced_data(name):
    def summary(*inputs):
        problem = BUILDERS[name](*inputs)
        point = jax.tree.map(lambda x: x + np.arange(x.size).reshape(x.shape) / 9, problem.x0)
        return problem(point), problem.l0, problem.l1, problem.solution

    together = jax.jit(jax.vmap(summary, (None, 0, 0)))(X, np.stack([Y, -Y]), np.array([0.5, 2]))
    for ours, alone in zip(together, summary(X, -Y, 2.0), strict=True):
        if alone is None:
            assert ours is None
        else:
            np.testing.assert_allclose(ours[1], alone)


def test_derivatives_in_the_penalty():
    def value_and_constant(l2):
        problem = problems.least_squares(X, Y, l2=l2)
        return problem(W), problem.lipschitz

    np.testing.assert_allclose(jax.jit(jax.jacobian(value_and_constant))(0.0), [W @ W / 2, 1])


@pytest.mark.parametrize(
    ("build", "bad"),
    [
        (lambda l2: problems.least_squares(X, Y, l2=l2), -1.0),
        (lambda weights: problems.least_squares(X, Y, sample_weight=weights), Y),
        (lambda counts: problems.poisson_regression(X, counts), Y),
        (lambda labels: problems.logistic_regression(X, labels), np.arange(8) % 3),
        (lambda labels: problems.logistic_regression(X, labels), np.ones(8)),
        (lambda labels: problems.softmax_regression(X, labels, classes=range(2)), np.arange(8)),
    ],
)
def test_bad_traced_input_gives_nan(build, bad):
    assert np.isnan(jax.jit(lambda traced: (problem := build(traced))(problem.x0))(bad))


def test_traced_labels_need_their_classes():
    with pytest.raises(ValueError, match=r"classes=range"):
        jax.jit(lambda labels: problems.softmax_regression(X, labels))(BITS)


def test_facts_are_computed_on_first_use_and_once():
    calls = []

    def constant(problem):
        calls.append(None)
        return 2 * problem.args[0]

    problem = problems.Problem(lambda x, a: a * x**2, 1.0, args=(3.0,), lipschitz=constant)
    assert not calls
    assert (problem.lipschitz, problem.l0, problem.l1, len(calls)) == (6, 6, 0, 1)
    assert problem.replace(args=(4.0,)).lipschitz == 8
    assert problem.replace(solution=0.0).optimal_value == 0


def test_a_fact_first_read_under_jit_leaks_no_tracer():
    problem = problems.least_squares(X, Y)
    inside = jax.jit(lambda: problem.lipschitz)()
    np.testing.assert_allclose([inside, problem.lipschitz], np.linalg.norm(X, 2) ** 2 / 8)


def test_stack_batches_only_what_differs():
    members = [problems.least_squares(X.copy(), Y, l2=l2, intercept=True) for l2 in (0.1, 1, 10)]
    batch = problems.stack(members)
    assert batch.instance_axes == (None, None, None, 0)
    assert batch.args[0].shape == X.shape
    values = jax.vmap(batch.fun, (0, *batch.instance_axes))(batch.solution, *batch.args)
    np.testing.assert_allclose(values, [member.optimal_value for member in members])
    np.testing.assert_allclose(batch.optimal_value, values)
    np.testing.assert_array_equal(batch.lipschitz, [member.lipschitz for member in members])


@pytest.mark.parametrize("copies", [1, 2])
def test_equal_members_still_make_a_batch(copies):
    batch = problems.stack([problems.logistic_regression(X, BITS)] * copies)
    values = jax.vmap(batch.fun, (None, *batch.instance_axes))(batch.x0, *batch.args)
    np.testing.assert_allclose(values, np.full(copies, np.log(2)), strict=True)
    assert batch.solution is None


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (lambda: [], "one or more problems"),
        (lambda: problems.worst_case(3), "one or more problems"),
        (lambda: [problems.worst_case(3), problems.cosh_sum(3)], "problem 1 is cosh_sum"),
        (lambda: [problems.worst_case(3), problems.worst_case(4)], "equal shapes"),
        (lambda: [problems.least_squares(x, Y) for x in (X, np.float32(X))], "float32"),
        (lambda: [problems.Problem(jnp.sum, W)], "no `args`"),
    ],
)
def test_stack_refuses_unlike_members(members, message):
    with pytest.raises((TypeError, ValueError), match=message):
        problems.stack(members())
