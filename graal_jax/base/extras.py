"""Optional dependencies, imported on use."""

import importlib
from types import ModuleType

_DISTRIBUTIONS = {"sklearn": "scikit-learn", "orbax": "orbax-checkpoint"}


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise an error with the command that installs the extra it is in."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        distribution = _DISTRIBUTIONS.get(package, package)
        raise ImportError(
            f"This needs {distribution}, from the `{extra}` extra of graal_jax. In a checkout, run "
            f'`pip install ".[{extra}]"`; anywhere else, `pip install {distribution}`.'
        ) from error
