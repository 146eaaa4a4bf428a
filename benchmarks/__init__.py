"""Benchmarks. Each module with a `main` rewrites its own tables in docs/."""
