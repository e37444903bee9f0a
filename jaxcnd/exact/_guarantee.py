"""Which noise a release adds under a bound on a whole array, and what it then spends."""

from typing import Any

import numpy as np

from jaxcnd import accounting
from jaxcnd._jax import precision
from jaxcnd.noise import (
    DiscreteGaussian,
    GaussianNoise,
    LaplaceNoise,
    Norm,
    check_norm,
    is_one_use,
)
from jaxcnd.tradeoffs import ApproxDP, GaussianDP, LaplaceDP, Tradeoff


def noise_under(norm: Norm, f: Any) -> Any:
    """Return noise that gives a whole array the guarantee ``f``, or ``f`` if it is noise."""
    check_norm(norm)
    if not isinstance(f, Tradeoff):
        return f
    is_pure = isinstance(f, LaplaceDP) or (isinstance(f, ApproxDP) and not np.any(f.delta))
    if is_pure and norm == "l1":
        return LaplaceNoise(f.epsilon)  # type: ignore[attr-defined]
    if isinstance(f, GaussianDP) and norm != "linf":
        return GaussianNoise(f.mu)
    raise ValueError(
        f'No noise is known to give a whole array exactly {f!r} under norm="{norm}". Pass pure '
        'ApproxDP with norm="l1", GaussianDP with norm="l2", or LinfNoise with norm="linf". For '
        "another target, find a GaussianDP that implies it with accounting.calibrate."
    )


def guarantee_of(f: Any, norm: Norm | None, size: int) -> Tradeoff:
    """Return the guarantee of a release of ``size`` numbers, whose pairing has been checked."""
    if norm is None and size > 1:
        raise ValueError(
            "A budget needs the guarantee of the whole array, so give the norm in which "
            "sensitivity bounds it."
        )
    if isinstance(f, Tradeoff):
        return f
    uses = 1 if norm is None or is_one_use(f, norm, size) else size
    if isinstance(f, DiscreteGaussian):
        return accounting.from_zcdp(uses / 2 / np.asarray(f.sigma, np.float64)[()] ** 2)
    tradeoff = precision.widen(f.tradeoff)
    return tradeoff if uses == 1 else accounting.compose(tradeoff, times=uses)
