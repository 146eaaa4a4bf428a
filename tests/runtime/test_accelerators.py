"""What differs off the CPU. JAX is told that it has a GPU, and the programs are read or run."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import long

import graal_jax as gj
from graal_jax.base import devices

RNG = np.random.default_rng(0)
X, TARGETS = RNG.normal(size=(40, 6)), RNG.normal(size=(40, 3))
START = np.zeros((6, 3))


@pytest.fixture
def accelerator(monkeypatch, float32):
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()


def squares(W, X, precision=None):
    return jnp.sum((jnp.matmul(X, W, precision=precision) - TARGETS) ** 2)


def lowered(call):
    return jax.jit(call).trace(X).lower(lowering_platforms=("cuda",)).as_text()


def precisions_of_products_with_the_data(call):
    products = [row for row in lowered(call).splitlines() if "dot_general" in row]
    with_the_data = [row for row in products if re.search(r"\(.*tensor<40x6xf32>.*\) ->", row)]
    return {re.search(r"precision = \[(\w+)", row)[1] for row in with_the_data}


def limited(X):
    prox = gj.prox.box(-1, 1).of(lambda W: X @ W)
    return gj.minimize(lambda W: jnp.sum((W - 1) ** 2), START, prox=prox).params


def ready_made(X):
    problem = gj.problems.softmax_regression(X, np.arange(40) % 3, l2=0.1)
    return gj.minimize(problem.fun, problem.x0, args=problem.args).params


CALLS = {
    "minimize": lambda X: gj.minimize(squares, START, args=X).params,
    "sweep": lambda X: (
        gj.sweep(squares, START, args=X, initial_stepsizes=[1, 2], num_evals=3).params
    ),
    "inverse_hessian": lambda X: gj.inverse_hessian(squares, START, args=X),
    "a map": limited,
    "a ready-made problem": ready_made,
    "a derivative": jax.grad(lambda X: gj.minimize(squares, START, args=X).params.sum()),
}


@pytest.mark.parametrize(
    "name", [name if name == "inverse_hessian" else long(name) for name in CALLS]
)
def test_no_product_with_the_data_rounds(name, accelerator):
    assert precisions_of_products_with_the_data(CALLS[name]) == {"HIGHEST"}


def test_a_precision_that_the_user_states_is_kept(accelerator):
    def of_a_product(X):
        return gj.minimize(lambda W: squares(W, X, "high"), START, tol=1e-3).params

    def of_a_block(X):
        with jax.default_matmul_precision("high"):
            return gj.minimize(squares, START, args=X, tol=1e-3).params

    assert precisions_of_products_with_the_data(of_a_product) == {"HIGH"}
    assert precisions_of_products_with_the_data(of_a_block) == {"HIGH"}


@pytest.mark.long
def test_numpy_data_are_uploaded_before_the_first_slice(accelerator, monkeypatch):
    kinds, call = [], jax.stages.Compiled.__call__

    def spy(program, *inputs):
        kinds.extend(type(leaf) for leaf in jax.tree.leaves(inputs) if np.shape(leaf) == X.shape)
        return call(program, *inputs)

    monkeypatch.setattr(jax.stages.Compiled, "__call__", spy)
    assert gj.minimize(squares, START, args=X, tol=1e-3, callback=lambda _: None).converged
    assert len(kinds) > 10
    assert all(issubclass(kind, jax.Array) for kind in kinds)


def test_a_step_on_many_unknowns_waits_for_fewer_predicates_than_on_a_cpu(accelerator):
    def predicates():
        text = lowered(lambda _: gj.minimize(lambda x: jnp.cosh(x).sum(), jnp.ones(10**5), tol=0.1))
        return len(re.findall(r"stablehlo\.(while|case|if)\b", text))

    with jax.default_device("cpu"):
        on_a_cpu = predicates()
    assert predicates() < on_a_cpu


@pytest.mark.long
def test_scipy_method_stays_on_the_cpu(accelerator, monkeypatch):
    platforms, platform = set(), devices.platform
    monkeypatch.setattr(devices, "platform", lambda: platforms.add(platform()) or platform())
    result = optimize.minimize(
        optimize.rosen, np.zeros(7), jac=optimize.rosen_der, method=gj.scipy_method
    )
    assert result.success
    assert platforms == {"cpu"}
