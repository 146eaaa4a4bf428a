"""Convex minimisation in JAX and Optax with no stepsize to tune and no line search."""
