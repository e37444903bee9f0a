"""Options that name the noise which somebody else added to the counts."""

import argparse
from typing import Any

from jaxcnd import DiscreteGaussian, DiscreteLaplace, GaussianNoise, LaplaceNoise
from jaxcnd._checks import POSITIVE
from jaxcnd.cli._numbers import privacy_parameter

_NOISES: dict[str, tuple[Any, str]] = {
    "discrete-gaussian": (DiscreteGaussian, "sigma"),
    "discrete-laplace": (DiscreteLaplace, "scale"),
    "gaussian": (GaussianNoise, "sigma"),
    "laplace": (LaplaceNoise, "scale"),
}


def add_arguments(guarantees: Any, parser: argparse.ArgumentParser) -> None:
    guarantees.add_argument(
        "--noise", choices=_NOISES, help="with --noisy, the noise that the counts carry"
    )
    parser.add_argument("--sigma", type=privacy_parameter, help="of either Gaussian --noise")
    parser.add_argument("--scale", type=privacy_parameter, help="of either Laplace --noise")


def noise_from(args: argparse.Namespace) -> Any:
    """Return the noise that was named, or None if a guarantee was given in its place."""
    given = [name for name in ("sigma", "scale") if getattr(args, name) is not None]
    if args.noise is None:
        if given:
            raise ValueError(f"--{given[0]} goes with --noise only.")
        return None
    kind, parameter = _NOISES[args.noise]
    if not args.noisy:
        raise ValueError("--noise describes counts that already carry it, so it needs --noisy.")
    if given != [parameter] or args.delta is not None:
        raise ValueError(f"--noise {args.noise} takes --{parameter}, and no other parameter.")
    if args.whole and not args.noise.startswith("discrete"):
        raise ValueError(f"--noise {args.noise} is not whole. Did you mean discrete-{args.noise}?")
    return kind(**{parameter: POSITIVE.check(f"--{parameter}", getattr(args, parameter))})
