"""The guarantee of one step, given its noise and the bound on its gradients."""

from jaxcnd import accounting
from jaxcnd.noise import AnyNoise, Norm, check_norm, check_pairing, is_one_use, require_any_noise
from jaxcnd.tradeoffs import Tradeoff, curve_alone


def check_noise(noise: AnyNoise, norm: Norm, size: int | None = 1) -> None:
    """The default ``size`` refuses only what is wrong for a vector of any length."""
    check_norm(norm)
    require_any_noise(noise)
    check_pairing(noise, norm, size)


def one_step(noise: AnyNoise, norm: Norm, size: int | None) -> Tradeoff:
    check_noise(noise, norm, size)
    # A noise from the first release's pickles still holds all of its guarantee.
    f = curve_alone(noise.tradeoff)
    if is_one_use(noise, norm, size):
        return f
    if size is None:
        raise ValueError('size, the number of coordinates, is needed for norm="linf".')
    return accounting.compose(f, times=size)
