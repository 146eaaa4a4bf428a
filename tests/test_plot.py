"""The pictures hold the numbers of the traces, with labels."""

import dataclasses
import sys

import jax
import matplotlib.colors
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest

import graal_jax as gj
from graal_jax import plot

STEPSIZES = [1e-3, 0.25, 1.5]
STEPS = np.arange(20)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def batch():
    """Gradient descent on x^2 + shift from 1, whose iterates are (1 - 2 stepsize)^k."""
    options = {"initial_stepsizes": STEPSIZES, "num_evals": 20, "method": optax.sgd}
    shifts = np.array([0.0, 3.0])
    return gj.sweep(lambda x, shift: x**2 + shift, 1.0, args=(shifts,), instance_axes=0, **options)


def member(result, *index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], result)


def heights(ax):
    return np.array([line.get_ydata() for line in ax.lines])


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.long
def test_one_run_is_drawn_against_evaluations(batch):
    ax = plot.convergence(member(batch, 1, 1), optimal_value=3.0)
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [STEPS + 1, 0.25**STEPS])
    assert (ax.get_xlabel(), ax.get_yscale()) == ("evaluations", "log")
    assert "gap" in ax.get_ylabel()
    assert ax.get_legend() is None


@pytest.mark.long
def test_without_an_optimal_value_it_draws_the_gradient_norm(batch):
    diverging = member(batch, 0, 2)
    every = plot.convergence(diverging, best_so_far=False)
    np.testing.assert_allclose(heights(every), [2 * 2.0**STEPS])
    np.testing.assert_allclose(heights(plot.convergence(diverging)), np.full((1, 20), 2))
    assert every.get_ylabel() == "gradient norm"


def test_a_sweep_names_its_stepsizes_and_uses_the_given_axes(batch):
    _, given = plt.subplots()
    ax = plot.stepsizes(member(batch, 0), ax=given)
    assert ax is given
    np.testing.assert_allclose(heights(ax), np.outer(STEPSIZES, np.ones(20)))
    assert legend(ax) == ["1e-03", "2.5e-01", "1.5e+00"]
    assert len({matplotlib.colors.to_hex(line.get_color()) for line in ax.lines}) == 3


def test_each_instance_has_its_own_optimal_value(batch):
    ax = plot.convergence(batch, optimal_value=[0.0, 3.0], best_so_far=False)
    expected = (1 - 2 * np.repeat(STEPSIZES, 2)[:, None]) ** (2 * STEPS)
    np.testing.assert_allclose(heights(ax), expected)


def test_instances_have_their_own_hues_which_darken_with_the_stepsize(batch):
    ax = plot.stepsizes(batch)
    assert legend(ax) == ["instance 0", "instance 1", "from 1e-03", "from 2.5e-01", "from 1.5e+00"]
    colors = np.reshape(
        [matplotlib.colors.to_rgb(line.get_color()) for line in ax.lines], (3, 2, 3)
    )
    hues = matplotlib.colors.rgb_to_hsv(colors)[..., 0]
    assert np.ptp(hues, axis=0).max() < 0.01
    assert 0.2 < abs(hues[0, 0] - hues[0, 1]) < 0.8
    assert (np.diff(colors.sum(axis=-1), axis=0) < 0).all()
    assert legend(plot.stepsizes(batch[:, 1])) == ["instance 0", "instance 1"]


def test_under_labels_the_instances_have_markers(batch):
    ax = plot.convergence({"adam": batch, "sgd": batch[:, 0]})
    assert legend(ax) == ["adam", "sgd", "instance 0", "instance 1"]
    assert len({(line.get_color(), line.get_marker()) for line in ax.lines}) == 4


def test_given_stepsizes_replace_those_of_the_result(batch):
    assert legend(plot.stepsizes(batch[0], initial_stepsizes=[1, 2, 3]))[-1] == "3e+00"


def test_a_long_sweep_has_a_short_legend_that_keeps_both_ends(batch):
    ax = plot.stepsizes(member(batch, 0, np.zeros(100, int)))
    assert (len(ax.lines), len(legend(ax))) == (100, 14)
    assert (legend(ax)[0], legend(ax)[-1]) == ("instance 0", "instance 99")


def test_labels_keep_their_colours_and_stay_apart(batch):
    run = member(batch, 0, 0)
    labels = ["adam", "fast_graal", "adam (tuned)", "mine", "yours"]
    ax = plot.convergence(dict.fromkeys(labels, run))
    assert legend(ax) == labels
    assert [line.get_color() for line in ax.lines[:3]] == [plot.color(name) for name in labels[:3]]
    assert plot.color("adam") == plot.color("adam (tuned)")
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 5


def test_every_method_has_a_colour_of_its_own():
    names = """accelerated_graal fast_graal gd agd backtracking_agd adagrad_norm barzilai_borwein
    polyak graal adgd adgd_accelerated ac_fgm adanag generalized_gd tyurin_warm_agd tyurin_agd
    l0l1_stm agmsdr li_nag sgd adam lbfgs proximal_graal unknown"""
    assert len({matplotlib.colors.to_hex(plot.color(name)) for name in names.split()}) == 24


def test_non_finite_huge_and_zero_gaps_can_be_saved(batch, tmp_path):
    run = member(batch, 1, 0)
    values = np.array([4.0, np.nan, np.inf, 1e308, 3.0])
    broken = dataclasses.replace(run, trace=run.trace._replace(value=values))
    ax = plot.convergence(broken, optimal_value=3.0, best_so_far=False)
    ax.figure.savefig(tmp_path / "broken.png")
    np.testing.assert_array_equal(heights(ax)[0, [0, 1, 2, 4]], [1, np.nan, np.nan, 3 * 2.0**-52])
    best = plot.convergence(broken, optimal_value=3.0)
    np.testing.assert_array_equal(heights(best)[0, :4], 1)


def test_an_optimal_value_that_a_run_beats_draws_a_warning(batch):
    with pytest.warns(UserWarning, match="not the minimum") as caught:
        plot.convergence(member(batch, 0, 1), optimal_value=0.1)
    assert caught[0].filename == __file__


def test_bad_input_names_its_cause(batch):
    with pytest.raises(ValueError, match=r"Use `gj\.run`"):
        plot.convergence(dataclasses.replace(batch, trace=None))
    with pytest.raises(TypeError, match="`Result`"):
        plot.stepsizes([batch])
    with pytest.raises(ValueError, match="empty"):
        plot.stepsizes({})
    with pytest.raises(ValueError, match="one for each instance"):
        plot.convergence(batch, optimal_value=[0, 0, 0])
    with pytest.raises(ValueError, match="has 3 stepsizes"):
        plot.stepsizes(batch, initial_stepsizes=[1.0])


def test_missing_matplotlib_says_how_to_install_it(batch, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install"):
        plot.convergence(batch)
