"""Is "converged" true on problems like users'? `python -m benchmarks.robustness --help`."""
