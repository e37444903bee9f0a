"""Draw a study's figures, without touching pyplot's global state."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxcnd import CND, ApproxDP, GaussianDP, GaussianNoise, LaplaceDP, plot
from jaxcnd._checks import require_extra
from jaxcnd._study.experiments import LEVELS, Result, Settings, band, curves

_ADDITIONS = ("always-valid", "inversion, Gaussian DP", "inversion, delta = 0.01")
_STYLES = {
    "z-test": ("tab:red", "-"),
    "DP normal": ("tab:green", "-"),
    "plug-in": ("tab:cyan", "-"),
    "one-step": ("tab:orange", "-"),
    "inversion": ("m", "-"),
    "non-private UMPU": ("black", "-"),
    "semi-private": ("navy", ":"),
    "semi-private / sqrt 2": ("navy", "--"),
    "semi-private / 2": ("navy", "-."),
    "always-valid": ("tab:gray", "-"),
    "inversion, Gaussian DP": ("tab:olive", "--"),
    "inversion, delta = 0.01": ("tab:brown", "--"),
}


def _drawings(settings: Settings) -> dict[str, Callable[..., None]]:
    papers = _tradeoff, _cnd, _type_i_error, _pvalue_cdf, _power
    drawings = [*papers, _additions] if settings.extensions else papers
    return {f"{draw.__name__.lstrip('_')}.png": draw for draw in drawings}


def files(settings: Settings) -> list[str]:
    return list(_drawings(settings))


def write(folder: Path, results: list[Result], settings: Settings) -> None:
    figures = require_extra("matplotlib.figure", "plot")
    papers = [result for result in results if result.test not in _ADDITIONS]
    for name, draw in _drawings(settings).items():
        figure = figures.Figure(figsize=(10, 4.2), layout="constrained")
        draw(figure, results if draw is _additions else papers, settings)
        figure.savefig(folder / name, dpi=110)


def _lines(ax: Any, x: Any, by_test: dict[str, np.ndarray]) -> None:
    order = np.argsort(x)
    for test, y in by_test.items():
        color, dashes = _STYLES[test]
        width, marker = 2.4 if test == "inversion" else 1.2, "o" if len(x) < 4 else ""
        ax.plot(
            np.asarray(x)[order],
            y[order],
            color=color,
            linestyle=dashes,
            linewidth=width,
            marker=marker,
            label=test,
        )


def _legend(figure: Any, ax: Any) -> None:
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)


def _tradeoff(figure: Any, *_: Any) -> None:
    figure.set_size_inches(5, 4.6)
    ax = plot.tradeoff(
        GaussianDP(1.0),
        labels=["the guarantee f"],
        ax=figure.subplots(),
        color="black",
        linewidth=2,
    )
    plot.tradeoff(LaplaceDP(0.6), labels=["satisfies f-DP"], ax=ax, color="tab:red", linestyle="--")
    plot.tradeoff(
        ApproxDP(1.1), labels=["crosses f: does not"], ax=ax, color="tab:blue", linestyle="-."
    )
    plot.tradeoff(
        GaussianDP(2.0), labels=["below f: does not"], ax=ax, color="tab:green", linestyle=":"
    )


def _cnd(figure: Any, *_: Any) -> None:
    for ax, draw in zip(figure.subplots(1, 2), (plot.cdf, plot.density), strict=True):
        for x in np.arange(-2.5, 3):
            ax.axvline(x, color="0.9", linewidth=0.8)
        # The cdfs meet at every half-integer, so a thin dashed line goes over a broad one.
        draw(CND(GaussianDP(1.0)), labels=["constructed CND"], ax=ax, color="lightskyblue", lw=5)
        draw(GaussianNoise(1.0), labels=["N(0, 1)"], ax=ax, color="black", lw=1.2, linestyle="--")
    figure.suptitle("Two canonical noises for 1-GDP")


def _type_i_error(figure: Any, results: list[Result], settings: Settings) -> None:
    for ax, level in zip(figure.subplots(1, 2), (0.01, 0.05), strict=True):
        margin = band(level, settings.replicates[0])
        ax.axhspan(level - margin, level + margin, color="0.88", label="95% Monte Carlo band")
        _lines(ax, settings.null_rates, curves(results, "type I error", level))
        ax.set(xlabel="common rate", ylabel="type I error", title=f"level {level}")
    _legend(figure, ax)
    figure.suptitle("{}, n = {}, m = {}".format(settings.guarantee, *settings.null_sizes))


def _pvalue_cdf(figure: Any, results: list[Result], settings: Settings) -> None:
    for ax, top in zip(figure.subplots(1, 2), (1.0, 0.2), strict=True):
        _lines(ax, LEVELS, curves(results, "p-value cdf"))
        ax.plot([0, 1], [0, 1], "k:", label="uniform")
        ax.locator_params(nbins=5)
        ax.set(
            xlabel="level",
            ylabel="share of p-values at or below it",
            xlim=(0, top),
            ylim=(0, min(1.3 * top, 1)),
        )
    _legend(figure, ax)
    figure.suptitle(
        "{}, rate {}, n = {}, m = {}".format(
            settings.guarantee, settings.cdf_rate, *settings.cdf_sizes
        )
    )


def _power(figure: Any, results: list[Result], settings: Settings) -> None:
    figure.set_size_inches(9, 4.6)
    ax = figure.subplots()
    _lines(ax, settings.sizes, curves(results, "power", 0.05))
    title = "{}, rates {} and {}".format(settings.guarantee, *settings.rates)
    ax.set(xlabel="n = m", ylabel="power at level 0.05", ylim=(0, 1.02), title=title)
    _legend(figure, ax)


def _additions(figure: Any, results: list[Result], settings: Settings) -> None:
    """Set the tests and guarantees that the paper lacks beside its own test."""
    results = [result for result in results if result.test in ("inversion", *_ADDITIONS)]
    left, right = figure.subplots(1, 2)
    margin = band(0.05, settings.replicates[0])
    left.axhspan(0.05 - margin, 0.05 + margin, color="0.88", label="95% Monte Carlo band")
    _lines(left, settings.null_rates, curves(results, "type I error", 0.05))
    left.set(xlabel="common rate", ylabel="type I error at level 0.05")
    _lines(right, settings.sizes, curves(results, "power", 0.05))
    right.set(xlabel="n = m", ylabel="power at level 0.05", ylim=(0, 1.02))
    _legend(figure, left)
    figure.suptitle(f"Additions to the paper. Lines that name no guarantee: {settings.guarantee}")
