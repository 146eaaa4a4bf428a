"""Problems in the drivers."""

import json
import pathlib
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse

import graal_jax as gj
from graal_jax import problems

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 5)) * (RNG.uniform(size=(40, 5)) < 0.5)
Y = RNG.normal(size=40)


def test_dense_and_sparse_data_reach_the_closed_form(dtype):
    dense = problems.least_squares(X, Y, l2=0.1, intercept=True)
    sparse = problems.least_squares(scipy.sparse.csr_matrix(X), Y, l2=0.1, intercept=True)
    tolerance = np.finfo(dtype).eps ** 0.5
    options = {"method": gj.gd(0.5), "tol": tolerance}
    for result in (
        gj.minimize(dense, dense.x0, **options),
        gj.minimize(sparse.fun, sparse.x0, args=sparse.args, **options),
    ):
        assert result.converged
        for name, expected in dense.solution.items():
            assert result.params[name].dtype == dtype
            np.testing.assert_allclose(result.params[name], expected, atol=10 * tolerance)


@pytest.mark.long
@pytest.mark.parametrize(("form", "tol"), [(np.asarray, 1e-8), (scipy.sparse.csr_array, None)])
def test_a_sweep_over_a_stack_solves_each_member(form, tol):
    cases = [(X, 0.1), (np.tril(X), 1.0)]
    batch = problems.stack(problems.least_squares(form(x), Y, l2=l2) for x, l2 in cases)
    options = {"initial_stepsizes": [1e-6, 1e-3, 1], "num_evals": 5000, "tol": tol}
    result = gj.sweep(
        batch.fun, batch.x0, args=batch.args, instance_axes=batch.instance_axes, **options
    )
    for answers, (x, l2) in zip(result.params, cases, strict=True):
        expected = np.linalg.solve(x.T @ x / 40 + l2 * np.eye(5), x.T @ Y / 40)
        np.testing.assert_allclose(answers, np.tile(expected, (3, 1)), atol=1e-6)


LARGE_SOLVE = """
import json, pathlib, re
import numpy as np, scipy.sparse, scipy.special
import graal_jax as gj

rng, size, entries, l2 = np.random.default_rng(0), 100_000, 1_000_000, 1e-4
positions = np.divmod(rng.choice(size**2, entries, replace=False), size)
X = scipy.sparse.csr_array((rng.normal(size=entries), positions), shape=(size, size))
signs = np.where(X @ rng.normal(size=size) > 0, 1, -1)

def gradient_norm(w):
    slopes = -signs * scipy.special.expit(-signs * (X @ w))
    return float(np.linalg.norm(X.T @ slopes / size + l2 * w))

problem = gj.problems.logistic_regression(X, signs, l2=l2)
first = gradient_norm(np.zeros(size))
result = gj.minimize(problem.fun, problem.x0, args=problem.args, tol=1e-4 * first)
# Unlike getrusage, this leaves out the memory of the parent process.
lipschitz, status = float(problem.lipschitz), pathlib.Path("/proc/self/status").read_text()
print(json.dumps({
    "entries": X.nnz,
    "converged": bool(result.converged),
    "reduction": gradient_norm(np.asarray(result.params, float)) / first,
    "lipschitz": lipschitz,
    "peak_kb": int(re.search(r"VmHWM:\\s*(\\d+)", status)[1]),
}))
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_million_entries_in_a_huge_matrix_solve_in_under_2_gb():
    root = pathlib.Path(gj.__file__).parents[1]
    process = subprocess.run(
        [sys.executable, "-c", LARGE_SOLVE], capture_output=True, text=True, cwd=root
    )
    assert process.returncode == 0, process.stderr
    report = json.loads(process.stdout)
    assert report["entries"] == 1_000_000
    assert report["converged"]
    assert report["reduction"] < 2e-4
    assert 1e-4 < report["lipschitz"] < 1e-3
    assert report["peak_kb"] * 1024 < 2e9
