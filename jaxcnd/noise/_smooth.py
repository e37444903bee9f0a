"""Gaussian and Laplace noise: the log-concave canonical noises of their own guarantees."""

from jax import Array

from jaxcnd._checks import Domain, Real
from jaxcnd._math.standard import Laplace, Normal
from jaxcnd.noise._base import Noise
from jaxcnd.noise._tails._base import Tail
from jaxcnd.noise._tails._shift import ScaledTail
from jaxcnd.tradeoffs import GaussianDP, LaplaceDP

ABOVE_ZERO = Domain("be above 0", lambda x: x > 0)


class GaussianNoise(Noise):
    """N(0, 1 / mu^2), the smooth canonical noise for ``GaussianDP(mu)``.

    >>> print(f"{jaxcnd.GaussianNoise(1).sf(10):.3g}")
    7.62e-24
    """

    tradeoff: GaussianDP
    _runs_in_numpy = True

    def __init__(self, mu: Real) -> None:
        self.tradeoff = GaussianDP(ABOVE_ZERO.check("mu", mu))

    @property
    def mu(self) -> Array:
        return self.tradeoff.mu

    def __repr__(self) -> str:
        return f"GaussianNoise(mu={self.mu!r})"

    def _tail(self, like: Array) -> Tail:
        return ScaledTail(Normal(), self.mu)


class LaplaceNoise(Noise):
    """Laplace(0, 1 / epsilon), the smooth canonical noise for ``LaplaceDP(epsilon)``.

    >>> print(jaxcnd.LaplaceNoise(0.5).variance())
    8.0
    """

    tradeoff: LaplaceDP
    _runs_in_numpy = True

    def __init__(self, epsilon: Real) -> None:
        self.tradeoff = LaplaceDP(ABOVE_ZERO.check("epsilon", epsilon))

    @property
    def epsilon(self) -> Array:
        return self.tradeoff.epsilon

    def __repr__(self) -> str:
        return f"LaplaceNoise(epsilon={self.epsilon!r})"

    def _tail(self, like: Array) -> Tail:
        return ScaledTail(Laplace(), self.epsilon)
