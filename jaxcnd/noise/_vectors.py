"""What other packages may ask of any noise that they add to a vector."""

from typing import Any

from jaxcnd.noise._base import Noise, VectorSampler, require_noise
from jaxcnd.noise._linf import LinfNoise

AnyNoise = Noise | LinfNoise


def require_any_noise(noise: Any) -> None:
    if not isinstance(noise, AnyNoise):
        require_noise(noise)


def norms_of(noise: AnyNoise) -> tuple[str, ...]:
    """Return the norms in which a bound of 1 gives a vector of any length ``noise.tradeoff``."""
    return noise._norms


def is_joint(noise: AnyNoise) -> bool:
    """Whether a vector's coordinates share a random radius, so that all must be drawn together."""
    return noise._is_joint


def vector_sampler(noise: AnyNoise, key: Any, size: int, dtype: Any) -> VectorSampler:
    """Start on a vector of ``size`` coordinates. Only joint noise needs ``key``, for its radius."""
    return noise._vector_sampler(key, size, dtype)
