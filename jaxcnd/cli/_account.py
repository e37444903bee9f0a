"""Find epsilon for a DP-SGD run, or the noise for a target epsilon."""

import argparse
from typing import SupportsFloat

import numpy as np

from jaxcnd import GaussianDP, Tradeoff, accounting
from jaxcnd._numerics import LEVEL, POSITIVE
from jaxcnd.cli import _numbers, _options

_SIGMA_RANGE = (0.1, 1e6)


def _rate(text: str) -> float:
    try:
        return _numbers.number(text)
    except argparse.ArgumentTypeError as error:
        raise argparse.ArgumentTypeError(f"invalid rate, which {error}") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    given = parser.add_mutually_exclusive_group(required=True)
    given.add_argument(
        "--sigma", type=_numbers.privacy_parameter, help="the noise multiplier, to find epsilon"
    )
    given.add_argument(
        "--epsilon",
        type=_numbers.privacy_parameter,
        help="the target, to find the noise multiplier",
    )
    parser.add_argument(
        "--rate",
        type=_rate,
        required=True,
        help="the Poisson sampling rate, such as 0.01 or 256/60000",
    )
    parser.add_argument("--steps", type=_numbers.size, required=True, help="the number of steps")
    parser.add_argument(
        "--delta", type=_numbers.privacy_parameter, default=1e-5, help="default 1e-5"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> None:
    def spent(sigma: SupportsFloat) -> Tradeoff:
        return accounting.compose(
            accounting.subsample(GaussianDP(1 / float(sigma)), args.rate), times=args.steps
        )

    LEVEL.check("--delta", args.delta)
    if args.steps < 1:
        raise ValueError(f"--steps must be at least 1, got {args.steps}.")
    if args.sigma is None:
        target = POSITIVE.check("--epsilon", args.epsilon)
        most, least = (spent(sigma).epsilon_at(args.delta) for sigma in _SIGMA_RANGE)
        if not least <= target <= most:
            raise ValueError(
                f"--epsilon must be between {least:.3g} and {most:.3g}, which is what sigma from "
                "1e6 to 0.1 gives for this run."
            )
        root = accounting.calibrate(lambda s: spent(s).epsilon_at(args.delta), target, _SIGMA_RANGE)
        sigma = _round_up(float(root))
    else:
        sigma = float(POSITIVE.check("--sigma", args.sigma))
    epsilon = float(spent(sigma).epsilon_at(args.delta))
    error = float(accounting.epsilon_error(spent(sigma), args.delta))
    neighbours = "add or remove one example"
    if args.json:
        run = {"sigma": sigma, "rate": args.rate, "steps": args.steps, "neighbours": neighbours}
        _options.print_json({"epsilon": epsilon, "epsilon_error": error, "delta": args.delta} | run)
        return
    print(
        f"sigma {sigma:.6g}, Poisson rate {args.rate:.6g}, {args.steps:,} steps; "
        f"neighbours {neighbours}"
    )
    print(
        f"epsilon {_round_up(epsilon):.6g} at delta {args.delta:g} (an upper bound, high by less "
        f"than about {error:.1g})"
    )


def _round_up(value: float) -> float:
    """Round up to six digits, which is the safe side for both sigma and epsilon."""
    if not 0 < value < np.inf:
        return value
    places = 5 - int(np.floor(np.log10(value)))
    return float(f"{int(np.ceil(value * 10.0**places))}e{-places}")
