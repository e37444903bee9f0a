"""Poisson batches that are cut to a maximum size, after Ganesh (arXiv 2508.15089).

Runs in NumPy or JAX.
"""

from typing import Any

from jax import Array

from jaxcnd._checks import COUNT, PROBABILITY
from jaxcnd._jax import entry, pytrees, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.derivatives import poison
from jaxcnd._math import pmf
from jaxcnd.accounting._curves._mixtures import Mixture, ReplaceOneGaussian
from jaxcnd.tradeoffs import Profile

_E_FOLDS = 40.0
"""A binomial's terms are summed until they have fallen below float64's rounding."""
_SELDOM = 1e-150
"""Below this chance, whose square would underflow in a derivative, a place is taken as sure."""


def truncated(uncut: Profile, mu: Array, rate: Array, most: Array, size: Array) -> Mixture:
    """Return the step ``uncut``, with its batch cut to ``most`` of the ``size`` examples.

    While the others leave room, nothing changes. Once they fill the batch, the example can only
    take another's place, which moves the sum by up to twice the clipping norm.
    """
    full, rate_if_full = entry.run(
        _crowding, rate, most, size, precision="float64", numpy_up_to=entry.FEW
    )
    return Mixture(uncut, ReplaceOneGaussian(2 * mu, rate_if_full), full)


def _crowding(rate: Array, most: Array, size: Array) -> tuple[Array, Array]:
    """Return the chance that the others fill the batch, and then that of a place in it."""
    return pytrees.map_members(_crowding_of_one, rate, most, size)


def _crowding_of_one(rate: Array, most: Array, size: Array) -> tuple[Array, Array]:
    ok = PROBABILITY.contains(rate) & COUNT.contains(most) & COUNT.contains(size)
    others = xp.where(ok, size - 1, 0.0)
    centre = xlax.stop_gradient(xp.maximum(most, others * rate))
    reach = xlax.stop_gradient(xp.where(ok, pmf.spread(others, rate, _E_FOLDS), 0.0))

    def expected(power: int) -> Array:
        def term(params: Any, count: Array) -> Array:
            others, rate, most = params
            kept = most / xp.maximum(count + 1, most)
            return xp.where(count >= most, pmf.binomial_pmf(count, others, rate) * kept**power, 0.0)

        return pmf.sum_around(term, (others, rate, most), centre, reach)

    full = expected(0)
    share = xp.where(full > _SELDOM, expected(1) / xp.where(full > _SELDOM, full, 1.0), 1.0)
    return poison(xp.minimum(full, 1.0), ok), rate * xp.minimum(share, 1.0)
