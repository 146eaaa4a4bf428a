"""The keys under which pickles hold rules. They name no function, so they outlast a move."""

from graal_jax.prox import _linear as linear
from graal_jax.prox import _operators as operators
from graal_jax.prox import _section as section
from graal_jax.prox import _spectral as spectral
from graal_jax.prox import _sums as sums
from graal_jax.prox._rule import Rule

_FIXED_RULES = {
    "l1": operators.L1,
    "non_negative_l1": operators.NON_NEGATIVE_L1,
    "pinball": operators.PINBALL,
    "elastic_net": operators.ELASTIC_NET,
    "labelled_group_lasso": operators.LABELLED_GROUP_LASSO,
    "box": operators.BOX,
    "l2_ball": operators.L2_BALL,
    "custom": operators.CUSTOM,
    "separable_custom": operators.SEPARABLE_CUSTOM,
    "per_leaf": operators.PER_LEAF,
    "halfspace": linear.HALFSPACE,
    "affine": linear.AFFINE,
    "hyperplane": linear.FEW_EQUATIONS,
    "box_section": section.BOX_SECTION,
    "l1_ball": section.L1_BALL,
    "nuclear_norm": spectral.NUCLEAR_NORM,
    "psd_cone": spectral.PSD_CONE,
    "chain": sums.CHAIN,
    "sum": sums.SUM,
    "of": sums.MAPPED,
}
_RULES_ALONG_AN_AXIS = {
    "group_lasso": operators.group_lasso,
    "simplex": section.simplex,
    "l2_ball": operators.l2_balls,
}


def recipe(rule: Rule) -> tuple[str, int | None]:
    """What `from_recipe` needs to give this rule again."""
    keys = (key for key, known in _FIXED_RULES.items() if known.operator is rule.operator)
    return next((key for key in keys if _FIXED_RULES[key].name == rule.name), rule.name), rule.axis


def from_recipe(key: str, axis: int | None) -> Rule:
    if key in _FIXED_RULES and axis is None:
        return _FIXED_RULES[key]
    return operators.along_axis(_RULES_ALONG_AN_AXIS[key], axis)
