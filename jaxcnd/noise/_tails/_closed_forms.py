"""The families whose canonical noises need no recursion and no search."""

import functools
from collections.abc import Callable
from typing import Any

from jaxcnd._math.standard import Laplace, Normal
from jaxcnd.noise._tails._base import Tail
from jaxcnd.noise._tails._shift import ScaledTail, ShiftTail
from jaxcnd.noise._tails._tulap import TulapTail
from jaxcnd.tradeoffs import ApproxDP, GaussianDP, LaplaceDP, Tradeoff


@functools.singledispatch
def closed_form(f: Tradeoff) -> Tail:
    """Return the lower tail of ``CND(f)``. Its ``valid`` stands in for a check of the curve."""
    raise NotImplementedError


def has_closed_form(f: Tradeoff) -> bool:
    return closed_form.dispatch(type(f)) is not closed_form.dispatch(object)


closed_form.register(ApproxDP, lambda f: TulapTail(f.epsilon, f.delta))
closed_form.register(GaussianDP, lambda f: ShiftTail(Normal(), f.mu))
closed_form.register(LaplaceDP, lambda f: ShiftTail(Laplace(), f.epsilon))

_LOG_CONCAVE: dict[type, Callable[[Any], Tail]] = {
    GaussianDP: lambda f: ScaledTail(Normal(), f.mu),
    LaplaceDP: lambda f: ScaledTail(Laplace(), f.epsilon),
    # With no epsilon, which is the only case that chains, Tulap noise is uniform.
    ApproxDP: closed_form,
}


def has_log_concave_form(f: Tradeoff) -> bool:
    return type(f) in _LOG_CONCAVE


def log_concave_form(f: Tradeoff) -> Tail:
    return _LOG_CONCAVE[type(f)](f)
