"""Pictures of guarantees, noises, audits and sweeps. These need the ``plot`` extra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcnd._checks import describe, one_of, require_extra
from jaxcnd._jax import precision
from jaxcnd.audit import EmpiricalTradeoff
from jaxcnd.montecarlo import Sweep, by_output
from jaxcnd.noise import Noise, require_noise
from jaxcnd.tradeoffs import Tradeoff, require_tradeoff

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["audit", "cdf", "density", "sweep", "tradeoff"]

_LONGEST_LABEL = 56
"""A longer repr would crowd the legend, so the class's name stands in."""
_NEAR_ZERO = np.geomspace(1e-7, 1e-2, 60)
_ALPHA = np.unique(np.r_[np.linspace(0, 1, 501), _NEAR_ZERO, 1 - _NEAR_ZERO])
_MOST_CURVES = 100
_LOG_POINTS = 400
"""Straight pieces bend on log axes, so they are drawn through this many more points."""


def tradeoff(
    *guarantees: Tradeoff,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw tradeoff curves, with the diagonal of perfect privacy.

    Args:
        *guarantees: The guarantees. A batch gives several lines of one colour.
        labels: A legend entry for each argument. The default is its repr, or if that is long its
            class's name.
        ax: The Matplotlib axes to draw on. By default they are those of a new figure.
        **style: Options for Matplotlib's ``plot``, such as ``color``.

    Returns:
        The axes.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> ax = Figure().subplots()
        >>> ax = jaxcnd.plot.tradeoff(jaxcnd.GaussianDP(1.0), ax=ax)
        >>> ax.get_legend_handles_labels()[1]
        ['GaussianDP(mu=1.0)']
    """
    for f in guarantees:
        require_tradeoff("Each guarantee", f)
    ax = _axes(ax)
    ax.plot([0, 1], [1, 0], color="0.75", linewidth=0.8)
    ax.set(xlabel="type I error", ylabel="type II error", xlim=(0, 1), ylim=(0, 1), aspect="equal")
    return _curves(ax, guarantees, "__call__", _ALPHA, labels, style)


def density(
    *noises: Noise, labels: Sequence[str] | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the densities of noises.

    Args:
        *noises: The noises. A batch gives several lines of one colour.
        labels: A legend entry for each argument. The default is its repr, or if that is long its
            class's name.
        ax: The Matplotlib axes to draw on. By default they are those of a new figure.
        **style: Options for Matplotlib's ``plot``, such as ``color``.

    Returns:
        The axes.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> ax = Figure().subplots()
        >>> ax = jaxcnd.plot.density(jaxcnd.GaussianNoise(sigma=2), ax=ax)
        >>> ax.get_legend_handles_labels()[1]
        ['GaussianNoise(mu=0.5, sigma=2.0)']
    """
    return _distribution(noises, "pdf", "density", labels, ax, style)


def cdf(
    *noises: Noise, labels: Sequence[str] | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the cdfs of noises.

    Args:
        *noises: The noises. A batch gives several lines of one colour.
        labels: A legend entry for each argument. The default is its repr, or if that is long its
            class's name.
        ax: The Matplotlib axes to draw on. By default they are those of a new figure.
        **style: Options for Matplotlib's ``plot``, such as ``color``.

    Returns:
        The axes.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> ax = Figure().subplots()
        >>> ax = jaxcnd.plot.cdf(jaxcnd.GaussianNoise(sigma=2), labels=["normal"], ax=ax)
        >>> ax.get_legend_handles_labels()[1]
        ['normal']
    """
    return _distribution(noises, "cdf", "cdf", labels, ax, style)


def audit(
    curve: EmpiricalTradeoff,
    f: Tradeoff | None = None,
    *,
    log_roc: bool = False,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw an empirical curve and its band, with any claim and the claim's worst violation.

    Args:
        curve: The result of ``audit.empirical_tradeoff``.
        f: The claimed guarantee, if there is one.
        log_roc: Whether to draw the true positive rate against the false positive rate, on log
            axes. That shows the attacks that are rarely wrong. The second sample is the positives.
        ax: The Matplotlib axes to draw on. By default they are those of a new figure.
        **style: Options for Matplotlib's ``plot``, for the empirical curve.

    Returns:
        The axes.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> import numpy as np
        >>> draws = np.random.default_rng(0).normal(size=(2, 10_000))
        >>> curve = jaxcnd.audit.empirical_tradeoff(draws[0], draws[1] + 1)
        >>> ax = jaxcnd.plot.audit(curve, jaxcnd.GaussianDP(0.5), ax=Figure().subplots())
        >>> ax.get_legend_handles_labels()[1]
        ['claim', 'best attack found', '95% band', 'worst violation']
        >>> ax = jaxcnd.plot.audit(curve, log_roc=True, ax=Figure().subplots())
        >>> ax.get_ylabel(), ax.get_yscale()
        ('true positive rate', 'log')
    """
    if not isinstance(curve, EmpiricalTradeoff):
        raise TypeError(f"curve must come from audit.empirical_tradeoff, got {describe(curve)}.")
    if not isinstance(log_roc, bool | np.bool_):
        raise TypeError(f"log_roc must be True or False, got {describe(log_roc)}.")
    verdict = None if f is None else curve.verdict(f)
    claims, labels = ([], []) if f is None else ([f], ["claim"])
    dashed: dict[str, Any] = {"color": "black", "linestyle": "--"}
    alpha, heights = curve.alpha, [curve.beta, curve.lower, curve.upper]
    if log_roc:
        least = _least_shown(curve)
        alpha = np.union1d(np.geomspace(least, 1, _LOG_POINTS), alpha[alpha > least])
        heights = [1 - np.interp(alpha, curve.alpha, height) for height in heights]
        # The claim is read as verdict reads it. Float32 could round a small power away.
        with precision.host_float64():
            ax = _curves(_roc_axes(ax, least), claims, "power", alpha, labels, dashed)
    else:
        ax = tradeoff(*claims, labels=labels, ax=ax, **dashed)
    estimate, one_edge, other_edge = heights
    defaults: dict[str, Any] = {"label": "best attack found"}
    (line,) = ax.plot(alpha, estimate, **defaults | style)
    band = f"{100 * curve.confidence:g}% band"
    ax.fill_between(
        alpha, one_edge, other_edge, color=line.get_color(), alpha=0.25, linewidth=0, label=band
    )
    if f is not None and verdict is not None and verdict.violated:
        with precision.host_float64():
            beta = float(f(verdict.alpha)) - verdict.shortfall
        ax.plot(verdict.alpha, 1 - beta if log_roc else beta, "rx", label="worst violation")
    ax.legend(frameon=False)
    return ax


def _least_shown(curve: EmpiricalTradeoff) -> float:
    """Return the power of ten at which log axes start, near the least rate that was measured."""
    # Over fewer than two decades, Matplotlib labels the minor ticks, and the labels collide.
    return 10.0 ** min(np.floor(np.log10(curve._finest_rate)), -2)


def _roc_axes(ax: Axes | None, least: float) -> Axes:
    ax = _axes(ax)
    ax.plot([least, 1], [least, 1], color="0.75", linewidth=0.8)
    ax.set(xscale="log", yscale="log", xlabel="false positive rate", ylabel="true positive rate")
    ax.set(xlim=(least, 1), ylim=(least, 1), aspect="equal")
    return ax


def sweep(
    result: Sweep,
    x: str | None = None,
    *,
    confidence: float = 0.95,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a sweep's means along one setting, each with the band of its intervals.

    Args:
        result: The result of ``montecarlo.sweep``.
        x: The setting on the horizontal axis, by default the first. There is a curve for each
            combination of the others, and for each number that ``fn`` returned.
        confidence: That of each point's interval.
        ax: The Matplotlib axes to draw on. By default they are those of a new figure.
        **style: Options for Matplotlib's ``plot``, such as ``marker``.

    Returns:
        The axes.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> grid = {"maxval": [1.0, 2.0, 3.0], "minval": [0.0, 0.5]}
        >>> result = jaxcnd.montecarlo.sweep(jax.random.uniform, jax.random.key(0), 1000, grid)
        >>> jaxcnd.plot.sweep(result, ax=Figure().subplots()).get_legend_handles_labels()[1]
        ['minval = 0.0', 'minval = 0.5']
    """
    if not isinstance(result, Sweep):
        raise TypeError(f"result must come from montecarlo.sweep, got {describe(result)}.")
    others = dict(result.grid)
    one_of("x", x := x or next(iter(others)), others)
    outputs, mean, _, low, high = by_output(result, confidence)
    curves = [np.moveaxis(y, [*others].index(x), -1) for y in (mean, low, high)]
    if (count := curves[0][..., 0].size) > _MOST_CURVES:
        raise ValueError(f"That is {count:,} curves, over {_MOST_CURVES}. Plot from to_pandas().")
    values, ax = others.pop(x), _axes(ax)
    is_numeric = all(isinstance(value, int | float | np.number) for value in values)
    places = np.array(values, float) if is_numeric else np.arange(len(values))
    order = np.argsort(places)
    for *cell, output in np.ndindex(curves[0].shape[:-1]):
        named = zip(others.items(), cell, strict=True)
        words = [outputs[output], *(f"{name} = {_label(axis[i])}" for (name, axis), i in named)]
        y, *ends = (curve[*cell, output][order] for curve in curves)
        options: dict[str, Any] = {"label": ", ".join(filter(None, words))} | style
        (line,) = ax.plot(places[order], y, **options)
        ax.fill_between(places[order], *ends, color=line.get_color(), alpha=0.25, linewidth=0)
    if not is_numeric:
        ax.set_xticks(places, [*map(_label, values)])
    ax.set(xlabel=x, ylabel="mean")
    if count > 1:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _label(value: Any) -> str:
    text = str(getattr(value, "__name__", value))
    return text if len(text) <= _LONGEST_LABEL else type(value).__name__


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = require_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    return ax


def _distribution(
    noises: Sequence[Noise],
    method: str,
    name: str,
    labels: Sequence[str] | None,
    ax: Axes | None,
    style: Any,
) -> Axes:
    for noise in noises:
        require_noise(noise)
    widest = max((float(np.max(noise.quantile(0.998))) for noise in noises), default=1.0)
    reach = 1.15 * widest or 1.0
    ax = _curves(_axes(ax), noises, method, np.linspace(-reach, reach, 2001), labels, style)
    ax.set(xlabel="x", ylabel=name)
    return ax


def _curves(
    ax: Axes,
    nodes: Sequence[Any],
    method: str,
    x: np.ndarray,
    labels: Sequence[str] | None,
    style: Any,
) -> Axes:
    if labels is not None and len(labels) != len(nodes):
        raise ValueError(
            f"labels must have one entry for each of the {len(nodes)} curves, got {len(labels)}."
        )
    for i, node in enumerate(nodes):
        y = np.asarray(getattr(node, method)(x.reshape(-1, *[1] * len(node._shape))))
        text = _label(node)
        first, *rest = ax.plot(
            x, y.reshape(x.size, -1), **{"label": text if labels is None else labels[i]} | style
        )
        for line in rest:
            line.set(label="_batch", color=first.get_color())
    if nodes:
        ax.legend(frameon=False, fontsize="small")
    return ax
