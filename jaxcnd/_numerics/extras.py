"""Import an optional dependency, or say how to install or mend it."""

import importlib
from typing import Any

import jax


def require_extra(module: str, extra: str) -> Any:
    package = module.partition(".")[0]
    needs = f"This needs {package}, from jaxcnd's '{extra}' extra"
    try:
        return importlib.import_module(module)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name in (package, module):
            raise ImportError(f"{needs}. Run: pip install {package}") from error
        # A release that predates this JAX or NumPy can fail with any kind of error.
        raise ImportError(
            f"{needs}. It is installed, but does not import beside JAX {jax.__version__} "
            f"({type(error).__name__}: {error}). Try: pip install --upgrade {package}"
        ) from error
