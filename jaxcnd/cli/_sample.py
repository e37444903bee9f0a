"""Draw canonical noise, show how closely it matches its guarantee, and privatize counts."""

import argparse
import time
from pathlib import Path

import numpy as np

from jaxcnd import CND, Noise
from jaxcnd.cli import _options
from jaxcnd.cli._numbers import size, whole_number

_LEVELS = np.array([0.001, 0.01, 0.05, 0.1, 0.25, 0.5])
_MOST_DRAWS = 500_000_000
_ASPIRIN_TRIAL = {"aspirin, of 11,037": 104, "placebo, of 11,034": 189}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_guarantee(parser, "--epsilon 1")
    parser.add_argument("--draws", type=size, default=10_000_000, help="default: ten million")
    parser.add_argument(
        "--counts",
        type=whole_number,
        nargs="+",
        metavar="COUNT",
        help="counts to privatize (default: heart attacks in the Physicians' Health Study)",
    )
    parser.add_argument(
        "--whole", action="store_true", help="round the noise on the counts, but not the draws"
    )
    parser.add_argument("--seed", type=whole_number, help="default: from the system")
    parser.add_argument("--output", type=Path, metavar="FILE.npy", help="write the draws here")
    parser.add_argument("--overwrite", action="store_true", help="replace the output file")


def run(args: argparse.Namespace) -> None:
    if not 1 <= args.draws <= _MOST_DRAWS:
        raise ValueError(
            f"--draws must be from 1 to {_MOST_DRAWS:,}, got {args.draws}. For more, "
            "use jaxcnd.montecarlo."
        )
    _options.refuse_to_overwrite([args.output] if args.output else [], args.overwrite)
    f = _options.guarantee(args, default_epsilon=1.0)
    noise, key = CND(f), _options.key_from(args.seed)
    started = time.perf_counter()
    draws = np.asarray(noise.sample(key, args.draws))
    print(
        f"{args.draws:,} draws for {f} in {time.perf_counter() - started:.2f} s, compiling included"
    )
    if args.output:
        with (
            _options.staged(args.output.parent) as scratch,
            (scratch / args.output.name).open("wb") as file,
        ):
            np.save(file, draws)
        print(f"Wrote {args.output}")
    _show_match(noise, np.sort(draws))

    print(
        "\nPrivatized counts"
        if args.counts
        else "\nHeart attacks in the Physicians' Health Study, privatized"
    )
    names = (
        [f"count {i + 1}" for i in range(len(args.counts))] if args.counts else list(_ASPIRIN_TRIAL)
    )
    counts = args.counts or list(_ASPIRIN_TRIAL.values())
    noisy = _options.noisy_counts(counts, f, args.seed, args.whole)
    for name, value in zip(names, noisy, strict=True):
        print(f"  {name}: {_options.show_count(value)}")
    print(
        "Each count is its own release under this guarantee."
        if args.seed is None
        else _options.SEEDED
    )


def _show_match(noise: Noise, ordered: np.ndarray) -> None:
    def share_below(x: np.ndarray) -> np.ndarray:
        return np.searchsorted(ordered, x, side="right") / ordered.size

    print("\nThe best attack on N against N + 1, measured on the draws")
    print(f"  {'type I error':>12}  {'measured':>9}  {'type II error':>13}  {'measured':>9}")
    cuts = -np.asarray(noise.quantile(_LEVELS))
    for row in zip(
        _LEVELS,
        1 - share_below(cuts),
        np.asarray(noise.tradeoff(_LEVELS)),
        share_below(cuts - 1),
        strict=True,
    ):
        print("  {:12.6f}  {:9.6f}  {:13.6f}  {:9.6f}".format(*row))
    levels = np.linspace(0, 1, 10_001)[1:-1]
    gap = np.abs(share_below(np.asarray(noise.quantile(levels))) - levels).max()
    print(
        f"Largest gap between the empirical and exact cdfs: {gap:.2g} (under "
        f"{1.358 / np.sqrt(ordered.size):.2g} in 95% of runs)"
    )
    print(
        f"Variance: {float(noise.variance()):.6g} exact, "
        f"{np.dot(ordered, ordered) / ordered.size:.6g} measured"
    )
