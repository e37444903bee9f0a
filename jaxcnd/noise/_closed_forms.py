"""The one table of families whose canonical noise needs no recursion."""

import functools

from jaxcnd._numerics import Laplace, Normal
from jaxcnd.noise._shift import ShiftTail
from jaxcnd.noise._tail import Tail
from jaxcnd.noise._tulap import TulapTail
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
