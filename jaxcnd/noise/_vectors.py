"""Which noise is sound under which bound on a vector, and how to draw it for one."""

from typing import Any, Literal, get_args

from jaxcnd._checks import one_of
from jaxcnd.noise._base import Noise, VectorSampler, require_noise
from jaxcnd.noise._linf import LinfNoise
from jaxcnd.noise._whole import WholeNoise

AnyNoise = Noise | LinfNoise
Norm = Literal["l2", "l1", "linf"]
_REASONS = {
    "l2": "Only Gaussian noise looks the same in every direction. Use GaussianNoise",
    "l1": "Shifts add up only for log-concave noise. Use LaplaceNoise or a LogConcaveCND",
}


def require_any_noise(noise: Any) -> None:
    if not isinstance(noise, AnyNoise):
        require_noise(noise)


def check_norm(norm: Norm) -> None:
    one_of("norm", norm, get_args(Norm))


def check_pairing(noise: AnyNoise | WholeNoise, norm: Norm, size: int | None) -> None:
    """Refuse noise whose guarantee does not carry over to ``size`` coordinates, or to all."""
    check_norm(norm)
    if is_joint(noise) and norm not in noise._norms:
        raise ValueError(
            f'{type(noise).__name__} is canonical under norm="{noise._norms[0]}" only. Under an '
            f"{norm} bound it has no exact guarantee, and adds far too much. Use GaussianNoise, or "
            "for l1 LaplaceNoise."
        )
    if norm != "linf" and not is_one_use(noise, norm, size):
        raise ValueError(
            f"{type(noise).__name__} on each coordinate of a vector with an {norm} bound does not "
            f'have its scalar guarantee. {_REASONS[norm]}, or norm="linf", which composes the '
            "guarantee over the coordinates."
        )


def is_one_use(noise: AnyNoise | WholeNoise, norm: Norm, size: int | None) -> bool:
    """Whether ``size`` coordinates, or with None any number, cost no more than one number does."""
    return norm in noise._norms or (size is not None and size <= 1)


def is_joint(noise: AnyNoise | WholeNoise) -> bool:
    """Whether a vector's coordinates share a random radius, so that all must be drawn together."""
    return noise._is_joint


def vector_sampler(noise: AnyNoise, key: Any, size: int, dtype: Any) -> VectorSampler:
    """Start on a vector of ``size`` coordinates. Only joint noise needs ``key``, for its radius."""
    return noise._vector_sampler(key, size, dtype)
