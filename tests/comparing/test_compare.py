"""`gj.compare`, its picture and its command-line option."""

import re

import jax
import jax.numpy as jnp
import matplotlib.image
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure

import graal_jax as gj
from graal_jax.cli.main import main

CURVATURES = np.array([1.0, 0.3, 0.05])
START = np.ones(3)


def bowl(x):
    return jnp.sum(CURVATURES * x**2) / 2


@pytest.fixture(scope="module")
def compared():
    methods = {"gd": gj.gd(1.0), "sgd": optax.sgd(3.0), "agd": gj.agd(1.0)}
    return gj.compare(bowl, START, methods=methods, num_evals=100, optimal_value=0, target=1e-4)


@pytest.mark.long
def test_values_and_counts_are_those_of_the_closed_form(compared):
    expected = (1 - CURVATURES) ** (2 * np.arange(101)[:, None]) @ CURVATURES / 2
    np.testing.assert_allclose(compared.values["gd"], expected, rtol=1e-12)
    count = np.argmax(expected <= 1e-4 * expected[0])
    assert compared.evaluations["gd"] == count
    assert compared.evaluations["sgd"] is None
    assert re.search(rf"\n +gd +{count} +1e-06\n +sgd +> 100 ", str(compared))


@pytest.mark.long
def test_a_method_is_measured_at_its_answer(compared):
    result = compared.results["agd"]
    np.testing.assert_allclose(compared.values["agd"][-1], bowl(result.state.average))
    assert not np.isclose(compared.values["agd"][-1], bowl(result.next_params), atol=0)


def test_the_picture_shows_the_gaps_and_is_not_stretched_by_divergence(compared):
    ax = gj.plot.comparison(compared, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [range(1, 101), compared.gaps["gd"][1:]])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["gd", "sgd", "agd"]
    assert ax.get_ylim()[1] < 1e4
    with pytest.raises(TypeError, match=r"gj\.compare"):
        gj.plot.comparison(compared.results)


@pytest.mark.long
def test_the_trials_inside_lbfgs_are_counted():
    calls = []

    def steep(x):
        return jnp.sum(jnp.cosh(3 * CURVATURES * x))

    def counted(x):
        jax.debug.callback(lambda: calls.append(None))
        return steep(x)

    opt, x0 = optax.lbfgs(), 0.1 * START
    values = gj.compare(steep, x0, methods={"lbfgs": opt}, num_evals=60).values["lbfgs"]

    @jax.jit
    def step(x, state):
        value, grad = optax.value_and_grad_from_state(counted)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=counted)
        return x + updates, state

    x, state = x0, jax.tree.map(np.asarray, opt.init(x0))
    for _ in range(6):
        x, state = step(x, state)
        jax.effects_barrier()
        np.testing.assert_allclose(values[len(calls)], steep(x), rtol=1e-9)
        assert values[len(calls) - 1] > values[len(calls)]
    assert len(calls) > 7


@pytest.mark.long
def test_the_default_methods_with_a_prox_agree_on_the_minimum(float32):
    fun = lambda x: jnp.sum((x - 1) ** 2)  # noqa: E731
    compared = gj.compare(fun, np.zeros(2), prox=gj.prox.l1(1.0), num_evals=300)
    assert len(compared.values) == 6
    np.testing.assert_allclose([values[-1] for values in compared.values.values()], 1.5, rtol=1e-5)
    assert "least value seen" in str(compared)


def test_a_wrong_optimum_warns():
    with pytest.warns(UserWarning, match="not the minimum"):
        gj.compare(bowl, START, methods={"gd": gj.gd(1.0)}, num_evals=100, optimal_value=0.1)


def _peeking(updates, state, params, *, value_fn, **_):
    return updates * value_fn(params), state


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": [gj.gd(1.0)]}, "must map labels"),
        ({"methods": {}}, "must map labels"),
        ({"methods": {"adgd": gj.adgd}}, "Call the factory"),
        (
            {"methods": {"x": optax.GradientTransformationExtraArgs(lambda _: (), _peeking)}},
            "(?s)be counted.*with the method 'x'",
        ),
        ({"prox": gj.prox.l1(1.0)}, "cannot use a `prox`. Take 'gd' out"),
        ({"optimal_value": np.nan}, "one finite number"),
        ({"target": 0}, "`target` must be positive"),
        ({"x0": np.full(3, 1e200)}, "Start in its domain"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    given = {"x0": START, "methods": {"gd": gj.gd(1.0)}, "num_evals": 100} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        gj.compare(bowl, **given)


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda x: gj.compare(bowl, x, num_evals=5))(START)


@pytest.mark.long
def test_the_command_line_prints_the_same_table_and_saves_a_picture(tmp_path, capsys):
    picture = tmp_path / "compared.png"
    options = "--problem exponential --compare adgd proximal_graal --evals 400 --plot"
    assert main([*options.split(), str(picture)]) == 0
    p = gj.problems.exponential_valley()
    methods = {"adgd": gj.adgd(), "proximal_graal": gj.proximal_graal()}
    expected = gj.compare(
        p.fun, p.x0, args=p.args, methods=methods, num_evals=400, optimal_value=2 * np.e**0.5
    )
    assert str(expected) in capsys.readouterr().out
    assert matplotlib.image.imread(picture).std(axis=-1).mean() > 0.001


@pytest.mark.parametrize(
    ("options", "message"),
    [("--compare sgd", "is not one of"), ("--compare --method adgd", "are for a sweep")],
)
def test_bad_options_name_their_cause(options, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(options.split())
    assert message in capsys.readouterr().err
