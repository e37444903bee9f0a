"""Which noise is sound under which bound on a vector, and with what guarantee."""

from typing import Literal

from jaxcnd import accounting
from jaxcnd._checks import one_of
from jaxcnd.noise import GaussianNoise, LaplaceNoise, LinfNoise, LogConcaveCND, Noise, require_noise
from jaxcnd.tradeoffs import Tradeoff, curve_alone

Norm = Literal["l2", "l1", "linf"]
AnyNoise = Noise | LinfNoise
_SOUND = {
    "l2": (GaussianNoise,),
    "l1": (GaussianNoise, LaplaceNoise, LogConcaveCND),
    "linf": (Noise, LinfNoise),
}
_REASONS = {
    "l2": "Only Gaussian noise looks the same in every direction. Use GaussianNoise",
    "l1": "Shifts add up only for log-concave noise. Use LaplaceNoise or a LogConcaveCND",
}


def check_norm(norm: Norm) -> None:
    one_of("norm", norm, _SOUND)


def check_noise(noise: AnyNoise, norm: Norm) -> None:
    check_norm(norm)
    if not isinstance(noise, LinfNoise):
        require_noise(noise)
    elif norm != "linf":
        raise ValueError(
            f'LinfNoise is canonical under norm="linf" only. Under an {norm} bound it has no '
            "exact guarantee, and adds far too much. Use GaussianNoise, or for l1 LaplaceNoise."
        )


def check_pairing(noise: AnyNoise, norm: Norm, size: int | None) -> None:
    """Refuse noise whose guarantee does not carry over to ``size`` coordinates, or to all."""
    check_noise(noise, norm)
    if not isinstance(noise, _SOUND[norm]) and (size is None or size > 1):
        raise ValueError(
            f"{type(noise).__name__} on each coordinate of a vector with an {norm} bound does not "
            f'have its scalar guarantee. {_REASONS[norm]}, or norm="linf", which composes the '
            "guarantee over the coordinates."
        )


def one_step(noise: AnyNoise, norm: Norm, size: int | None) -> Tradeoff:
    check_pairing(noise, norm, size)
    # A noise from the first release's pickles still holds all of its guarantee.
    f = curve_alone(noise.tradeoff)
    if norm != "linf" or size == 1 or isinstance(noise, LinfNoise):
        return f
    if size is None:
        raise ValueError('size, the number of coordinates, is needed for norm="linf".')
    return accounting.compose(f, times=size)
