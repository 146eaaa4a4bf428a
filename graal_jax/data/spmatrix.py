"""The BCOO for one of SciPy's `*_matrix` classes, whose `*` and `**` are not entrywise."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.sparse import BCOO

from graal_jax.data.ellpack_matrix import EllpackBCOO, register_with_vmap

# In SciPy, a sparse result of these is a `*_matrix` again.
_PRESERVING = (
    *("__mul__", "__rmul__", "__truediv__", "__matmul__", "__add__", "__sub__"),
    *("__neg__", "__abs__", "__getitem__", "astype", "reshape", "transpose"),
)


@jax.tree_util.register_pytree_node_class
class SpmatrixBCOO(EllpackBCOO):
    """Refuses the operators whose meaning would change."""

    def __pow__(self, other: Any) -> Any:
        raise _ambiguous("**", "a matrix power")


def as_spmatrix(matrix: BCOO) -> SpmatrixBCOO:
    marked = object.__new__(SpmatrixBCOO)
    vars(marked).update(vars(matrix))
    return marked


def _ambiguous(operator: str, meaning: str) -> TypeError:
    return TypeError(
        f"`{operator}` is {meaning} for SciPy's `*_matrix` classes, but entrywise for the BCOO "
        "that your function gets in place of one. Write `@` for a matrix product. For the "
        "entrywise operation, pass `scipy.sparse.csr_array(matrix)`."
    )


def _preserving(name: str) -> Callable[..., Any]:
    def method(self: SpmatrixBCOO, *others: Any, **options: Any) -> Any:
        if name in ("__mul__", "__rmul__") and np.ndim(others[0]):
            raise _ambiguous("*", "the matrix product")
        result = getattr(EllpackBCOO, name)(self, *others, **options)
        return as_spmatrix(result) if isinstance(result, BCOO) else result

    return method


for _name in _PRESERVING:
    setattr(SpmatrixBCOO, _name, _preserving(_name))
register_with_vmap(SpmatrixBCOO)
