"""Opens the proxes that were pickled before they had tags.

Such a pickle makes a bare `Prox`, and then hands it the key of a rule and a tuple of settings.
"""

import sys
from types import ModuleType
from typing import Any

from graal_jax.base.formats import RECORDS
from graal_jax.prox.interface import Prox
from graal_jax.prox.maps import MatrixMap
from graal_jax.prox.settings import Row

# For each key, today's names of the settings in the order that they had. Sums are not listed.
_FIELDS = {
    "affine": "rows levels",
    "box": "lower upper",
    "box_section": "lower upper weights total",
    "custom": "operator penalty_fn args",
    "elastic_net": "l1 l2",
    "group_lasso": "strength",
    "halfspace": "normal offset",
    "hyperplane": "rows levels",
    "l1": "strength",
    "l1_ball": "radius",
    "l2_ball": "radius",
    "labelled_group_lasso": "strength labels",
    "non_negative_l1": "strength",
    "nuclear_norm": "strength",
    "of": "inner map",
    "per_leaf": "proxes",
    "pinball": "quantile strength",
    "psd_cone": "",
    "separable_custom": "operator penalty_fn args",
    "simplex": "total",
}
_WITH_AN_AXIS = {"group_lasso", "l2_ball", "simplex"}
_RENAMED = {"hyperplane": "few_equations"}  # any other key is the tag

# Release 0.1.0 pickled a rule with its functions. Their paths must exist, but nothing calls them.
_FUNCTIONS = (
    "_l1_operator _l1_penalty _elastic_net_operator _elastic_net_penalty _labelled_operator "
    "_labelled_penalty _box_operator _ball_operator _custom_operator _custom_penalty "
    "_per_leaf_operator _per_leaf_penalty"
)


def register() -> None:
    modules: dict[str, dict[str, Any]] = {
        "graal_jax._operators": {"Rule": _Rule, **dict.fromkeys(_FUNCTIONS.split())},
        "graal_jax.prox._prox": {"Prox": Prox},
        "graal_jax.prox._settings": {"Row": Row},
        "graal_jax.prox._sums": {"product": _product},
    }
    for module, members in modules.items():
        vars(sys.modules.setdefault(module, ModuleType(module, __doc__))).update(members)
    Prox.__setstate__ = _fill  # type: ignore[attr-defined]


class _Rule:
    """A rule of release 0.1.0, which could pickle a group lasso only if it had labels."""

    def __new__(cls, name: str, *functions: None) -> Any:
        return "labelled_group_lasso" if name == "group_lasso" else name, None


def _product(matrix: Any, params: Any) -> Any:
    """A matrix's map was `Partial(product, matrix)`."""
    return MatrixMap(matrix)(params)


def _fill(prox: Prox, state: dict[str, Any]) -> None:
    key, axis = state["recipe"] if "recipe" in state else state["_rule"]
    if key in ("chain", "sum"):
        fields = {"summands": state["_settings"]}
    else:
        fields = dict(zip(_FIELDS[key].split(), state["_settings"], strict=True))
    if key in _WITH_AN_AXIS:
        fields["axis"] = axis
    if key == "of" and fields["map"].func is _product:
        fields["map"] = MatrixMap(*fields["map"].args)
    # The pickle keeps the object that it has made, so that object must become the operator.
    prox.__class__ = RECORDS[f"prox.{_RENAMED.get(key, key)}"]
    vars(prox).update(fields)
