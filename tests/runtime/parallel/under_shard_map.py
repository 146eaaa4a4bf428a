"""Run by test_parallel.py in a process with four simulated devices."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.sharding import PartitionSpec as P

import graal_jax as gj

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_disable_most_optimizations", True)
MESH = jax.make_mesh((2, 2), ("used", "spare"))
NUMBERS = np.float32([0.1, 0.2, 0.3, 0.4])
SPREAD = jax.device_put(NUMBERS, jax.NamedSharding(MESH, P("used")))
X0 = np.zeros(2, np.float32)


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2) / 2


def mapped(function, out_specs=P("used")):  # noqa: B008
    return jax.jit(jax.shard_map(function, mesh=MESH, in_specs=P("used"), out_specs=out_specs))


def check_members_and_their_derivatives():
    def total(centre):
        result = gj.minimize(bowl, X0, args=centre, prox=gj.prox.l1(0.15))
        return result.params.sum(), result.converged

    (totals, converged), slopes = mapped(jax.vmap(jax.value_and_grad(total, has_aux=True)))(SPREAD)
    assert np.all(np.asarray(converged))
    np.testing.assert_allclose(totals, 2 * np.maximum(NUMBERS - 0.15, 0), atol=1e-5)
    np.testing.assert_allclose(slopes, [0, 2, 2, 2], atol=1e-4)


def check_rows_of_one_problem():
    def fun(x, rows):
        return jax.lax.psum(bowl(x[:, None], rows), "used"), rows

    def solve(rows):
        result = gj.minimize(fun, X0, args=rows, has_aux=True, method=gj.fast_graal(), tol=1e-6)
        return result.params, result.aux

    params, aux = mapped(solve, (P(), P("used")))(SPREAD)
    np.testing.assert_allclose(params, 0.25, atol=1e-5)
    np.testing.assert_array_equal(aux, NUMBERS)

    def other_calls(rows):
        options = {"args": rows, "has_aux": True}
        results = [
            gj.minimize(fun, X0, **options),
            gj.minimize(fun, X0, prox=gj.prox.box(None, 0.1).of(jnp.sum), **options),
            gj.run(fun, X0, num_evals=2, **options),
            gj.path(fun, X0, [1.0, 2.0], prox=gj.prox.l1, **options)[0],
        ]
        return [result.params for result in results], [result.aux for result in results]

    params, aux = jax.eval_shape(mapped(other_calls, (P(), P("used"))), SPREAD)
    assert [(x.shape, a.shape) for x, a in zip(params, aux, strict=True)] == [((2,), (4,))] * 4


def check_a_stepsize_that_only_the_method_holds():
    def second_point(stepsize):
        options = {"method": optax.sgd(stepsize), "num_evals": 1, "tol": 0.0}
        return gj.run(bowl, 0.0, args=1.0, **options).next_params

    np.testing.assert_allclose(mapped(jax.vmap(second_point))(SPREAD), NUMBERS)


def check_types_of_other_calls():
    def resumed(centre):
        options = {"args": centre, "prox": gj.prox.simplex()}
        return gj.minimize(bowl, gj.run(bowl, X0, num_evals=2, **options), **options)

    def swept(stepsizes):
        return gj.sweep(bowl, X0, args=1.0, initial_stepsizes=stepsizes, num_evals=2)

    def followed(strengths):
        return gj.path(bowl, X0, strengths, args=1.0, prox=gj.prox.l1)

    def followed_on_own_data(centres):
        return gj.path(lambda x, l2: bowl(x, centres) + l2 * x @ x, X0, [1.0, 2.0])

    for function in (jax.vmap(resumed), swept, followed, followed_on_own_data):
        assert jax.eval_shape(mapped(function), SPREAD).params.shape == (4, 2)


def check_a_loop_of_the_users(method):
    def loop(params):
        def step(carry, _):
            params, state = carry
            updates, state = method.update(params, state, params, value=bowl(params, 0))
            return (params + updates, state), None

        return jax.lax.scan(step, (params, method.init(params)), length=2)[0][0]

    assert jax.eval_shape(mapped(jax.vmap(loop)), SPREAD).shape == (4,)


def check_sparse_problems():
    features = np.array([[1.0, 0], [0, 2], [3, 1]])

    def gradient(matrix, scale):
        problem = gj.problems.softmax_regression(matrix, [0, 1, 2])
        return jax.grad(problem)(problem.x0 + scale * np.eye(2, 3))

    sparse = mapped(jax.vmap(lambda scale: gradient(scipy.sparse.csr_array(features), scale)))
    dense = jax.jit(jax.vmap(lambda scale: gradient(features, scale)))
    np.testing.assert_allclose(sparse(SPREAD), dense(NUMBERS), atol=1e-6)


def check_a_map_that_alone_holds_the_data():
    def median(numbers):
        prox = gj.prox.pinball(0.5).of(lambda x: jnp.append(numbers, numbers[0]) - x)
        return gj.minimize(lambda x: 0.0, X0[:1], prox=prox).params

    np.testing.assert_allclose(mapped(median)(SPREAD), NUMBERS[::2], rtol=1e-4)


def check_sharded_parameters_are_refused():
    with pytest.raises(ValueError, match="outside `shard_map`"):
        mapped(lambda x0: gj.minimize(lambda x: jax.lax.psum(bowl(x, 1), "used"), x0))(SPREAD)


check_members_and_their_derivatives()
check_rows_of_one_problem()
check_a_stepsize_that_only_the_method_holds()
check_types_of_other_calls()
for method in (gj.fast_graal(memory=2), gj.li_nag(gj.Smoothness(1.0, 1.0, power=1.5), radius=1.0)):
    check_a_loop_of_the_users(method)
check_sparse_problems()
check_a_map_that_alone_holds_the_data()
check_sharded_parameters_are_refused()
