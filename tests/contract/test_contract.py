"""The Optax contract, which every method keeps."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from contract.cases import CASES
from support import all_finite, assert_trees_close, optax_loop

import graal_jax as gj

CURVATURE = np.array([1.0, 2.0, 3.0], np.float32)
CENTRE = {"w": np.array([1.0, -2.0, 0.5], np.float32), "b": np.float32(1.5)}


def loss(params):
    w, b = params["w"] - CENTRE["w"], params["b"] - CENTRE["b"]
    return 0.5 * jnp.sum(CURVATURE * w**2) + b**2


def start():
    return {"w": jnp.zeros(3), "b": jnp.zeros(())}


def types(tree):
    return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype, leaf.weak_type), tree)


@pytest.fixture(params=CASES.values(), ids=CASES.keys())
def case(request):
    return request.param


def test_every_exported_method_is_in_the_suite():
    exported = {getattr(gj, name) for name in gj.__all__ if callable(vars(gj).get(name))}
    methods = {f for f in exported if inspect.isfunction(f) and ".methods." in f.__module__}
    assert methods - {gj.eval_params} == {case.factory for case in CASES.values()}


def test_signature_and_keywords(case):
    opt, params = case.build(), start()
    assert isinstance(opt, optax.GradientTransformationExtraArgs)
    state = jax.eval_shape(opt.init, params)

    def call(**keywords):
        return jax.eval_shape(lambda state: opt.update(params, state, **keywords), state)[0]

    assert types(call(params=params, value=1.0, unheard_of="ignored")) == types(params)
    with pytest.raises(ValueError, match=r"opt\.update\(grads, state, params"):
        call(value=1.0)
    if case.needs_value:
        with pytest.raises(ValueError, match=r"params, value=value\)"):
            call(params=params)
    else:
        assert types(call(params=params)) == types(params)
    if not case.takes_prox:
        with pytest.raises(ValueError, match="cannot use a `prox`"):
            call(params=params, value=1.0, prox=gj.prox.l1(0.1))


@pytest.mark.parametrize(
    ("leaves", "value_dtype"),
    [
        (("float32", "float32"), "float64"),
        (("bfloat16", "float16"), "float32"),
        (("float32", "float64"), "bfloat16"),
        (("complex64", "float32"), "float32"),
    ],
)
def test_types_never_change(case, leaves, value_dtype):
    opt = case.build()
    params = {"w": jnp.zeros(3, leaves[0]), "b": jnp.zeros((), leaves[1])}
    value = jnp.zeros((), value_dtype)
    state = jax.eval_shape(opt.init, params)
    updates, after = jax.eval_shape(lambda s: opt.update(params, s, params, value=value), state)
    assert types(after) == types(state)
    assert types(updates) == types(params)
    assert types(jax.eval_shape(gj.eval_params, after, params)) == types(params)
    floating = [leaf for leaf in jax.tree.leaves(state) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    assert {leaf.dtype.name for leaf in floating} <= {"float32", *leaves} - {"bfloat16", "float16"}


@pytest.mark.long
def test_strict_promotion_through_the_drivers(case):
    def solve(x0):
        prox = gj.prox.l1(0.1) if case.takes_prox else None
        return gj.minimize(loss, x0, method=case.build(), prox=prox).params

    x0 = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), start())
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert types(jax.eval_shape(solve, x0)) == types(x0)


@pytest.mark.parametrize("params", [{}, {"w": np.ones(2), "frozen": None}], ids=["empty", "none"])
def test_degenerate_trees(case, params):
    opt = case.build()
    updates, _ = jax.eval_shape(lambda p: opt.update(p, opt.init(p), p, value=1.0), params)
    assert jax.tree.structure(updates) == jax.tree.structure(params)


def test_state_offers_optax_no_stale_gradient(case):
    state = jax.eval_shape(case.build().init, start())
    assert hasattr(state, "_fields")
    assert optax.tree.get(state, "value") is None
    assert optax.tree.get(state, "grad") is None


@pytest.mark.long
def test_jitted_steps_compile_once_donate_converge_and_stay_in_float32(case, float32):
    opt, traces = case.build(), []

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state):
        traces.append(None)
        value, grads = jax.value_and_grad(loss)(params)
        updates, state = opt.update(grads, state, params, value=value)
        return optax.apply_updates(params, updates), state

    def train(params, state, steps):
        for _ in range(steps):
            params, state = step(params, state)
        return params, state

    params = start()
    params, state = train(params, opt.init(params), case.steps)
    assert_trees_close(gj.eval_params(state, params), CENTRE, atol=0.02)
    params, state = train(params, state, 3000)
    assert_trees_close(gj.eval_params(state, params), CENTRE, atol=0.02)
    assert all_finite(params)

    minimiser = jax.tree.map(jnp.array, CENTRE)
    params, state = train(minimiser, opt.init(minimiser), 2000)
    assert_trees_close(gj.eval_params(state, params), CENTRE, atol=1e-5)
    assert len(traces) == 1


@pytest.mark.long
def test_complex_parameters(case):
    centre = np.array([1 + 2j, -1j])
    fun = lambda z: jnp.sum(np.array([0.5, 1.5]) * jnp.abs(z - centre) ** 2)  # noqa: E731
    params, state, _ = optax_loop(case.build(), fun, jnp.zeros(2, complex), case.steps)
    np.testing.assert_allclose(gj.eval_params(state, params), centre, atol=0.02)


def with_traced_hyperparameters(case):
    bound = inspect.signature(case.factory).bind(
        *(() if case.first is None else (case.first,)), **case.options
    )
    bound.apply_defaults()
    static = [name for name, given in bound.arguments.items() if not isinstance(given, float)]
    return optax.inject_hyperparams(case.factory, static_args=static)(**bound.arguments)


@pytest.mark.long
def test_inside_chains_masks_and_wrappers(case):
    """All at once, since each arrangement is one more program. Only "w" is trained."""

    @jax.jit
    def answer(clipping, decay, steps):
        links = optax.clip_by_global_norm(clipping), optax.add_decayed_weights(decay)
        chain = optax.apply_if_finite(optax.chain(*links, with_traced_hyperparameters(case)), 3)
        labels, mask = {"w": "ours", "b": "off"}, {"w": True, "b": False}
        opt = optax.partition(
            {"ours": optax.masked(chain, mask), "off": optax.set_to_zero()}, labels
        )

        def step(_, carry):
            value, grads = jax.value_and_grad(loss)(carry[0])
            updates, state = opt.update(grads, carry[1], carry[0], value=value)
            return optax.apply_updates(carry[0], updates), state

        params, state = jax.lax.fori_loop(0, steps, step, (start(), opt.init(start())))
        return gj.eval_params(state, params)

    for clipping, decay, steps in (1e6, 0.0, 1), (1e6, 0.5, 1), (3.0, 0.0, 2):
        expected = {"w": CENTRE["w"] * CURVATURE / (CURVATURE + decay), "b": 0.0}
        assert_trees_close(answer(clipping, decay, steps * case.steps), expected, atol=0.02)


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.takes_prox])
def test_prox_gives_the_soft_thresholded_minimiser(name):
    case = CASES[name]
    options = {"method": case.build(), "prox": gj.prox.l1(1.6), "tol": 0.0}
    result = gj.run(loss, start(), num_evals=case.steps, **options)
    w = np.sign(CENTRE["w"]) * np.maximum(np.abs(CENTRE["w"]) - 1.6 / CURVATURE, 0)
    assert_trees_close(result.params, {"w": w, "b": 0.7}, atol=0.02)
    assert result.params["w"][0] == 0
