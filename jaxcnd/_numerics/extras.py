"""Import an optional dependency, or say how to install it."""

import importlib
from typing import Any


def require_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, from jaxcnd's '{extra}' extra. Run: pip install {package}"
        ) from error
