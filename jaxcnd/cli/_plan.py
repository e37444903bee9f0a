"""Find the sample size for a private test of one or two proportions."""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxcnd import ApproxDP, Tradeoff, stats
from jaxcnd._checks import require_extra
from jaxcnd.cli import _numbers, _options

_SWEEP = np.geomspace(1 / 8, 8, 13)
"""Multiples of the given privacy parameter, which is the middle one."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    number = _numbers.number
    parser.epilog = _options.ONE_LOOK
    parser.add_argument(
        "rates", nargs="+", type=number, metavar="RATE", help="each group's true rate"
    )
    _options.add_guarantee(parser, None)
    _options.add_hypothesis(parser)
    parser.add_argument("--power", type=number, default=0.8, help="default 0.8")
    parser.add_argument("--alpha", type=number, default=0.05, help="the level (default 0.05)")
    parser.add_argument(
        "--allocation", type=number, help="the second group's size over the first's (default 1)"
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the size against epsilon or mu"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the plot's file")
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> None:
    if len(args.rates) > 2:
        raise ValueError("Give the true rate of one group, or of each of two.")
    if args.allocation is not None and len(args.rates) == 1:
        raise ValueError("--allocation is for two groups.")
    if not args.power > args.alpha:
        raise ValueError(f"--power must be above --alpha, got {args.power} and {args.alpha}.")
    null = _options.null_value(args, len(args.rates))
    if args.plot:
        require_extra("matplotlib", "plot")
        _options.refuse_to_overwrite([args.plot], args.overwrite)
    f = _options.guarantee(args)
    private = _sizes(args, null, f, args.sensitivity)
    plain = _sizes(args, null, ApproxDP(math.inf), 1.0)
    if args.plot:
        _plot(args, null, plain[0])
    if args.json:
        report = {"guarantee": {"family": type(f).__name__, **vars(f)}, "rates": args.rates}
        report |= {"null": null, "alternative": args.alternative, "sensitivity": args.sensitivity}
        report |= {"power": args.power, "alpha": args.alpha, "whole": args.whole}
        _options.print_json(report | {"sizes": private, "nonprivate_sizes": plain})
        return
    print(f"For power {args.power:g} at level {args.alpha:g} ({args.alternative}):")
    for name, sizes in (f"With {f}", private), ("Without privacy", plain):
        total = f", {sum(sizes):,} in all" if len(sizes) == 2 else ""
        print(f"{name}: {' and '.join(f'{size:,}' for size in sizes)}{total}")


def _sizes(args: argparse.Namespace, null: float, f: Tradeoff, sensitivity: float) -> list[int]:
    noise, scale = _options.noise_on_counts(f, sensitivity, args.whole)
    first, test = args.rates[0], (noise, args.power, args.alpha, args.alternative)
    if len(args.rates) == 1:
        return [int(stats.binomial_sample_size(null, first, *test, **scale))]
    allocation = 1.0 if args.allocation is None else args.allocation
    options = {"allocation": allocation, "difference": null, **scale}
    n = np.float64(stats.two_proportion_sample_size(first, args.rates[1], *test, **options))
    return [int(n), int(stats.second_size(n, allocation))]


def _plot(args: argparse.Namespace, null: float, without_privacy: int) -> None:
    name = next(name for name in ("epsilon", "mu", "laplace") if getattr(args, name) is not None)
    if not 0 < getattr(args, name) < math.inf:
        raise ValueError(f"--plot needs a positive, finite --{name} to vary.")
    values = getattr(args, name) * _SWEEP
    guarantees = (_options.guarantee(argparse.Namespace(**vars(args) | {name: v})) for v in values)
    sizes = [_sizes(args, null, f, args.sensitivity)[0] for f in guarantees]

    figure: Any = require_extra("matplotlib.figure", "plot").Figure(layout="constrained")
    ax = figure.subplots()
    ax.loglog(values, sizes, marker="o", markevery=[len(values) // 2], label="private")
    ax.axhline(without_privacy, color="grey", linestyle="--", label="without privacy")
    ax.set(xlabel="mu" if name == "mu" else "epsilon", title=f"Power {args.power:g}")
    ax.set(ylabel="sample size" if len(args.rates) == 1 else "size of the first group")
    ax.legend()
    with _options.staged(args.plot.parent) as scratch:
        figure.savefig(scratch / args.plot.name, format=args.plot.suffix[1:] or "png")
