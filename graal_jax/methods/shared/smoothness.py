"""The description of generalised smoothness that the methods share."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, control, meshes, tree

# Gradient norms at which a user's function is examined: 16 to an octave, from 1e-12 to 1e12.
_SURVEY = 2 ** np.linspace(-40, 40, 1281)
_OCTAVE = 16
_ROUNDING = 1e-5
_BISECTIONS = 64


class Shape(NamedTuple):
    """What the methods must know about ell beyond its values."""

    doubling: Any  # ell is at most 2 ell(0) up to here
    peak: Any  # psi rises up to here, and is inf if it never falls
    subquadratic: bool  # whether psi rises without bound


@jax.tree_util.register_pytree_node_class
class Smoothness:
    """The bound |Hessian f(x)| <= ell(|gradient f(x)|), with ell(s) = l0 + l1 s^power.

    `Smoothness(L)` is L-smoothness, `Smoothness(L0, L1)` is (L0, L1)-smoothness, and
    `Smoothness(L0, L1, power=rho)` is (rho, L0, L1)-smoothness. For any other ell there is
    `Smoothness.from_function`. Calling the object evaluates ell.

    It is a pytree: `l0` and `l1` may be traced, but not `power`.

    Attributes:
      l0: ell(0), the curvature near a minimiser.
      l1: as given; None for a function.
      power: as given, or 1 if `l1` is 0; None for a function.

    Example:
      >>> import graal_jax as gj
      >>> ell = gj.Smoothness(2.0, 0.5)
      >>> print(ell(4.0), ell.psi(3.0), ell.psi_inverse(0.5625))
      4.0 0.5625 3.0
    """

    l0: Any
    l1: Any
    power: float | None
    _function: Callable[[Array], ArrayLike] | None
    _surveyed: Shape | None

    def __init__(self, l0: ArrayLike, l1: ArrayLike = 0.0, *, power: float = 1.0) -> None:
        checks.require_positive("l0", l0)
        checks.require_positive("l1", l1, or_zero=True)
        if not checks.is_concrete(power):
            raise TypeError("`power` chooses formulas, so it cannot be traced. Pass a number.")
        checks.require_positive("power", power)
        self.l0, self.l1 = plain(l0), plain(l1)
        self.power = 1.0 if checks.is_concrete(l1) and self.l1 == 0 else float(power)
        self._function = self._surveyed = None

    @classmethod
    def from_function(cls, function: Callable[[Array], ArrayLike]) -> "Smoothness":
        """The bound with ell = `function`: positive, non-decreasing, and written in `jax.numpy`.

        It maps one gradient norm to one number, and closes over no traced value. It is examined
        here, on a fine grid from 1e-12 to 1e12, to check it and to see where psi rises.
        """
        if not callable(function):
            raise TypeError(f"`function` must be a function of one number, but it is {function!r}.")
        l0, shape = _survey(function)
        return cls.tree_unflatten((None, function, shape), (l0, None))

    def __call__(self, grad_norm: ArrayLike) -> Array:
        """ell(s), for each entry s of `grad_norm`."""
        s = _as_floating(grad_norm)
        if self._function is not None:
            return jnp.asarray(jnp.vectorize(self._function)(s), s.dtype)
        assert self.power is not None
        return tree.scalar(self.l0, s) + tree.scalar(self.l1, s) * s**self.power

    def psi(self, grad_norm: ArrayLike) -> Array:
        """psi(s) = s^2 / (2 ell(4 s)). For convex f, psi(|gradient f(x)|) <= f(x) - f*."""
        s = _as_floating(grad_norm)
        return s * (s / (2 * self(4 * s)))

    def psi_inverse(self, gap: ArrayLike) -> Array:
        """The s on the first rise of psi with psi(s) = `gap`, or inf if there is none.

        If ell grows more slowly than s^2, this bounds the gradient norm wherever f - f* <= `gap`.
        """
        t = _as_floating(gap)
        if self.power == 1:
            linear = 4 * tree.scalar(self.l1, t) * t
            root = linear + jnp.hypot(linear, tree.sqrt(2 * tree.scalar(self.l0, t) * t))
        else:
            root = jnp.vectorize(self._solve_psi)(t)
        return jnp.where(t >= 0, root, jnp.nan)

    def _solve_psi(self, gap: Array) -> Array:
        ceiling = float(jnp.finfo(gap.dtype).max) ** 0.5
        top = jax.lax.stop_gradient(jnp.minimum(tree.scalar(shape_of(self).peak, gap), ceiling))

        def bisect(excess: Callable[[Array], Array], bottom: Array) -> Array:
            def below(s: Array) -> Array:
                # Where ell overflows psi reads 0, which would pass for too small.
                return (excess(s) < 0) & jnp.isfinite(self(4 * s))

            def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
                return control.select(below(middle), (middle, ends[1]), (ends[0], middle))

            ends = meshes.varying_along(meshes.axes_of((gap, bottom, top, self)), (bottom, top))
            return jax.lax.fori_loop(0, _BISECTIONS, halve, ends)[1]

        target = jnp.where(gap > 0, gap, self.psi(jnp.minimum(top, 1)) / 2)
        root = jax.lax.custom_root(
            lambda s: self.psi(s) - target,
            jnp.minimum(jnp.sqrt(2 * tree.scalar(self.l0, gap) * target), top),
            bisect,
            lambda linear, y: y / linear(jnp.ones_like(y)),
        )
        reached = self.psi(root) >= (1 - _ROUNDING) * target
        return jnp.where(gap > 0, jnp.where(reached, root, jnp.inf), 0)

    def __repr__(self) -> str:
        if self._function is not None:
            return f"Smoothness.from_function({self._function!r})"
        return f"Smoothness({self.l0}, {self.l1}, power={self.power})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self.l0, self.l1), (self.power, self._function, self._surveyed)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> "Smoothness":
        # JAX rebuilds pytrees around placeholders, which the constructor's checks would reject.
        smoothness = object.__new__(cls)
        smoothness.l0, smoothness.l1 = leaves
        smoothness.power, smoothness._function, smoothness._surveyed = static
        return smoothness


def plain(number: Any) -> Any:
    """A concrete array as a float, so that equal constants share a compiled program."""
    return float(number) if number is not None and checks.is_concrete(number) else number


def as_smoothness(smoothness: Any) -> Smoothness:
    """A method's `smoothness` argument, which may also be the number L."""
    if isinstance(smoothness, Smoothness):
        return smoothness
    if smoothness is None or callable(smoothness) or np.ndim(smoothness):
        raise TypeError(
            f"`smoothness` must be the number L, `gj.Smoothness(l0, l1)` or "
            f"`gj.Smoothness.from_function(ell)`, but it is {smoothness!r}."
        )
    checks.require_positive("smoothness", smoothness)
    return Smoothness(smoothness)


def require_affine(user: str, smoothness: Smoothness) -> None:
    if smoothness.power != 1:
        raise ValueError(
            f"{user} is for (L0, L1)-smooth functions, but `smoothness` is {smoothness}. Pass "
            "`gj.Smoothness(l0, l1)`, or use a method for any ell, such as `gj.tyurin_warm_agd`."
        )


def require_subquadratic(user: str, smoothness: Smoothness) -> None:
    if not shape_of(smoothness).subquadratic:
        raise ValueError(
            f"{user} needs an ell that grows more slowly than s^2, but `smoothness` is "
            f"{smoothness}. Use `gj.tyurin_warm_agd`, which takes any."
        )


def shape_of(smoothness: Smoothness) -> Shape:
    if smoothness._surveyed is not None:
        return smoothness._surveyed
    l0, l1, power = smoothness.l0, smoothness.l1, smoothness.power
    assert power is not None
    if isinstance(l1, float) and l1 == 0:
        return Shape(math.inf, math.inf, True)
    doubling = (l0 / l1) ** (1 / power)
    peak = doubling * (2 / (power - 2)) ** (1 / power) / 4 if power > 2 else math.inf
    return Shape(doubling, peak, power < 2)


def _as_floating(number: ArrayLike) -> Array:
    return tree.widen(jnp.asarray(number, jnp.result_type(number, float)))


def _survey(function: Callable[[Array], ArrayLike]) -> tuple[float, Shape]:
    """ell(0) and the shape of a user's ell, once it has been checked."""
    with jax.ensure_compile_time_eval():
        sampled = jax.vmap(function)(jnp.asarray(np.concatenate([[0], _SURVEY])))
    if not checks.is_concrete(sampled):
        raise TypeError("`function` closes over a traced value. Only `l0` and `l1` can be traced.")
    values = np.asarray(sampled, float)
    if values.ndim != 1 or not 0 < values[0] < np.inf:
        raise ValueError(f"`function` must give one positive number, but at 0 it is {values[0]}.")
    rises = values[1:] >= (1 - _ROUNDING) * values[:-1]
    if not rises.all():
        raise ValueError(
            f"`function` must be non-decreasing, but it falls or is NaN at "
            f"{_SURVEY[rises.argmin()]:.3g}."
        )
    l0, ell = float(values[0]), values[1:]
    doubling = _SURVEY[ell <= 2 * l0].max(initial=0)
    psi = (_SURVEY / 4) ** 2 / (2 * ell)  # at a quarter of each surveyed norm
    falls = psi < (1 - _ROUNDING) * np.maximum.accumulate(psi)
    peak = _SURVEY[psi[: falls.argmax()].argmax()] / 4 if falls.any() else math.inf
    unbounded = not falls.any() and psi[-1] > 1.001 * psi[-1 - _OCTAVE]
    return l0, Shape(float(doubling), float(peak), bool(unbounded))
