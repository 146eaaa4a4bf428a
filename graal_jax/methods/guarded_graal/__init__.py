"""Fast steps, guarded by runs of a proven method. docs/guarantee.md has the theorem."""

from graal_jax.methods.guarded_graal.factory import (
    GuardedState,
    guarded_graal,
    taken_over,
    until_a_takeover,
)

__all__ = ["GuardedState", "guarded_graal", "taken_over", "until_a_takeover"]
