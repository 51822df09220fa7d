"""Import of optional dependencies, with a message that says how to get them."""

import importlib
from types import ModuleType


def require(module: str, *, package: str, extra: str, purpose: str) -> ModuleType:
    """Import ``module``, or raise an ``ImportError`` that names the command to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {package}: run `python -m pip install {package}`, "
            f'or `python -m pip install ".[{extra}]"` in a clone of dpptest'
        ) from error
