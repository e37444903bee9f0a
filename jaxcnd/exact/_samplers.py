"""The exact sampler of each noise."""

import functools
import math
import secrets
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcnd._checks import POSITIVE, Real, describe
from jaxcnd._jax import precision
from jaxcnd.exact._discrete import discrete_gaussian, discrete_laplace
from jaxcnd.exact._log_concave import LogConcaveSizes, knots_of
from jaxcnd.exact._rational import polygon_for
from jaxcnd.exact._ratios import Ratios, exactly
from jaxcnd.exact._smooth import CubeSizes, exponential, half_normal
from jaxcnd.exact._uniforms import Entropy, Reals, rounded
from jaxcnd.noise import (
    CND,
    DiscreteGaussian,
    DiscreteLaplace,
    GaussianNoise,
    LaplaceNoise,
    LinfNoise,
    LogConcaveCND,
)
from jaxcnd.tradeoffs import Tradeoff

Shape = tuple[int, ...]
_ONE = exactly("1", 1)


class Sampler(NamedTuple):
    """``draw(shape, centre, scale)`` gives ``round(centre + scale * N)``, with all of them flat.

    The noise is ``width * N``, and ``width`` has the shape of its parameters.
    """

    draw: Callable[[Shape, Ratios, Ratios], np.ndarray]
    width: Ratios = _ONE
    is_whole: bool = False


def sampler_for(noise: Any) -> Sampler:
    if isinstance(noise, GaussianNoise):
        return Sampler(_signed(half_normal), _reciprocal("mu", noise.mu))
    if isinstance(noise, LaplaceNoise):
        return Sampler(_signed(exponential), _reciprocal("epsilon", noise.epsilon))
    if isinstance(noise, LinfNoise):
        _require_single(noise)
        return Sampler(_signed(CubeSizes), _reciprocal("epsilon", noise.epsilon))
    if isinstance(noise, LogConcaveCND):
        _require_single(noise)
        return Sampler(_signed(functools.partial(LogConcaveSizes, knots_of(noise))))
    if isinstance(noise, DiscreteLaplace):
        width = _reciprocal("1 / scale", noise.tradeoff.epsilon)
        return Sampler(_added(discrete_laplace), width, is_whole=True)
    if isinstance(noise, DiscreteGaussian):
        sigma = exactly("sigma", POSITIVE.check("sigma", noise.sigma))
        return Sampler(_added(discrete_gaussian), sigma, is_whole=True)
    if isinstance(noise, CND | Tradeoff):
        return _canonical(noise.tradeoff if isinstance(noise, CND) else noise)
    raise TypeError(
        "f must be a Tradeoff, such as ApproxDP(1.0), or a CND, Tulap, GaussianNoise, "
        "LaplaceNoise, LinfNoise, LogConcaveCND, DiscreteGaussian or DiscreteLaplace, got "
        f"{describe(noise)}. For the noise of a DiscreteCND, pass its guarantee and whole=True."
    )


def _reciprocal(name: str, shift: Real) -> Ratios:
    """The shift is taken exactly as stored, since its reciprocal as a float could round down."""
    checked = POSITIVE.check(name, shift, "An infinite one is no noise at all.")
    return Ratios(*exactly(name, checked)[::-1])


def _require_single(noise: LinfNoise | LogConcaveCND) -> None:
    if noise._shape:
        raise ValueError(
            f"release takes one {type(noise).__name__}, got a batch of {noise._shape}."
        )


def _signed(sizes: Callable[[Entropy, int], Reals]) -> Callable[..., np.ndarray]:
    def draw(shape: Shape, centre: Ratios, scale: Ratios) -> np.ndarray:
        entropy = Entropy()
        return rounded(entropy, centre, scale, sizes(entropy, math.prod(shape)))

    return draw


def _added(noise: Callable[[Entropy, int, Ratios], np.ndarray]) -> Callable[..., np.ndarray]:
    """For whole noise the scale multiplies its parameter, and not its draws."""
    return lambda shape, centre, scale: centre.numerator + noise(Entropy(), math.prod(shape), scale)


def _canonical(f: Tradeoff) -> Sampler:
    own = f._shape
    polygons = np.empty(math.prod(own), object)
    for i in range(polygons.size):
        if own:
            with precision.host_float64():
                member = f._member(own, jax.numpy.asarray(i))
        polygons[i] = polygon_for(member if own else f)

    def draw(shape: Shape, centre: Ratios, scale: Ratios) -> np.ndarray:
        each = np.broadcast_to(polygons.reshape(own), shape).ravel()
        rows = np.broadcast(each, centre.fractions(), scale.fractions())
        return np.array([polygon.draw(*row, secrets.randbits) for polygon, *row in rows], object)

    return Sampler(draw, Ratios(*np.ones((2, *own), object)) if own else _ONE)
