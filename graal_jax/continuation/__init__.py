"""A path of solves, each warm-started from those before it."""
