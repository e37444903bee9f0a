"""Rerun the simulations of Awan and Vadhan, or study a design of your own."""

import argparse
import dataclasses
import hashlib
import shutil
import sys
import time
from pathlib import Path
from typing import Any

from jaxcnd._checks import require_extra
from jaxcnd._jax import precision
from jaxcnd._study import Settings, figures, report, run_all
from jaxcnd.cli import _options
from jaxcnd.cli._numbers import number, size, whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_guarantee(parser, "--epsilon 0.1, as in the paper")
    parser.add_argument(
        "--output", type=Path, default=Path("study"), metavar="FOLDER", help="default: study"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    parser.add_argument("--n", type=size, help="the first group's size under the null (default 30)")
    parser.add_argument(
        "--m",
        type=size,
        help="the second's (default: n, or 40 for the p-value cdf at the default n)",
    )
    parser.add_argument(
        "--sizes", type=size, nargs="+", metavar="N", help="group sizes for the power curve"
    )
    parser.add_argument(
        "--rates",
        type=number,
        nargs=2,
        metavar=("FIRST", "SECOND"),
        help="true rates for the power curve (default 0.5 0.6)",
    )
    parser.add_argument(
        "--replicates",
        type=size,
        help="for every setting (default: 20,000, 100,000 and 1,000)",
    )
    parser.add_argument("--seed", type=whole_number, default=0, help="default 0")
    parser.add_argument(
        "--paper-only",
        action="store_true",
        help="leave out Gaussian DP, delta > 0 and the Berger-Boos test",
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help="few settings and replicates, and the paper's tests only",
    )
    parser.add_argument(
        "--no-figures", action="store_true", help="write the numbers only, without Matplotlib"
    )


def _settings(args: argparse.Namespace) -> Settings:
    changes: dict[str, Any] = {"guarantee": _options.guarantee(args, default_epsilon=0.1)}
    changes["extensions"] = not (args.quick or args.paper_only)
    if args.quick:
        changes |= {
            "null_rates": (0.05, 0.5, 0.95),
            "sizes": (100, 400),
            "replicates": (500,) * 3,
        }
    if args.n is not None or args.m is not None:
        n = 30 if args.n is None else args.n
        changes |= dict.fromkeys(["null_sizes", "cdf_sizes"], (n, n if args.m is None else args.m))
    if args.replicates is not None:
        changes["replicates"] = (args.replicates,) * 3
    changes |= {
        name: tuple(given)
        for name, given in [("sizes", args.sizes), ("rates", args.rates)]
        if given
    }
    return dataclasses.replace(Settings(), **changes)


def run(args: argparse.Namespace) -> None:
    settings, key = _settings(args), _options.key_from(args.seed)
    names = [*report.FILES, *([] if args.no_figures else figures.files(settings))]
    _options.refuse_to_overwrite([args.output / name for name in names], args.overwrite)
    if not args.no_figures:
        require_extra("matplotlib", "plot")

    def announce(text: str) -> None:
        if sys.stderr.isatty():
            print(text, file=sys.stderr)

    started = time.perf_counter()
    # An unfinished study with other settings keeps a folder of its own.
    described = f"{settings!r} {args.seed} {precision.default_float()}"
    checkpoints = args.output / f".unfinished-{hashlib.sha256(described.encode()).hexdigest()[:12]}"
    results = run_all(settings, key, checkpoints, announce)
    with _options.staged(args.output) as scratch:
        summary = report.write(scratch, results, settings, args.seed)
        if not args.no_figures:
            figures.write(scratch, results, settings)
    shutil.rmtree(checkpoints)
    print(summary)
    print(f"Wrote {len(names)} files to {args.output} in {time.perf_counter() - started:.0f} s.")
