"""A pickled problem names modules, which release f2e86b7 called by other names."""

import subprocess
import sys

# The names that a problem from each factory, or a batch, leads pickle to look up.
OLD_NAMES = {
    "_analytic": "_cosh_sum",
    "_batch": "Batch",
    "_classification": "_logistic",
    "_linear_model": "lipschitz",
    "_log_sum_exp": "_lipschitz",
    "_problem": "Problem",
    "_quadratic": "_quadratic",
    "_regression": "_least_squares",
}


def test_the_old_modules_are_found_by_a_process_that_has_imported_nothing():
    script = f"""
import pickle
for module, name in {OLD_NAMES}.items():
    found = pickle.loads(f"cgraal_jax.problems.{{module}}\\n{{name}}\\n.".encode())
    assert found.__name__ == name
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
