"""2,000 random convex problems, half in each dtype: `python -m benchmarks.robustness`."""

import numpy as np

import graal_jax as gj
from benchmarks import families, report

CASES = 2000
METHODS = {
    "accelerated_graal": gj.accelerated_graal(),
    "fast_graal": gj.fast_graal(),
    "memory=20": gj.fast_graal(memory=20),
    "memory=30": gj.fast_graal(memory=30),
}


def main():
    rows = []
    for first, dtype in enumerate((np.float32, np.float64)):
        seeds = range(20_000 + first, 20_000 + CASES, 2)
        reference = None
        for name, method in METHODS.items():
            outcomes = np.array([families.attempt(method, seed, dtype) for seed in seeds])
            finite, converged, solved = outcomes[:, :3].T.astype(bool)
            reference = solved if reference is None else reference
            tallies = solved, converged, ~finite, converged & ~solved, reference & ~solved
            median = f"{np.median(outcomes[:, 3]):.0f}"
            rows.append([f"{name}, {dtype.__name__}", *map(np.sum, tallies), median])
    header = ["method", "solved", "converged", "NaN", "false success"]
    header += ["solved only by accelerated_graal", "median evaluations"]
    report.publish("robustness", report.table(header, rows))


if __name__ == "__main__":
    main()
