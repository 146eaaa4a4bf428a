"""The experiments of docs/experiments.md. `python -m benchmarks.experiments` regenerates it."""
