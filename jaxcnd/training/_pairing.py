"""Which noise is sound under which bound on a vector, and with what guarantee."""

from typing import Literal, get_args

from jaxcnd import accounting
from jaxcnd._checks import one_of
from jaxcnd.noise import AnyNoise, is_joint, norms_of, require_any_noise
from jaxcnd.tradeoffs import Tradeoff, curve_alone

Norm = Literal["l2", "l1", "linf"]
_REASONS = {
    "l2": "Only Gaussian noise looks the same in every direction. Use GaussianNoise",
    "l1": "Shifts add up only for log-concave noise. Use LaplaceNoise or a LogConcaveCND",
}


def check_norm(norm: Norm) -> None:
    one_of("norm", norm, get_args(Norm))


def check_noise(noise: AnyNoise, norm: Norm) -> None:
    check_norm(norm)
    require_any_noise(noise)
    if is_joint(noise) and norm not in norms_of(noise):
        raise ValueError(
            f'{type(noise).__name__} is canonical under norm="{norms_of(noise)[0]}" only. Under an '
            f"{norm} bound it has no exact guarantee, and adds far too much. Use GaussianNoise, or "
            "for l1 LaplaceNoise."
        )


def _keeps_guarantee(noise: AnyNoise, norm: Norm, size: int | None) -> bool:
    """Whether ``size`` coordinates, or with None any number, have ``noise.tradeoff``."""
    return norm in norms_of(noise) or (size is not None and size <= 1)


def check_pairing(noise: AnyNoise, norm: Norm, size: int | None) -> None:
    """Refuse noise whose guarantee does not carry over to ``size`` coordinates, or to all."""
    check_noise(noise, norm)
    if norm != "linf" and not _keeps_guarantee(noise, norm, size):
        raise ValueError(
            f"{type(noise).__name__} on each coordinate of a vector with an {norm} bound does not "
            f'have its scalar guarantee. {_REASONS[norm]}, or norm="linf", which composes the '
            "guarantee over the coordinates."
        )


def one_step(noise: AnyNoise, norm: Norm, size: int | None) -> Tradeoff:
    check_pairing(noise, norm, size)
    # A noise from the first release's pickles still holds all of its guarantee.
    f = curve_alone(noise.tradeoff)
    if _keeps_guarantee(noise, norm, size):
        return f
    if size is None:
        raise ValueError('size, the number of coordinates, is needed for norm="linf".')
    return accounting.compose(f, times=size)
