"""Steps that add Gaussian noise to a random shift, and mixtures of steps.

docs/methods.md derives their profiles.

Outputs are in units of the noise. The likelihood ratio rises with the output, so delta is an
integral past a threshold, which splits into a positive Gaussian delta for each shift.

Runs in NumPy or JAX.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcnd._checks import NON_NEGATIVE, PROBABILITY
from jaxcnd._jax import pytrees, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.promotion import custom_jvp
from jaxcnd._math import loops, special
from jaxcnd.accounting._curves._base import NO_CHANCE, Step, log_chance
from jaxcnd.tradeoffs import GaussianDP, Profile, SteepestLine, untagged

LARGEST_GROUP = 256
"""A step's cost grows with the group, to about a second here."""
_LARGEST_EPSILON = 1e100
"""Past every loss, and small enough that a threshold's square is finite."""
_LEAST_SHIFT, _LARGEST_SHIFT = 1e-60, 1e60
"""A smaller shift is raised, which is safe. A larger one has the same profile up to the largest
epsilon, and would overflow when squared."""
_MOST_ITERATIONS, _SETTLED = 60, 1e-4
"""Newton's method takes about four steps to this residual, and two more then reach rounding."""
_ASINH_IS_LOG = 20.0
"""Past ``exp`` of this, ``asinh(x)`` rounds to ``log(2x)``."""


def _in_range(shift: Array) -> Array:
    return special.at_most(special.at_least(shift, _LEAST_SHIFT), _LARGEST_SHIFT)


def _log_gaussian_delta(mu: Array, epsilon: Array) -> Array:
    """Return the log of a Gaussian's delta, at an epsilon of either sign."""
    negative = special.at_most(epsilon, 0.0)
    size = xp.where(epsilon < 0, -epsilon, epsilon)
    # The constructor would refuse a bad mu, which may have been traced and must give NaN.
    f = pytrees.replace(GaussianDP(1.0), mu=mu)
    log_delta = special.at_least(f._log_profile(size)[0], NO_CHANCE)
    mirrored = special.safe_log(xp.exp(negative + log_delta) - xp.expm1(negative))
    return xp.where(epsilon < 0, mirrored, log_delta)


def _unbounded(has_loss: Array) -> SteepestLine:
    return SteepestLine(xp.where(has_loss, xp.inf, 0.0), xp.zeros(xp.shape(has_loss)))


class GaussianStep(Step):
    """A step whose privacy loss has a density, and passes epsilon at one threshold.

    Arrays here have a first axis for the directions, of which a symmetric step has one.
    """

    _runs_in_numpy = True

    def _threshold(self, epsilon: Array) -> Array:
        """Return the output at which the loss is ``epsilon``."""
        raise NotImplementedError

    def _log_delta(self, epsilon: Array, x: Array) -> Array:
        raise NotImplementedError

    def _difference(self, epsilon: Array, x: Array) -> Array:
        """Return delta as the plain difference of two tails past ``x``, which cancels."""
        raise NotImplementedError

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        finite = special.at_most(epsilon, _LARGEST_EPSILON)
        delta = xp.where(epsilon > finite, 0.0, _delta(self, finite, self._threshold(finite)))
        return delta[0], delta[-1]

    def _log_profile(self, epsilon: Array) -> tuple[Array, Array]:
        finite = special.at_most(epsilon, _LARGEST_EPSILON)
        log_delta = self._log_delta(finite, self._threshold(finite))
        return log_delta[0], log_delta[-1]


@custom_jvp
def _delta(step: GaussianStep, epsilon: Array, x: Array) -> Array:
    return xp.exp(step._log_delta(epsilon, x))


@_delta.defjvp
def _delta_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The threshold maximises the difference, so its own move counts for nothing.
    *given, x = primals
    change = jax.jvp(lambda step, epsilon: step._difference(epsilon, x), given, [*tangents[:2]])[1]
    return _delta(*primals), change


def _tail(log_weight: Array, z: Array) -> Array:
    """Return ``exp(log_weight) Phi(z)``, where the first may overflow and the second underflow."""
    return xp.exp(special.at_most(log_weight + special.log_ndtr(z), 1.0))


class ReplaceOneGaussian(GaussianStep):
    """With chance ``rate``, one neighbour shifts the output by ``mu`` and the other by ``-mu``."""

    mu: Array
    rate: Array

    def __init__(self, mu: Array, rate: Array) -> None:
        self.mu, self.rate = mu, rate

    def __repr__(self) -> str:
        return f"replace_one_gaussian(mu={self.mu}, rate={self.rate})"

    def _valid(self) -> Array:
        return NON_NEGATIVE.contains(self.mu) & PROBABILITY.contains(self.rate)

    def _steepest_line(self) -> SteepestLine:
        return _unbounded(self.rate > 0)

    def _threshold(self, epsilon: Array) -> Array:
        # Times mu, it is epsilon / 2 + asinh(sinh(epsilon / 2) * odds * exp(mu^2 / 2)).
        mu = _in_range(self.mu)
        log_rate = xp.log(special.at_least(self.rate, special.tiny(epsilon)))
        log_z = log_chance(-xp.expm1(-epsilon) * (1 - self.rate) / 2) - log_rate
        log_z += (epsilon + mu**2) / 2
        moderate = special.at_most(log_z, _ASINH_IS_LOG)
        return (epsilon / 2 + xp.arcsinh(xp.exp(moderate)) + (log_z - moderate))[None] / mu

    def _log_delta(self, epsilon: Array, x: Array) -> Array:
        mu = _in_range(self.mu)
        losses = mu * xp.stack([x - mu / 2, x + mu / 2])
        toward, away = _log_gaussian_delta(mu, losses)
        return log_chance(self.rate) + xp.logaddexp(toward, epsilon - losses[1] + away)

    def _difference(self, epsilon: Array, x: Array) -> Array:
        mu = _in_range(self.mu)
        moved = special.ndtr(mu - x) - _tail(epsilon, -mu - x)
        return self.rate * moved + (1 - self.rate) * xp.expm1(-epsilon) * _tail(epsilon, -x)


class _Shifted(GaussianStep):
    """One neighbour gives a standard normal, and the other adds a random shift, 0 or more."""

    def _components(self) -> tuple[Array, Array, Array]:
        """Return the positive shifts, the logs of their chances, and that of no shift."""
        raise NotImplementedError

    def _steepest_line(self) -> SteepestLine:
        return _unbounded(self._components()[2] < 0)

    def _losses(self, epsilon: Array) -> tuple[Array, Array]:
        """Return the log likelihood ratio at each direction's threshold, and whether it has one."""
        loss, log_still = xp.stack([epsilon, -epsilon]), self._components()[2]
        reached = (loss > log_still) & (log_still < 0)
        return xp.where(reached, loss, 1.0), reached

    def _threshold(self, epsilon: Array) -> Array:
        (shifts, log_weights, log_still), (loss, _) = self._components(), self._losses(epsilon)
        return _output_with_ratio(shifts, log_weights, loss + xp.log(-xp.expm1(log_still - loss)))

    def _log_delta(self, epsilon: Array, x: Array) -> Array:
        def add_shift(log_delta: Array, component: tuple[Array, Array]) -> tuple[Array, None]:
            shift, log_weight = component
            own = shift * (x - shift / 2)
            remove, add = _log_gaussian_delta(shift, xp.stack([own[0], -own[1]]))
            terms = log_weight + xp.stack([remove, add + own[1] + epsilon])
            return xp.logaddexp(log_delta, terms), None

        log_delta, _ = xlax.scan(add_shift, xp.full_like(x, NO_CHANCE), self._components()[:2])
        return xp.where(self._losses(epsilon)[1], log_delta, NO_CHANCE)

    def _difference(self, epsilon: Array, x: Array) -> Array:
        def tails(component: tuple[Array, Array]) -> Array:
            shift, log_weight = component
            above = xp.exp(log_weight) * special.ndtr(shift - x[0])
            return xp.stack([above, -_tail(log_weight + epsilon, x[1] - shift)])

        shifts, log_weights, log_still = self._components()
        moved = loops.map_sum(tails, (xp.append(shifts, 0.0), xp.append(log_weights, log_still)))
        plain = xp.stack([-_tail(epsilon, -x[0]), special.ndtr(x[1])])
        return xp.where(self._losses(epsilon)[1], moved + plain, 0.0)


def _output_with_ratio(shifts: Array, log_weights: Array, log_ratio: Array) -> Array:
    """Solve for the output at which the shifted components have this likelihood ratio in all."""

    def newton(
        x: Array, shifts: Array, log_weights: Array, log_ratio: Array
    ) -> tuple[Array, Array]:
        def share(component: tuple[Array, Array]) -> tuple[Array, Array]:
            shift, log_weight = component
            term = xp.exp(special.at_most(log_weight + shift * (x - shift / 2) - log_ratio, 1.0))
            return term, shift * term

        mass, moment = loops.map_sum(share, (shifts, log_weights))
        # At an enormous ratio, rounding can hide every term.
        seen = mass > 0
        residual = xp.log(xp.where(seen, mass, 1.0))
        return x - residual * mass / xp.where(seen, moment, 1.0), residual

    # The log ratio is convex, so Newton's method descends from where any one term would do.
    fixed = xlax.stop_gradient((shifts, log_weights, log_ratio))

    def nearer(i: Any, x: Array) -> Array:
        return xp.minimum(x, (fixed[2] - fixed[1][i]) / fixed[0][i] + fixed[0][i] / 2)

    def unsettled(state: tuple[Any, Array, Array]) -> Array:
        return (state[0] < _MOST_ITERATIONS) & loops.anywhere((state[2] > _SETTLED) & resolved)

    resolved = special.eps(log_ratio) * xp.abs(fixed[2]) < _SETTLED / 8
    start = xlax.fori_loop(0, shifts.size, nearer, xp.full_like(log_ratio, xp.inf))
    state = 0, start, xp.ones_like(start)
    x = xlax.while_loop(unsettled, lambda s: (s[0] + 1, *newton(s[1], *fixed)), state)[1]
    # The last steps have live parameters, and so carry the derivatives.
    return xlax.fori_loop(0, 2, lambda _, x: newton(x, shifts, log_weights, log_ratio)[0], x)


class BinomialShift(_Shifted):
    """Each of ``size`` records is sampled with chance ``rate``, and shifts the output by ``mu``."""

    mu: Array
    rate: Array
    size: int
    _static = ("size",)

    def __init__(self, mu: Array, rate: Array, size: int) -> None:
        self.mu, self.rate, self.size = mu, rate, size

    def __repr__(self) -> str:
        return f"binomial_gaussians(mu={self.mu}, rate={self.rate}, group={self.size})"

    def _valid(self) -> Array:
        return NON_NEGATIVE.contains(self.mu) & PROBABILITY.contains(self.rate)

    def _components(self) -> tuple[Array, Array, Array]:
        taken = np.arange(1.0, self.size + 1)
        log_ways = np.array([math.log(math.comb(self.size, k + 1)) for k in range(self.size)])
        # Rates of 0 and 1 get finite logs, whose exponentials still vanish.
        log_in = xp.log(special.at_least(self.rate, special.tiny(self.rate)))
        log_out = xp.where(self.rate < 1, xp.log1p(-self.rate * (self.rate < 1)), -_LARGEST_EPSILON)
        log_weights = log_ways + taken * log_in + (self.size - taken) * log_out
        return taken * _in_range(self.mu), log_weights, self.size * log_out


class RandomShift(_Shifted):
    """The output is shifted by one of ``shifts``, with the chances ``weights``."""

    shifts: Array
    weights: Array
    _vectors = ("shifts", "weights")

    def __init__(self, shifts: Array, weights: Array) -> None:
        self.shifts, self.weights = shifts, weights

    def __repr__(self) -> str:
        return f"mixed_gaussians(shifts={self.shifts}, weights={self.weights})"

    def _valid(self) -> Array:
        return xp.all(NON_NEGATIVE.contains(self.shifts) & PROBABILITY.contains(self.weights))

    def _components(self) -> tuple[Array, Array, Array]:
        moves, weights = self.shifts > 0, self.weights / self.weights.sum()
        moving, still = (xp.where(flag, weights, 0.0) for flag in (moves, ~moves))
        mostly_still = moving.sum() < 0.5
        near_one = xp.log1p(-xp.where(mostly_still, moving.sum(), 0.0))
        log_still = xp.where(mostly_still, near_one, log_chance(still.sum()))
        log_weights = special.at_least(log_chance(moving), -_LARGEST_EPSILON)
        return xp.where(moves, _in_range(self.shifts), 1.0), log_weights, log_still


class Mixture(Step):
    """``rare`` with this chance and otherwise ``usual``, where the attacker is told which."""

    usual: Profile
    rare: Profile
    chance: Array

    def __init__(self, usual: Profile, rare: Profile, chance: Array) -> None:
        self.usual, self.rare, self.chance = usual, rare, chance

    def __repr__(self) -> str:
        return f"mixture({untagged(self.usual)}, {untagged(self.rare)}, chance={self.chance})"

    @property
    def _runs_in_numpy(self) -> bool:
        return self.usual._runs_in_numpy and self.rare._runs_in_numpy

    def _valid(self) -> Array:
        return self.usual._valid() & self.rare._valid() & PROBABILITY.contains(self.chance)

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        pairs = zip(self.usual._profile(epsilon), self.rare._profile(epsilon), strict=True)
        remove, add = ((1 - self.chance) * usual + self.chance * rare for usual, rare in pairs)
        return remove, add

    def _log_profile(self, epsilon: Array) -> tuple[Array, Array]:
        usual, rare = (
            log_chance(chance) + special.at_least(xp.stack(f._log_profile(epsilon)), NO_CHANCE)
            for f, chance in ((self.usual, 1 - self.chance), (self.rare, self.chance))
        )
        remove, add = xp.logaddexp(usual, rare)
        return remove, add

    def _steepest_line(self) -> SteepestLine:
        return SteepestLine(
            *map(xp.maximum, self.usual._steepest_line(), self.rare._steepest_line())
        )
