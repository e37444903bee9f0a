"""Write a study's numbers, and each claim of the paper beside what was measured."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxcnd._study.experiments import LEVELS, Result, Settings, band, curves

_TABLES: dict[str, tuple[str, Any]] = {
    "type I error": ("type_i_error.csv", [0.01, 0.05]),
    "p-value cdf": ("pvalue_cdf.csv", LEVELS),
    "power": ("power.csv", [0.05]),
}
FILES = ["claims.md", *(name for name, _ in _TABLES.values())]

Claim = tuple[str, str, bool | np.bool_]


def write(folder: Path, results: list[Result], settings: Settings, seed: int) -> str:
    for experiment, (name, levels) in _TABLES.items():
        with (folder / name).open("w", newline="", encoding="utf-8") as file:
            table = csv.writer(file)
            table.writerow(
                [
                    "test",
                    "n",
                    "m",
                    "first_rate",
                    "second_rate",
                    "replicates",
                    "level",
                    "rejected",
                    "stderr",
                ]
            )
            for r in (r for r in results if r.experiment == experiment):
                for level in levels:
                    share = r.rejected[round(level * 100) - 1]
                    table.writerow(
                        [
                            r.test,
                            *r.design,
                            r.replicates,
                            level,
                            share,
                            f"{band(share, r.replicates) / 1.96:.6f}",
                        ]
                    )

    lines = [f"{settings.guarantee}, seed {seed}. Bands are 95% Monte Carlo bands.", ""]
    if repr(settings) != repr(Settings(extensions=settings.extensions)):
        lines += ["These are not the paper's settings, so its claims need not hold here.", ""]
    lines += ["| claim | measured | holds |", "|---|---|---|"]
    for claims in _type_i_claims, _cdf_claims, _power_claims:
        lines += [
            f"| {claim} | {measured} | {'yes' if holds else 'no'} |"
            for claim, measured, holds in claims(results, settings)
        ]
    text = "\n".join([*lines, "", *_overview(results, settings)]) + "\n"
    (folder / "claims.md").write_text(text, encoding="utf-8")
    return text


def _span(values: np.ndarray) -> str:
    return f"{values.min():.4f} to {values.max():.4f}"


def _type_i_claims(results: list[Result], settings: Settings) -> Iterator[Claim]:
    def measure(test: str, level: float) -> tuple[str, np.ndarray]:
        """Also return whether each rate is above (1), inside (0) or below (-1) the band."""
        rates = curves(results, "type I error", level)[test]
        strays = np.abs(rates - level) > band(level, settings.replicates[0])
        side = np.sign(rates - level) * strays
        return (
            f"{_span(rates)}; {np.count_nonzero(side)} of {side.size} rates outside the band",
            side,
        )

    for level in 0.01, 0.05:
        text, side = measure("inversion", level)
        yield f"Inversion, level {level}: every rate is inside the band", text, not side.any()
    text, side = measure("z-test", 0.01)
    yield "z-test, level 0.01: conservative at extreme rates", text, side[0] < 0 and side[-1] < 0
    text, side = measure("z-test", 0.05)
    yield (
        "z-test, level 0.05: inflated at extreme rates, 7 of 19 outside",
        text,
        side[:2].max() > 0 and side[-2:].max() > 0,
    )
    text, side = measure("DP normal", 0.01)
    yield "DP normal, level 0.01: about 0.016, every rate outside the band", text, side.min() > 0
    text, side = measure("DP normal", 0.05)
    yield (
        "DP normal, level 0.05: acceptable (at most 3 rates above the band)",
        text,
        np.sum(side > 0) <= 3,
    )
    for level, crossings in (0.01, 3), (0.05, 1):
        text, side = measure("plug-in", level)
        yield (
            f"Plug-in, level {level}: leaves the band at {crossings} (within 2)",
            text,
            abs(np.count_nonzero(side) - crossings) <= 2,
        )


def _cdf_claims(results: list[Result], settings: Settings) -> Iterator[Claim]:
    excess = {test: cdf - LEVELS for test, cdf in curves(results, "p-value cdf").items()}

    def inflated(test: str, low: float, high: float, sign: int = 1) -> tuple[str, bool]:
        chosen = (low <= LEVELS) & (high >= LEVELS)
        beyond = sign * excess[test] > band(LEVELS, settings.replicates[1])
        return f"cdf minus level: {_span(excess[test][chosen])}", beyond[chosen].mean() > 0.5

    yield "z-test p-values: inflated at levels 0.02 to 0.2", *inflated("z-test", 0.02, 0.2)
    yield "DP normal p-values: inflated below level 0.05", *inflated("DP normal", 0.01, 0.04)
    yield (
        "DP normal p-values: deflated at larger levels (0.06 to 0.4)",
        *inflated("DP normal", 0.06, 0.4, -1),
    )
    yield "Plug-in p-values: inflated (levels to 0.2)", *inflated("plug-in", 0.01, 0.2)
    yield "One-step p-values: greatly inflated (levels to 0.2)", *inflated("one-step", 0.01, 0.2)
    yield (
        "Inversion p-values: on the diagonal (within 0.005)",
        f"cdf minus level: {_span(excess['inversion'])}",
        np.abs(excess["inversion"]).max() < 0.005,
    )


def _power_claims(results: list[Result], settings: Settings) -> Iterator[Claim]:
    power = curves(results, "power", 0.05)

    def gap(test: str, other: str) -> tuple[str, float]:
        mean = float(np.mean(power[test] - power[other]))
        return f"mean difference in power {mean:+.3f}", mean

    for test, other in (
        ("non-private UMPU", "semi-private"),
        ("semi-private", "inversion"),
        ("inversion", "plug-in"),
    ):
        text, mean = gap(test, other)
        yield f"Power: {test} is above {other}", text, mean > 0
    for test, other in ("inversion", "semi-private / sqrt 2"), ("plug-in", "semi-private / 2"):
        text, mean = gap(test, other)
        yield f"Power: {test} is similar to {other} (within 0.02)", text, abs(mean) < 0.02


def _overview(results: list[Result], settings: Settings) -> Iterator[str]:
    size = min(settings.sizes, key=lambda n: abs(n - 400))
    yield f"| test | type I error at 0.01 | type I error at 0.05 | power at n = m = {size} |"
    yield "|---|---|---|---|"
    errors = [curves(results, "type I error", level) for level in (0.01, 0.05)]
    for test, power in curves(results, "power", 0.05).items():
        spans = [_span(rates[test]) if test in rates else "exact" for rates in errors]
        yield f"| {test} | {spans[0]} | {spans[1]} | {power[settings.sizes.index(size)]:.3f} |"
