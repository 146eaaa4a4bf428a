"""Uses every public module where no extra is installed. `.ci/installs` runs it."""

import importlib
import importlib.util
import pickle
import pkgutil
import subprocess
import sys

import numpy as np
import scipy.optimize
import scipy.sparse

import graal_jax as gj

assert "site-packages" in gj.__file__, "this must run on an installed copy"
for package in "matplotlib", "orbax", "pandas", "sklearn", "tqdm":
    assert importlib.util.find_spec(package) is None, f"{package} came with a bare install"
for module in pkgutil.walk_packages(gj.__path__, "graal_jax."):
    importlib.import_module(module.name)

problem = gj.problems.least_squares(scipy.sparse.eye_array(3), [1.0, 2.0, 3.0])
call = {"fun": problem.fun, "x0": problem.x0, "args": problem.args}
result = gj.run(**call, prox=gj.prox.box(0, 2), method=gj.adgd(), num_evals=50, tol=1e-4)
np.testing.assert_allclose(pickle.loads(pickle.dumps(result)).params, [1, 2, 2], atol=1e-3)
assert gj.theory.gap_bound(result, radius=3.0) < 1e-3
compared = gj.compare(**call, methods={"gd": gj.gd(1 / problem.lipschitz)}, num_evals=5)
assert compared.evaluations["gd"] <= 2
solved = scipy.optimize.minimize(lambda x: np.cosh(x[0] - 1), [0.0], method=gj.scipy_method)
np.testing.assert_allclose(solved.x, 1, atol=1e-4)

NEED_AN_EXTRA = {
    "checkpoint": lambda: gj.save("saved", result),
    "plot": lambda: gj.plot.convergence(result),
    "progress": lambda: gj.minimize(**call, progress=True),
}
for extra, use in NEED_AN_EXTRA.items():
    try:
        use()
        message = "no error"
    except ImportError as error:
        message = str(error)
    assert f'pip install ".[{extra}]"' in message, message

COMMANDS = {
    "--help": "--problem",
    "--problem quadratic --decades -2 -1": "2 of 2 runs reached the target",
    "--plot curves.png": 'pip install ".[plot]"',
    "--problem wine": 'pip install ".[demo]"',
}
for options, expected in COMMANDS.items():
    command = [sys.executable, "-m", "graal_jax", *options.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert expected in done.stdout + done.stderr, done
    assert done.returncode == ("pip install" in expected), done
