"""The operators that act on the eigenvalues or the singular values of matrices.

Eigenvectors have no derivative where eigenvalues repeat, but these operators do. In the basis of
the vectors, it multiplies each entry by a divided difference of the map of the values (Daleckii and
Krein's formula).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.prox import entries
from graal_jax.prox.interface import Prox, prox_class
from graal_jax.prox.settings import as_weights

_TIE_ROUNDINGS = 100
_ZERO_ROUNDINGS = 16


def _product(*matrices: Array) -> Array:
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), matrices)


def _adjoint(x: Array) -> Array:
    return jnp.conj(x.T)


def _hermitian(x: Array) -> Array:
    return x / 2 + _adjoint(x) / 2


def _times(weights: Array, x: Array) -> Array:
    """With a vector of weights, each column is scaled."""
    return jnp.broadcast_to(weights, x.shape).astype(x.dtype) * x


def _slopes(images: Array, values: Array, kept: Array, among_kept: float) -> Array:
    """The divided differences of a map with one slope on the `kept` values, and 0 elsewhere."""
    across = tree.divide(images[:, None] - images[None, :], values[:, None] - values[None, :])
    return jnp.where(
        kept[:, None] == kept[None, :], among_kept * kept[:, None].astype(values.dtype), across
    )


@jax.custom_jvp
def _unless_tied(values: Array) -> Array:
    """Sorted values, with a NaN derivative if two of them differ by little more than rounding.

    A second derivative of an operator passes through the vectors, and would then be noise.
    """
    return values


@_unless_tied.defjvp
def _unless_tied_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (values,) = primals
    rounding = _TIE_ROUNDINGS * tree.epsilon(values) * tree.peak(values)
    tied = jnp.any(jnp.abs(jnp.diff(values)) <= rounding)
    return _unless_tied(values), jnp.where(tied, jnp.nan, jnp.ones_like(rounding)) * tangents[0]


def _decomposed(decompose: Callable[[Array], Any], x: Array) -> Any:
    """All NaN if `x` is not finite, on which LAPACK may never return."""
    finite = jnp.all(jnp.isfinite(x))
    parts = decompose(jnp.where(finite, x, 0))
    return jax.tree.map(lambda part: jnp.where(finite, part, jnp.nan), parts)


def _eigen(x: Array) -> tuple[Array, Array]:
    values, vectors = _decomposed(functools.partial(jnp.linalg.eigh, symmetrize_input=False), x)
    return _unless_tied(values), vectors


@jax.custom_jvp
def _positive_part(x: Array) -> Array:
    """Of a Hermitian matrix."""
    return _rebuilt(x, *_eigen(x))


def _rebuilt(x: Array, values: Array, vectors: Array) -> Array:
    positive = _product(_times(jnp.where(values <= 0, 0, values), vectors), _adjoint(vectors))
    return jnp.where(jnp.all(values > 0), x, positive)


@_positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    values, vectors = _eigen(x)
    kept = values > 0
    slopes = _slopes(jnp.where(kept, values, 0), values, kept, 1)
    turned = _times(slopes, _product(_adjoint(vectors), dx, vectors))
    dy = jnp.where(jnp.all(kept), dx, _product(vectors, turned, _adjoint(vectors)))
    return _rebuilt(x, values, vectors), dy


class _Singular(NamedTuple):
    """The thin SVD of a matrix with no more columns than rows."""

    left: Array
    values: Array
    right: Array  # its rows are the vectors

    @staticmethod
    def of(x: Array) -> "_Singular":
        left, values, right = _decomposed(functools.partial(jnp.linalg.svd, full_matrices=False), x)
        return _Singular(left, _unless_tied(values), right)

    def with_values(self, images: Array) -> Array:
        return _product(_times(images, self.left), self.right)

    def derivative(self, images: Array, slopes: Array, dx: Array) -> Array:
        """That of `with_values`, for a map of the values with these divided differences."""
        left, values, right = self
        turned = _product(dx, _adjoint(right))
        core = _product(_adjoint(left), turned)
        ratios = tree.divide(images, values)
        means = tree.divide(images[:, None] + images[None, :], values[:, None] + values[None, :])
        even = _hermitian(core)
        inner = _times(slopes, even) + _times(means, core - even)
        if dx.shape[0] == dx.shape[1]:
            return _product(left, inner, right)
        # The part of `turned` outside the span of the left vectors is scaled by the ratios.
        return _product(
            _product(left, inner - _times(ratios, core)) + _times(ratios, turned), right
        )


@jax.custom_jvp
def _shrunk(x: Array, threshold: Array) -> Array:
    return _thresholded(x, _Singular.of(x), threshold)


def _thresholded(x: Array, svd: _Singular, threshold: Array) -> Array:
    images = jnp.where(svd.values <= threshold, 0, svd.values - threshold)
    return jnp.where(threshold == 0, x, svd.with_values(images))


@_shrunk.defjvp
def _shrunk_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, threshold), (dx, d_threshold) = primals, tangents
    svd = _Singular.of(x)
    kept = svd.values > threshold
    images = jnp.where(kept, svd.values - threshold, 0)
    dy = svd.derivative(images, _slopes(images, svd.values, kept, 1), dx)
    drift = _times(d_threshold, svd.with_values(kept))
    return _thresholded(x, svd, threshold), jnp.where(threshold == 0, dx, dy) - drift


@jax.custom_jvp
def _nuclear_norm(x: Array) -> Array:
    return jnp.sum(_decomposed(jnp.linalg.svdvals, x))


@_nuclear_norm.defjvp
def _nuclear_norm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _nuclear_norm(*primals), tree.dot(_sign(*primals), tangents[0])


def _is_nonzero(values: Array) -> Array:
    return values > _ZERO_ROUNDINGS * tree.epsilon(values) * tree.peak(values)


@jax.custom_jvp
def _sign(x: Array) -> Array:
    """The least subgradient of the nuclear norm, which is smooth among the matrices of one rank."""
    svd = _Singular.of(x)
    return svd.with_values(_is_nonzero(svd.values))


@_sign.defjvp
def _sign_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    svd = _Singular.of(*primals)
    kept = _is_nonzero(svd.values)
    images = kept.astype(svd.values.dtype)
    slopes = _slopes(images, svd.values, kept, 0)
    return _sign(*primals), svd.derivative(images, slopes, tangents[0])


def _require_matrices(name: str, params: Tree, *, square: bool = False) -> None:
    for leaf in jax.tree.leaves(params):
        if leaf.ndim < 2 or (square and leaf.shape[-1] != leaf.shape[-2]):
            raise ValueError(
                f"`{name}` needs {'square ' * square}matrices, but a leaf has shape {leaf.shape}. "
                "Reshape it, or leave it out with `gj.prox.per_leaf`."
            )


def _each_matrix(function: Callable[..., Array], x: Array, *numbers: Array) -> Array:
    """`function` over the leading axes of `x` and of `numbers`."""
    for _ in range(x.ndim - 2):
        function = jax.vmap(function)
    return function(x, *numbers)


@prox_class("psd_cone")
class PsdCone(Prox):
    is_constraint = has_unbounded_domain = is_scale_free = is_spectral = True

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        def project(x: Array) -> Array:
            return _hermitian(_positive_part(_hermitian(x)))

        _require_matrices("psd_cone", params, square=True)
        return jax.tree.map(functools.partial(_each_matrix, project), tree.widen(params))

    def _block_means(self, amounts: Tree) -> Tree:
        return entries.along((-2, -1), amounts)


def psd_cone() -> Prox:
    """The constraint that each leaf is a symmetric, or Hermitian, positive semidefinite matrix.

    A leaf may be a stack of matrices along its leading axes. The start need not be symmetric.
    """
    return PsdCone()


def _strengths(own: Array, x: Array) -> Array:
    each = jnp.zeros(x.shape[:-2], own.dtype)
    return jnp.broadcast_to(entries.weight(own, each), each.shape)


@prox_class("nuclear_norm")
class NuclearNorm(Prox):
    strength: Tree

    is_finite = has_unbounded_domain = is_scale_free = is_spectral = True

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        def shrink(x: Array, threshold: Array) -> Array:
            return _shrunk(x, threshold) if x.shape[0] >= x.shape[1] else _shrunk(x.T, threshold).T

        def apply(x: Array, stepsize: Array, own: Array) -> Array:
            stepsize = jnp.broadcast_to(stepsize, x.shape)[..., 0, 0]
            return _each_matrix(shrink, x, stepsize * _strengths(own, x))

        _require_matrices("nuclear_norm", params)
        return entries.leafwise(apply, tree.widen(params), stepsizes, self.strength)

    def _penalty(self, params: Tree) -> ArrayLike:
        def terms(x: Array, own: Array) -> Array:
            return _strengths(own, x) * _each_matrix(
                _nuclear_norm, x if x.shape[-2] >= x.shape[-1] else x.mT
            )

        _require_matrices("nuclear_norm", params)
        return tree.total(entries.leafwise(terms, tree.widen(params), self.strength))

    def _block_means(self, amounts: Tree) -> Tree:
        return entries.along((-2, -1), amounts)


def nuclear_norm(strength: Tree) -> Prox:
    """The penalty strength * (the sum of the singular values), which favours a low rank.

    Each leaf is a matrix, real or complex, or a stack of them along its leading axes.

    Args:
      strength: a non-negative number, or one for each leaf or each matrix of a stack.
    """
    return NuclearNorm(as_weights("strength", strength))
