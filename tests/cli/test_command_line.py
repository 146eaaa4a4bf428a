"""`python -m graal_jax`."""

import pathlib
import re
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest
from sklearn import datasets, linear_model, metrics, preprocessing

import graal_jax as gj
from graal_jax.cli import catalogue
from graal_jax.cli.main import main

BASE_INSTALL = """
import runpy, sys
sys.modules.update(dict.fromkeys(["matplotlib", "sklearn", "pandas", "tqdm"]))
runpy.run_module("graal_jax", run_name="__main__")
"""


def counts(printed):
    """The table, as initial stepsize -> evaluations, or None for a run that fell short."""
    rows = re.findall(r"^ +(1e[-+]\d+) +(> )?(\d+) ", printed, re.MULTILINE)
    return {float(stepsize): None if short else int(count) for stepsize, short, count in rows}


@pytest.mark.long
def test_the_bare_command_sweeps_ten_decades_on_a_base_install():
    root = pathlib.Path(gj.__file__).parents[1]
    process = subprocess.run(
        [sys.executable, "-W", "error", "-c", BASE_INSTALL],
        capture_output=True,
        text=True,
        cwd=root,
    )
    assert process.returncode == 0, process.stderr
    table = counts(process.stdout)
    np.testing.assert_allclose(list(table), np.logspace(-10, 0, 11))
    assert max(table.values()) < 2 * min(table.values())
    assert "11 of 11 runs" in process.stdout


@pytest.mark.long
def test_the_demo_finds_scikit_learns_optimum_and_saves_a_picture(tmp_path, capsys):
    picture = tmp_path / "demo.png"
    assert main(["--problem", "breast_cancer", "--plot", str(picture)]) == 0
    printed = capsys.readouterr().out
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    features = preprocessing.scale(features)
    model = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12)
    model.fit(features, labels, sample_weight=np.full(569, 1e4 / 569))  # This makes l2 1e-4.
    loss = metrics.log_loss(labels, model.predict_proba(features))
    optimum = float(re.search(r"f\* = ([\d.]+)", printed)[1])
    np.testing.assert_allclose(optimum, loss + 5e-5 * np.sum(model.coef_**2), rtol=1e-9)
    assert "11 of 11 runs" in printed
    red, green, blue, _ = np.moveaxis(matplotlib.image.imread(picture), -1, 0)
    for panel in np.array_split((red != green) | (green != blue), 2, axis=1):
        assert panel.mean() > 0.01


@pytest.mark.long
def test_the_counts_are_those_of_gradient_descent_in_closed_form(capsys):
    options = "--problem quadratic --method sgd --decades 1 -3 --target 0.01 --evals 400"
    assert main(options.split()) == 0
    curvatures, steps = np.logspace(-4, 0, 200), np.arange(400)[:, None]
    expected = {1e-3: None, 1e-2: None, 10.0: None}
    for stepsize in (0.1, 1.0):
        values = (1 - stepsize * curvatures) ** (2 * steps) @ curvatures
        reached = np.flatnonzero(values <= 0.01 * values[0])
        expected[stepsize] = reached[0] + 1 if reached.size else None
    assert expected[1.0] is not None
    assert counts(capsys.readouterr().out) == expected


@pytest.mark.parametrize("name", catalogue.PROBLEMS)
def test_every_problem_is_as_described(name):
    entry = catalogue.PROBLEMS[name]
    problem = entry.build()
    assert np.isfinite(problem(problem.x0))
    if shape := re.search(r"(\d+) x (\d+)", entry.description):
        assert problem.args[0].shape == tuple(map(int, shape.groups()))


def test_new_methods_are_offered_if_they_need_no_argument(monkeypatch):
    factories = {
        "simple": lambda initial_stepsize=None, option=1: None,
        "unready": lambda initial_stepsize: None,
        "demanding": lambda initial_stepsize=None, *, radius: None,
        "tuned": lambda lipschitz: None,
    }
    for name, factory in factories.items():
        monkeypatch.setattr(gj, name, factory, raising=False)
    monkeypatch.setattr(gj, "__all__", [*gj.__all__, *factories])
    offered = set(catalogue.methods())
    assert {"accelerated_graal", "fast_graal", "simple"} <= offered
    assert not {"unready", "demanding", "tuned", "minimize"} & offered


def test_help_lists_the_problems_and_methods(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    printed = capsys.readouterr().out
    assert all(name in printed for name in (*catalogue.PROBLEMS, *catalogue.methods()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--problem cancer", "breast_cancer"),
        ("--method newton", "accelerated_graal"),
        ("--evals 0", "positive whole number"),
        ("--target 0", "at least 1e-14"),
        ("--target nan", "below 1"),
        ("--decades 1e-8 1", "write -8"),
        ("--plot demo.txt", ".png"),
        ("--plot no/such/folder/demo.png", "does not exist"),
    ],
)
def test_bad_options_name_their_cause(options, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(options.split())
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "module", "extra"),
    [("--problem wine", "sklearn.datasets", "demo"), ("--plot demo.png", "matplotlib", "plot")],
)
def test_a_missing_extra_prints_its_command_before_any_work(
    options, module, extra, monkeypatch, capsys
):
    monkeypatch.setitem(sys.modules, module, None)
    assert main(options.split()) == 1
    printed = capsys.readouterr()
    assert f".[{extra}]" in printed.err
    assert not printed.out
