"""The noises, as JSON stores them."""

from typing import Any

import numpy as np

from jaxcnd._checks import FINITE, NON_NEGATIVE, instance, static_count
from jaxcnd._jax import precision
from jaxcnd._kinds import Kind, attributes, by_arguments
from jaxcnd.noise._canonical import CND, Tulap
from jaxcnd.noise._discrete import DiscreteCND, DiscreteGaussian, DiscreteLaplace
from jaxcnd.noise._linf import LinfNoise
from jaxcnd.noise._smooth import GaussianNoise, LaplaceNoise
from jaxcnd.noise._sums import Sum, WholeSum, sum_of
from jaxcnd.noise._tabulate._series import Series
from jaxcnd.noise._tabulate._table import Table
from jaxcnd.noise._tabulated import TabulatedNoise
from jaxcnd.noise._tails._base import Tail
from jaxcnd.tradeoffs import Tradeoff

_FLOAT32_BITS = 32
_SLACK = 1e-5
"""Covers the rounding of a float32 table, beside its own error."""


def _read_tabulated(f: Tradeoff, table: Tail, error: Any) -> TabulatedNoise:
    instance("table", table, Tail, 'a "series" or a "cubic_table"')
    noise = TabulatedNoise(CND(f).tradeoff, table, NON_NEGATIVE.check("error", error))
    # A canonical noise has the curve's fixed point as its mass below -1/2.
    with precision.host_float64():
        mass, wanted = float(noise.cdf(-0.5)), float(f.fixed_point())
    if not abs(mass - wanted) <= error + _SLACK:
        raise ValueError(f"table is not for this curve: cdf(-0.5) is {mass}, and not {wanted}.")
    return noise


def _read_sum(times: Any, noises: Any) -> Any:
    instance("noises", noises, list, 'a list of a "DiscreteGaussian"')
    return sum_of(*noises, times=times)


def _read_series(c: Any, log_2floor: Any, rate: Any, abel: Any, warp: Any) -> Series:
    numbers = {"c": c, "log_2floor": log_2floor, "rate": rate, "abel": abel, "warp": warp}
    c, log_2floor, rate, abel, warp = (np.asarray(FINITE.check(*item)) for item in numbers.items())
    return Series(c, log_2floor, rate, abel, warp, np.True_)  # type: ignore[arg-type]


def _read_table(
    edges: Any, widths: Any, cubics: Any, guide: Any, rate: Any, shift: Any, depth: Any
) -> Table:
    columns = [FINITE.check("cubics", row) for row in cubics]
    edges, widths = NON_NEGATIVE.check("edges", edges), NON_NEGATIVE.check("widths", widths)
    if len(columns) not in (2, 4) or any(np.shape(x) != (len(edges),) for x in (widths, *columns)):
        raise ValueError("edges, widths and each of 2 or 4 rows of cubics must have one length.")
    return Table(
        edges,
        widths,
        tuple(columns),
        np.asarray(NON_NEGATIVE.check("guide", guide), np.int32),  # type: ignore[arg-type]
        np.asarray(FINITE.check("rate", rate)),  # type: ignore[arg-type]
        static_count("shift", shift, most=_FLOAT32_BITS),
        0 if depth == 0 else static_count("depth", depth, most=_FLOAT32_BITS),
    )


KINDS = [
    by_arguments(Tulap, "epsilon", "delta"),
    by_arguments(GaussianNoise, "mu"),
    by_arguments(LaplaceNoise, "epsilon"),
    by_arguments(LinfNoise, "epsilon"),
    by_arguments(DiscreteGaussian, "sigma"),
    by_arguments(DiscreteLaplace, "scale"),
    Kind("sum_of", (Sum, WholeSum), attributes("times", "noises"), _read_sum),
    Kind("CND", (CND,), lambda noise: {"f": noise.tradeoff}, CND),
    Kind(
        "DiscreteCND",
        (DiscreteCND,),
        lambda noise: {"f": noise.tradeoff, "sensitivity": noise.sensitivity},
        DiscreteCND,
    ),
    Kind(
        "TabulatedNoise",
        (TabulatedNoise,),
        lambda noise: {"f": noise.tradeoff, "error": noise.error, "table": noise._table},
        _read_tabulated,
    ),
    Kind("series", (Series,), attributes("c", "log_2floor", "rate", "abel", "warp"), _read_series),
    Kind(
        "cubic_table",
        (Table,),
        attributes("edges", "widths", "cubics", "guide", "rate", "shift", "depth"),
        _read_table,
    ),
]
