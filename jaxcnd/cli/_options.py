"""Options and output that the commands share."""

import argparse
import contextlib
import json
import math
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax import Array

from jaxcnd import (
    CND,
    ApproxDP,
    DiscreteCND,
    GaussianDP,
    LaplaceDP,
    Noise,
    Tradeoff,
    privatize,
    release,
)
from jaxcnd._checks import POSITIVE, PROBABILITY
from jaxcnd._kinds import plain_numbers
from jaxcnd.cli._numbers import number, privacy_parameter
from jaxcnd.stats import ALTERNATIVES, DIFFERENCE

SEEDED = "NOT PRIVATE: anyone with the seed can remove this noise. Leave out --seed to publish."
ONE_LOOK = (
    "No test here allows repeated looks. Fix the sizes in advance and test once: testing again as "
    "data arrive rejects a true null far more often than the level says."
)


def add_guarantee(parser: argparse.ArgumentParser, default: str | None) -> Any:
    """Return the group of which one option must be given, unless there is a default."""
    group = parser.add_argument_group("guarantee", f"Default: {default}." if default else None)
    kinds = group.add_mutually_exclusive_group(required=default is None)
    kinds.add_argument("--epsilon", type=privacy_parameter, help="(epsilon, delta)-DP")
    kinds.add_argument("--mu", type=privacy_parameter, help="Gaussian DP")
    kinds.add_argument("--laplace", type=privacy_parameter, metavar="EPSILON", help="Laplace DP")
    group.add_argument("--delta", type=privacy_parameter, help="goes with --epsilon (default 0)")
    return kinds


def guarantee(args: argparse.Namespace, default_epsilon: float = math.nan) -> Tradeoff:
    if args.mu is None and args.laplace is None:
        return ApproxDP(
            default_epsilon if args.epsilon is None else args.epsilon, args.delta or 0.0
        )
    if args.delta is not None:
        raise ValueError("--delta goes with --epsilon only.")
    return LaplaceDP(args.laplace) if args.mu is None else GaussianDP(args.mu)


def add_hypothesis(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--p", type=number, help="the null rate for one group (default 0.5)")
    parser.add_argument(
        "--margin", type=number, help="the null for two groups: first rate - second (default 0)"
    )
    parser.add_argument("--alternative", choices=ALTERNATIVES, default="two-sided")
    parser.add_argument(
        "--sensitivity",
        type=privacy_parameter,
        default=1.0,
        help="the most that one person can move a count (default 1)",
    )
    parser.add_argument(
        "--whole", action="store_true", help="the noise is rounded, so noisy counts are whole"
    )


def noise_on_counts(
    f: Tradeoff, sensitivity: float, whole: bool
) -> tuple[Noise | DiscreteCND, dict[str, Any]]:
    """Return the noise of a release, and the keywords that go with it in ``stats``."""
    return (DiscreteCND(f, sensitivity), {}) if whole else (CND(f), {"sensitivity": sensitivity})


def null_value(args: argparse.Namespace, groups: int) -> float:
    """Check the hypothesis. Return the null rate of one group, or the null difference of two."""
    POSITIVE.check("--sensitivity", args.sensitivity)
    if groups > 2 and (args.p, args.margin, args.alternative) != (None, None, "two-sided"):
        raise ValueError(
            "Three or more groups are tested for equal rates, without --p, --margin or "
            "--alternative."
        )
    if groups >= 2:
        if args.p is not None:
            raise ValueError("--p is for one group. Two groups are tested against each other.")
        return float(DIFFERENCE.check("--margin", args.margin or 0.0))
    if args.margin is not None:
        raise ValueError("--margin is for two groups. One group is tested against --p.")
    return float(PROBABILITY.check("--p", 0.5 if args.p is None else args.p))


def key_from(seed: int | None) -> Array:
    if seed is not None and not 0 <= seed < 2**63:
        raise ValueError(f"--seed must be from 0 to 2^63 - 1, got {seed}.")
    return jax.random.key(secrets.randbits(63) if seed is None else seed)


def noisy_counts(
    counts: list[int], f: Tradeoff, seed: int | None, whole: bool, sensitivity: float = 1.0
) -> list[float]:
    """Release counts exactly, or reproducibly and without privacy if there is a seed."""
    if seed is None:
        return release(counts, f, [sensitivity] * len(counts), whole=whole).tolist()
    noisy = privatize(jax.random.fold_in(key_from(seed), 1), counts, CND(f), sensitivity).tolist()
    return [*map(round, noisy)] if whole else noisy


def show_count(noisy: float) -> str:
    return str(noisy) if isinstance(noisy, int) else f"{noisy:.3f}"


def print_json(report: dict[str, Any]) -> None:
    print(json.dumps(plain_numbers(report), indent=2))


def refuse_to_overwrite(paths: list[Path], overwrite: bool) -> None:
    for path in paths:
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder, so a file cannot be written there.")
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists. Pass --overwrite to replace it.")


@contextlib.contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files move into ``folder`` only once all are complete."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".jaxcnd-") as scratch:
        yield Path(scratch)
        for path in sorted(Path(scratch).iterdir()):
            path.replace(folder / path.name)
