"""No function reads what a masked array hides."""

import collections

import jax
import numpy as np
import pytest

from jaxcnd import ApproxDP, LaplaceNoise, Tulap, audit, privatize, release

HIDING = np.ma.array([1, 31337], mask=[False, True])


class Stored:
    def __array__(self, dtype=None, copy=None):
        return HIDING


MASKED = {
    "an array": HIDING,
    "floats": HIDING.astype(np.float32),
    "objects": HIDING.astype(object),
    "one cell": np.ma.array(31337, mask=True),
    "what becomes one when it is read": Stored(),
    "the constant": np.ma.masked,
    "cells in a list": list(HIDING),
    "rows in a tuple in a list": [(HIDING, [2, 3])],
    "rows in another sequence": collections.deque([HIDING]),
    "a cell in an array of objects": np.fromiter([1, np.ma.masked], object),
}
CALLS = {
    "release": lambda x: release(x, ApproxDP(1.0)),
    "its sensitivity": lambda x: release(0, LaplaceNoise(1.0), x),
    "privatize": lambda x: privatize(jax.random.key(0), x, Tulap(1.0)),
    "a parameter": LaplaceNoise,
    "empirical_tradeoff": lambda x: audit.empirical_tradeoff([0, 1], x),
    "check_cnd": lambda x: audit.check_cnd(lambda _: x, ApproxDP(1.0)),
    "one_run": lambda x: audit.one_run(x, 40_000, 40_000, ApproxDP(1.0)),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_masked_cells_are_refused_without_being_shown(call):
    for masked in MASKED.values():
        with pytest.raises(ValueError, match="no masked cells") as error:
            call(masked)
        assert "31337" not in str(error.value)


def test_an_array_that_hides_nothing_is_an_array():
    for mask in np.ma.nomask, [False, False]:
        value = np.ma.array([3, 4], mask=mask)
        assert release(value, ApproxDP(np.inf), whole=True).tolist() == [3, 4]
        assert LaplaceNoise(value).epsilon.tolist() == [3, 4]
