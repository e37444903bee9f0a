"""The curves and profiles of mechanisms that run on a Poisson sample.

Runs in NumPy or JAX.
"""

from collections.abc import Callable

from jax import Array

from jaxcnd._checks import PROBABILITY
from jaxcnd._jax import derivatives
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.accounting._curves._base import (
    ONE_RECORD,
    Asymmetric,
    Step,
    is_guarantee,
)
from jaxcnd.accounting._curves._pmfs import Chances, Pair
from jaxcnd.tradeoffs import (
    Accounted,
    Half,
    Profile,
    SteepestLine,
    Tradeoff,
    invert_power,
    tagged,
    untagged,
)

_NEVER_ADDED = 300.0
"""No rate that float64 can tell from 1 leaves adding a record a loss this large."""


class _Sample(Accounted):
    """The guarantee ``f`` on a Poisson sample of this ``rate``."""

    f: Tradeoff
    rate: Array
    neighbours = ONE_RECORD.words

    def __init__(self, f: Tradeoff, rate: Array) -> None:
        self.f, self.rate = f, rate

    def __repr__(self) -> str:
        return tagged(self, f"subsample({untagged(self.f)}, {self.rate!r})")


class SampledPair(_Sample, Pair):
    """A pair's directions may differ, and adding a record is then sometimes the worse one."""

    f: Pair

    def _valid(self) -> Array:
        return PROBABILITY.contains(self.rate) & self.f._valid()

    def _chances(self) -> Chances:
        p, q, gap, rate = xp.broadcast_arrays(*self.f._chances(), self.rate[..., None])
        # At a rate of zero no output has a loss, and a derivative must see which are about to.
        nudge = xp.where(
            derivatives.is_differentiated(rate) & (rate == 0), special.tiny(rate) ** 0.5, 0.0
        )
        return Chances(rate * p + (1 - rate) * q, q, (rate + nudge) * gap)


class _Amplified(Half):
    """The lower half of the subsampled curve: a mixture with ``1 - alpha``, then a bridge."""

    f: Half
    rate: Array

    def __init__(self, f: Half, rate: Array) -> None:
        self.f, self.rate = f, rate

    @property
    def c(self) -> Array:
        return (1 - self.rate * (1 - 2 * self.f.c)) / 2

    @property
    def is_precise(self) -> bool:
        return self.f.is_precise

    def power_at(self, alpha: Array) -> Array:
        own = self.f.power_at(special.at_most(alpha, self.f.c))
        mixed = self.rate * own + (1 - self.rate) * alpha
        return xp.where(alpha <= self.f.c, mixed, alpha + 1 - 2 * self.c)

    def level_at(self, power: Array) -> Array:
        bridge = power - (1 - 2 * self.c)
        curved = bridge < self.f.c
        return xp.where(curved, invert_power(_Amplified.power_at, self, power, curved), bridge)


class SampledProfile(Profile):
    """The profile of ``f`` on a Poisson sample, in each direction."""

    f: Profile
    rate: Array

    def _removing(self, epsilon: Array) -> Array:
        """Return the ``x`` with ``exp(x) = 1 + (exp(epsilon) - 1) / rate``, without overflow."""
        endless = xp.isinf(epsilon) | ((self.rate == 0) & (epsilon > 0))
        finite = xp.where(endless, 0.0, epsilon)
        x = finite + xp.log1p(-xp.expm1(-finite) * self._odds_against())
        return xp.where(endless, xp.inf, x)

    def _adding(self, epsilon: Array) -> tuple[Array, Array]:
        """Return where ``f``'s profile is read for adding a record, and the weight that it gets."""
        lost = xp.expm1(special.at_most(epsilon, _NEVER_ADDED)) * self._odds_against()
        possible = (lost < 1) & ((self.rate > 0) | (epsilon == 0))
        x = epsilon - xp.log1p(-xp.where(possible, lost, 0.0))
        return x, self.rate * xp.where(possible, 1 - lost, 0.0)

    def _odds_against(self) -> Array:
        """Return ``(1 - rate) / rate``, or less, which is safe, if its slope would overflow."""
        return (1 - self.rate) / xp.maximum(self.rate, special.tiny(self.rate) ** 0.45)

    def _both_directions(
        self, profile: Callable[[Array], tuple[Array, Array]], removing: Array, adding: Array
    ) -> tuple[Array, Array]:
        # One call for both halves what is compiled.
        shape = xp.broadcast_shapes(removing.shape, adding.shape, self.f._shape)
        forward, backward = profile(
            xp.stack([xp.broadcast_to(x, shape) for x in (removing, adding)])
        )
        if not self.f._is_proven:
            # A user's curve is symmetric only to a tolerance, and may be in either order.
            forward = backward = xp.maximum(forward, backward)
        return forward[0], backward[1]

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        adding, weight = self._adding(epsilon)
        remove, add = self._both_directions(self.f._profile, self._removing(epsilon), adding)
        return self.rate * remove, weight * add

    def _log_profile(self, epsilon: Array) -> tuple[Array, Array]:
        adding, weight = self._adding(epsilon)
        remove, add = self._both_directions(self.f._log_profile, self._removing(epsilon), adding)
        return special.safe_log(self.rate) + remove, special.safe_log(weight) + add

    def _amplified(self, epsilon: Array) -> Array:
        """Return ``log(1 + rate * (exp(epsilon) - 1))``, without overflow."""
        moderate = special.at_most(epsilon, special.largest_exponent(epsilon))
        beyond = xp.where(self.rate > 0, epsilon - moderate, 0.0)
        return xp.log1p(self.rate * xp.expm1(moderate)) + beyond


class Subsampled(SampledProfile, _Sample):
    """A symmetric guarantee on a Poisson sample."""

    f: Tradeoff

    @property
    def _is_precise(self) -> bool:
        return self.f._is_precise

    @property
    def _runs_in_numpy(self) -> bool:
        return self.f._runs_in_numpy

    def _valid(self) -> Array:
        return PROBABILITY.contains(self.rate) & is_guarantee(self.f, self.rate, ("nontrivial",))

    def _lower_half(self, like: Array) -> Half:
        return _Amplified(self.f._lower_half(like), self.rate)

    # For a symmetric f, removing a record is the worse direction.

    def _delta_at(self, epsilon: Array) -> Array:
        return self.rate * self.f._delta_at(self._removing(epsilon))

    def _epsilon_at(self, delta: Array) -> Array:
        free = (delta >= self.rate) & (delta > 0)
        # The nudge keeps rounding from putting this below f's own delta.
        own = delta / xp.where(delta < self.rate, self.rate, 1.0) * (1 + 2 * special.eps(delta))
        return self._amplified(self.f._epsilon_at(xp.where(free, 1.0, special.at_most(own, 1.0))))

    def _steepest_line(self) -> SteepestLine:
        epsilon, delta = self.f._steepest_line()
        return SteepestLine(*xp.broadcast_arrays(self._amplified(epsilon), self.rate * delta))


class SampledByDirection(Asymmetric, SampledProfile, Step):
    """An asymmetric step on a Poisson sample, whose curve and epsilon have no closed form."""

    f: Asymmetric

    def __init__(self, f: Asymmetric, rate: Array) -> None:
        self.f, self.rate = f, rate

    def __repr__(self) -> str:
        return f"subsample({self.f!r}, {self.rate!r})"

    def _valid(self) -> Array:
        return PROBABILITY.contains(self.rate) & self.f._valid()

    def _steepest_lines(self) -> tuple[SteepestLine, SteepestLine]:
        remove, add = self.f._steepest_lines()
        # Any output may come from a sample without the record, which bounds the loss of adding it.
        is_part = self.rate < 1
        fall = xp.where(add.delta > 0, 1.0, -xp.expm1(-add.epsilon))
        bound = -xp.log1p(-xp.where(is_part, self.rate, 0.0) * fall)
        return (
            SteepestLine(self._amplified(remove.epsilon), self.rate * remove.delta),
            SteepestLine(xp.where(is_part, bound, add.epsilon), xp.where(is_part, 0, add.delta)),
        )
