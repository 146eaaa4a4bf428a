"""Runs a solver: traces the user's functions, compiles once, and lets the host stop it."""
