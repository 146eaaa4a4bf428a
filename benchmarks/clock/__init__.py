"""Wall-clock time against other solvers: `python -m benchmarks.clock`."""
