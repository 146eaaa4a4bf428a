"""The constants of Accelerated GRAAL that eq. 19 of its paper admits."""

from typing import Any

from graal_jax.base.checks import TYPING_SLACK

GOLDEN_RATIO = (1 + 5**0.5) / 2


def largest_gamma(theta: Any) -> Any:
    """The largest admissible growth rate. It is positive when theta exceeds the golden ratio."""
    t = theta / (1 + theta)
    return (t + t**2 - 1) / (2 + 2 * t**2)


def matching_nu(theta: Any, gamma: Any) -> Any:
    """The nu that solves the first relation of eq. 19."""
    return gamma / (4 * theta * (1 + gamma) ** 2)


def admissible(theta: Any, gamma: Any, nu: Any) -> Any:
    """Whether Theorem 1 holds. Its proof uses the first relation only as an upper bound on nu."""
    gamma_fits = (gamma > 0) & (gamma <= TYPING_SLACK * largest_gamma(theta))
    return gamma_fits & (nu > 0) & (4 * nu * theta * (1 + gamma) ** 2 <= TYPING_SLACK * gamma)
