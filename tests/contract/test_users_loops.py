"""Answers behind wrappers, narrow parameters, and users' own optimisers in our drivers."""

import functools

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import all_finite, assert_trees_close, long, optax_loop

import graal_jax as gj

pytestmark = pytest.mark.usefixtures("float32")

START = {"w": np.arange(6.0, dtype="f").reshape(2, 3), "b": np.float32(7)}
ELSEWHERE = jax.tree.map(lambda leaf: leaf + 100, START)  # stands for a trial point
OURS = gj.accelerated_graal(curvature="secant")


@pytest.mark.parametrize(
    "opt",
    [
        optax.flatten(OURS),
        optax.flatten(gj.proximal_graal()),
        optax.chain(optax.clip(1.0), optax.flatten(gj.fast_graal())),
        optax.MultiSteps(OURS, 2),
        optax.named_chain(("ours", OURS)),
        optax.conditionally_transform(OURS, lambda step: step > 0),
    ],
)
def test_the_answer_is_found_behind_a_wrapper(opt):
    assert_trees_close(gj.eval_params(opt.init(START), ELSEWHERE), START)
    assert gj.eval_params(opt.init(START["w"]), ELSEWHERE["w"]).tolist() == START["w"].tolist()


def test_a_batch_of_states_gives_a_batch_of_answers():
    starts = jax.tree.map(lambda leaf: np.stack([leaf, -leaf]), START)
    flattened, plain = (jax.vmap(opt.init)(starts) for opt in (optax.flatten(OURS), OURS))
    assert_trees_close(gj.eval_params(flattened, jax.tree.map(np.zeros_like, starts)), starts)
    assert_trees_close(gj.eval_params(plain, ELSEWHERE), starts)


def test_a_wrapper_that_changes_the_parameters_is_named():
    pair, z = optax.LookaheadParams.init_synced(START), {"z": np.ones(2, np.complex64)}
    for opt, params, cause in [
        (optax.lookahead(OURS, 2, 0.5), pair, "lookahead"),
        (optax.masked(optax.flatten(OURS), {"w": True, "b": False}), START, "flatten"),
        (optax.contrib.split_real_and_imaginary(OURS), z, "split_real_and_imaginary"),
    ]:
        with pytest.raises(ValueError, match=cause):
            gj.eval_params(opt.init(params), params)
    with pytest.raises(ValueError, match="Pass the parameters that `update` got"):
        gj.eval_params(OURS.init(START), {"params": START})


def test_a_state_that_is_hidden_raises_and_does_not_pass_for_another_optimisers():
    class Trainer:
        def __init__(self):
            self.state = OURS.init(START)

    with pytest.raises(TypeError, match="inside a Trainer"):
        gj.eval_params(Trainer(), ELSEWHERE)
    with pytest.raises(TypeError, match=r"plain dict.*gj\.load"):
        gj.eval_params(flax.serialization.to_state_dict((OURS.init(START),)), ELSEWHERE)
    assert gj.eval_params(optax.adam(0.1).init(START), ELSEWHERE) is ELSEWHERE


def test_a_schedule_free_optimiser_is_found_behind_flatten_and_masks():
    free = optax.contrib.schedule_free_sgd(0.5)
    expected = optax.contrib.schedule_free_eval_params(free.init(START), ELSEWHERE)
    assert_trees_close(
        gj.eval_params(optax.flatten(free).init(START), ELSEWHERE), expected, rtol=1e-6
    )
    masked = optax.masked(free, {"w": True, "b": False}).init(START)
    assert_trees_close(gj.eval_params(masked, ELSEWHERE), expected | {"b": 107}, rtol=1e-6)


def test_compare_scores_a_schedule_free_optimiser_at_its_average():
    def fun(x):
        return jnp.sum(np.logspace(-2, 0, 5) * x**2)

    methods = {"free": optax.chain(optax.clip(9.0), optax.contrib.schedule_free_sgd(0.5))}
    compared = gj.compare(fun, np.ones(5), methods=methods, num_evals=10, optimal_value=0)
    result = compared.results["free"]
    average = optax.contrib.schedule_free_eval_params(result.state[1], result.next_params)
    assert abs(fun(average) / fun(result.next_params) - 1) > 0.02
    np.testing.assert_allclose(compared.values["free"][-1], fun(average), rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    "factory",
    [gj.accelerated_graal, gj.proximal_graal, long(gj.adgd), long(gj.fast_graal), long(gj.ac_fgm)],
)
def test_a_step_that_overflows_float16_is_never_taken(factory):
    def fun(w):
        return jnp.sum((w.astype(jnp.float32) - 100) ** 2)

    @jax.jit
    def train(stepsize):
        x0 = jnp.zeros(2, jnp.float16)
        params, state, points = optax_loop(factory(stepsize), fun, x0, 20_000, lambda x, _: x)
        return gj.eval_params(state, params), points

    for stepsize in 1e3, 1e9:
        answer, points = train(stepsize)
        assert all_finite(points)
        assert fun(answer) < 1


def fista(stepsize):
    """A user's own optimiser. It takes gradients at points outside the constraints."""

    def update(grads, state, params, *, prox, **_):
        previous, count = state
        x = prox(params - stepsize * grads, stepsize)
        return x + count / (count + 3) * (x - previous) - params, (x, count + 1)

    return optax.GradientTransformationExtraArgs(lambda x0: (x0, jnp.zeros(())), update)


TARGET, WEIGHTS = np.array([3.0, -4.0, 0.05]), np.array([1.0, 0.2, 0.5])


def near(x):
    return jnp.sum(WEIGHTS * (x - TARGET) ** 2) / 2


def shrunk(strength):
    return np.sign(TARGET) * np.maximum(np.abs(TARGET) - strength / WEIGHTS, 0)


DRIVERS = {
    "minimize": lambda factory, **options: gj.minimize(method=factory(0.5), **options),
    "run": lambda factory, **options: gj.run(method=factory(0.5), num_evals=300, **options),
    "sweep": lambda factory, **options: gj.sweep(
        method=factory, initial_stepsizes=[0.5], num_evals=300, **options
    )[0],
    "path": lambda factory, prox, **options: gj.path(
        strengths=[0.1], method=factory(0.5), prox=gj.prox.l1, **options
    )[0],
    "compare": lambda factory, **options: gj.compare(
        methods={"mine": factory(0.5)}, num_evals=300, **options
    ).results["mine"],
}


def drive(name, factory):
    return DRIVERS[name](factory, fun=near, x0=np.zeros(3), prox=gj.prox.l1(0.1))


@pytest.mark.parametrize("name", ["compare", *map(long, ["minimize", "run", "sweep", "path"])])
def test_a_users_optimiser_gets_the_prox(name):
    result = drive(name, fista)
    assert result.converged
    np.testing.assert_allclose(result.params, shrunk(0.1), atol=1e-3)
    assert result.params[2] == 0


@pytest.mark.long
def test_the_answer_is_feasible_though_the_optimisers_points_are_not():
    box, least = gj.prox.box(-1.0, 1.0), near(np.clip(TARGET, -1, 1))
    compared = gj.compare(near, np.zeros(3), prox=box, methods={"mine": fista(0.1)}, num_evals=12)
    result = compared.results["mine"]
    points = optax_loop(fista(0.1), near, np.zeros(3, "f"), 12, lambda x, _: x, prox=box)[2]
    assert np.abs(points).max() > 1.001
    assert np.abs(result.params).max() <= 1
    np.testing.assert_allclose(result.value, near(result.params), rtol=1e-6)
    assert min(result.value, compared.values["mine"].min()) >= least * (1 - 1e-6)


@pytest.mark.parametrize("name", DRIVERS)
@pytest.mark.parametrize(
    ("factory", "named"),
    [(optax.adam, "ScaleByAdamState"), (gj.gd, "gd cannot")],
    ids=["adam", "gd"],
)
def test_one_that_ignores_the_prox_is_refused_by_name_with_advice_for_that_driver(
    name, factory, named
):
    advice = "`method=gj.proximal_graal`" if name == "sweep" else r"`gj.proximal_graal\(\)`"
    with pytest.raises(ValueError, match=f"{named}.*{advice}"):
        drive(name, factory)


def test_a_flattened_method_cannot_take_a_prox():
    solve = functools.partial(gj.minimize, jnp.sum, START["w"], prox=gj.prox.l2_ball(axis=0))
    with pytest.raises(ValueError, match="flattened"):
        solve(method=optax.flatten(gj.proximal_graal()))
