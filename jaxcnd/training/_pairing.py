"""Which noise is sound under which bound on a vector, and with what guarantee."""

from typing import Literal

from jaxcnd import accounting
from jaxcnd._numerics import one_of
from jaxcnd.noise import GaussianNoise, LaplaceNoise, Noise, require_noise
from jaxcnd.tradeoffs import Tradeoff, curve_alone

Norm = Literal["l2", "l1", "linf"]
_SOUND = {"l2": (GaussianNoise,), "l1": (GaussianNoise, LaplaceNoise), "linf": (Noise,)}
_REASONS = {
    "l2": "Only Gaussian noise looks the same in every direction. Use GaussianNoise",
    "l1": "Shifts add up only for log-concave noise. Use LaplaceNoise or GaussianNoise",
}


def check_norm(norm: Norm) -> None:
    one_of("norm", norm, _SOUND)


def check_pairing(noise: Noise, norm: Norm, size: int | None) -> None:
    """Refuse noise whose guarantee does not carry over to ``size`` coordinates, or to all."""
    require_noise(noise)
    check_norm(norm)
    if not isinstance(noise, _SOUND[norm]) and (size is None or size > 1):
        raise ValueError(
            f"{type(noise).__name__} on each coordinate of a vector with an {norm} bound does not "
            f'have its scalar guarantee. {_REASONS[norm]}, or norm="linf", which composes the '
            "guarantee over the coordinates."
        )


def one_step(noise: Noise, norm: Norm, size: int | None) -> Tradeoff:
    check_pairing(noise, norm, size)
    # A noise from the first release's pickles still holds all of its guarantee.
    f = curve_alone(noise.tradeoff)
    if norm != "linf" or size == 1:
        return f
    if size is None:
        raise ValueError('size, the number of coordinates, is needed for norm="linf".')
    return accounting.compose(f, times=size)
