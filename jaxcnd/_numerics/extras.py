"""Import an optional dependency, or say how to install it."""

import importlib
from typing import Any


def require_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with jaxcnd's '{extra}' extra. "
            f'In a checkout of jaxcnd, run: pip install ".[{extra}]"'
        ) from error
