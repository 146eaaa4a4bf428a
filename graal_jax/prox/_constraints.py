"""The functions that make a constraint, and check its settings."""

from typing import Any

from jax.typing import ArrayLike

from graal_jax.base import checks
from graal_jax.prox import _equations as equations
from graal_jax.prox import _linear as linear
from graal_jax.prox import _operators as operators
from graal_jax.prox import _section as section
from graal_jax.prox import _spectral as spectral
from graal_jax.prox._labels import keeps_labels
from graal_jax.prox._prox import Prox
from graal_jax.prox._settings import as_bounds, as_coefficients, as_setting, is_spelt_out


@keeps_labels
def box(lower: Any = None, upper: Any = None) -> Prox:
    """The constraint lower <= x <= upper.

    Args:
      lower: a number, an array or a tree, as for `l1`. None or -inf leaves that side open, for
        all parameters, for a leaf or for one entry.
      upper: likewise. For SciPy's list of (lower, upper) pairs, write `box(*zip(*pairs))`.
    """
    return Prox(operators.BOX, as_bounds(lower, upper))


def non_negative() -> Prox:
    """The constraint x >= 0."""
    return box(0.0)


def simplex(total: ArrayLike = 1.0, *, axis: int | None = None) -> Prox:
    """The constraint x >= 0 and sum(x) = total; with `axis`, for each slice along that axis."""
    checks.require_positive("total", total)
    return Prox(operators.along_axis(section.simplex, axis), (as_setting("total", total),))


def l2_ball(radius: ArrayLike = 1.0, *, axis: int | None = None) -> Prox:
    """The constraint |x| <= radius in the Euclidean norm; with `axis`, for each slice along it."""
    checks.require_positive("radius", radius, or_zero=True)
    rule = operators.L2_BALL if axis is None else operators.along_axis(operators.l2_balls, axis)
    return Prox(rule, (as_setting("radius", radius),))


def l1_ball(radius: ArrayLike = 1.0) -> Prox:
    """The constraint sum(|x|) <= radius."""
    checks.require_positive("radius", radius, or_zero=True)
    return Prox(section.L1_BALL, (as_setting("radius", radius),))


@keeps_labels
def halfspace(normal: Any, offset: ArrayLike) -> Prox:
    """The constraint <normal, x> <= offset.

    Args:
      normal: shaped like the parameters. A number stands for all entries of a leaf or of the tree.
      offset: a number.
    """
    checks.require_finite("offset", offset)
    normal, offset = as_coefficients("normal", normal), as_setting("offset", offset)
    linear.require_a_halfspace(normal, offset)
    return Prox(linear.HALFSPACE, (normal, offset))


@keeps_labels
def affine(matrix: Any, rhs: Any) -> Prox:
    """The constraint matrix @ x = rhs. Rows may have any scale, and may repeat what others say.

    The matrix is factorised here, as a dense one, and the prox holds equivalent equations. So
    batch or differentiate a function that calls `affine`. With up to 64 equations on a vector, the
    units of the variables do not matter.

    Args:
      matrix: a row for each equation and a column for each parameter. The entries of a tree are
        in the order of `jax.flatten_util.ravel_pytree`.
      rhs: a number, or one for each equation; or a matrix, if x is one and the product is meant
        as it is written.
    """
    rows, levels = equations.independent(matrix, rhs)
    if levels.ndim == 1 and len(levels) <= linear.MOST_EQUATIONS:
        return Prox(linear.FEW_EQUATIONS, (rows, levels))
    return Prox(linear.AFFINE, equations.orthonormal(rows, levels))


@keeps_labels
def box_section(lower: Any, upper: Any, weights: Any, total: ArrayLike) -> Prox:
    """The constraint lower <= x <= upper and <weights, x> = total, as in the dual of an SVM.

    Args:
      lower: as for `box`.
      upper: likewise.
      weights: of any sign, or 0, given like the normal of `halfspace`.
      total: a number.
    """
    checks.require_finite("total", total)
    weights = as_coefficients("weights", weights)
    settings = *as_bounds(lower, upper), weights, as_setting("total", total)
    if is_spelt_out(weights):  # then they tell the shape of the parameters
        section.require_a_section(weights, *settings)
    return Prox(section.BOX_SECTION, settings)


def psd_cone() -> Prox:
    """The constraint that each leaf is a symmetric, or Hermitian, positive semidefinite matrix.

    A leaf may be a stack of matrices along its leading axes. The start need not be symmetric.
    """
    return Prox(spectral.PSD_CONE, ())
