"""Find the Optax functions that are calling a transformation.

A wrapper hands its inner transformation nothing that tells it apart, so we read Python's stack.
That happens while tracing, and costs a compiled step nothing.
"""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcnd._jax.pytrees import is_traced


class Caller(NamedTuple):
    """A running function, such as ``update_fn`` within ``lookahead``, and its variables."""

    outermost: str
    innermost: str
    variables: Mapping[str, Any]


def optax_callers() -> Iterator[Caller]:
    """Yield the running functions of Optax, from the inside out."""
    frame = inspect.currentframe()
    while frame:
        if str(frame.f_globals.get("__name__")).startswith("optax."):
            names = frame.f_code.co_qualname.split(".")
            yield Caller(names[0], names[-1], frame.f_locals)
        frame = frame.f_back


def variables_of(name: str) -> Iterator[Mapping[str, Any]]:
    """Yield the variables of each running function that is, or is defined in, ``optax.name``."""
    return (caller.variables for caller in optax_callers() if caller.outermost == name)


def as_given(value: Any) -> Any:
    """Within ``init``, return the constant that ``optax.inject_hyperparams`` made an array of."""
    for variables in variables_of("inject_hyperparams"):
        for name, constant in variables.get("numeric_hps", {}).items():
            if variables.get("hparams", {}).get(name) is value:
                return value if is_traced(constant) else np.asarray(constant)
    return value
