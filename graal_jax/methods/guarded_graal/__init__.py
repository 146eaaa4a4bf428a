"""Fast steps, guarded by runs of a proven method. docs/guarantee.md has the theorem.

What its proof needs, and where in `graal_jax.methods` that is met:

- z_n is the point of least value: `quasi_newton.acceptance.accepts` and
  `quasi_newton.steps._move_base`. For convex f, `weigh_values` never finds noise.
- The times of the checks, and a run's length: `guarded_graal.schedule.check`.
- The check: `guarded_graal.schedule.keeps_pace`, with `gap_terms`. Neither it nor a run uses the
  scales that the fast steps learn.
- Lemma 2: `shared.first_stepsize.observe`.
- A run starts from z_n and is not interrupted: `guarded_graal.factory.advance` and
  `shared.stretches.advance`.
- A run is Algorithm 1: `accelerated_graal.iterate`, through `guarded_graal.runs.iterate`.
"""

from graal_jax.methods.guarded_graal.factory import (
    GuardedState,
    guarded_graal,
    taken_over,
    until_a_takeover,
)

__all__ = ["GuardedState", "guarded_graal", "taken_over", "until_a_takeover"]
