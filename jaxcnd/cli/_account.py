"""Find what a DP-SGD run or a saved guarantee spends, or the noise that meets a target."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, SupportsFloat, get_args

import numpy as np

from jaxcnd import GaussianDP, Tradeoff, accounting, plot, training
from jaxcnd._checks import LEVEL, POSITIVE, require_extra
from jaxcnd._json import LARGEST, from_json
from jaxcnd.accounting import FALSE_POSITIVE_RATES, Sampling, attack_terms
from jaxcnd.cli import _numbers, _options
from jaxcnd.tradeoffs import Neighbours

_SIGMA_RANGE = (0.1, 1e6)
_SCHEME = {
    "neighbours": "add-remove",
    "group": 1,
    "sampling": "poisson",
    "max_batch_size": None,
    "dataset_size": None,
}
"""The options that go to ``dp_sgd``, and their defaults."""
_SAMPLERS = {"poisson": "Poisson", "fixed": "fixed-size batches at", "allocation": "allocation at"}


def _rate(text: str) -> float:
    try:
        return _numbers.number(text)
    except argparse.ArgumentTypeError as error:
        raise argparse.ArgumentTypeError(f"invalid rate, which {error}") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    given = parser.add_mutually_exclusive_group(required=True)
    parameter = _numbers.privacy_parameter
    given.add_argument(
        "file", nargs="?", type=Path, metavar="FILE", help="what to_json wrote, in place of a run"
    )
    given.add_argument("--sigma", type=parameter, help="the noise multiplier, to find epsilon")
    given.add_argument("--epsilon", type=parameter, help="the target, to find the noise multiplier")
    given.add_argument("--tpr", type=_rate, help="or a target for an attack's true-positive rate")
    parser.add_argument("--fpr", type=_rate, help="its false-positive rate (default 1%%)")
    parser.add_argument("--rate", type=_rate, help="the sampling rate, such as 0.01 or 256/60000")
    parser.add_argument("--steps", type=_numbers.size, help="the number of steps")
    parser.add_argument("--delta", type=parameter, default=1e-5, help="default 1e-5")
    parser.add_argument("--neighbours", choices=get_args(Neighbours), help="default add-remove")
    parser.add_argument(
        "--group", type=_numbers.size, help="how many examples the neighbours differ in"
    )
    parser.add_argument(
        "--sampling", choices=get_args(Sampling), help="default poisson; shuffling is none of these"
    )
    parser.add_argument(
        "--max-batch-size", type=_numbers.size, help="where Poisson batches are cut"
    )
    parser.add_argument("--dataset-size", type=_numbers.size, help="goes with --max-batch-size")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the curve, as .png or .pdf")
    parser.add_argument("--overwrite", action="store_true", help="replace that file")
    parser.set_defaults(usage_error=parser.error)


def run(args: argparse.Namespace) -> None:
    _require_one_source(args)
    LEVEL.check("--delta", args.delta)
    if args.plot:
        require_extra("matplotlib", "plot")
        _options.refuse_to_overwrite([args.plot], args.overwrite)
    fpr = 0.01 if args.fpr is None else float(LEVEL.check("--fpr", args.fpr))
    f, source = (_saved(args.file), {}) if args.file else _run(args, fpr)
    report = accounting.summary(f, args.delta, sorted({*FALSE_POSITIVE_RATES, fpr})) | source
    if args.json:
        _options.print_json(report)
    else:
        print(f"{args.file or _describe_run(report)}; neighbours {f.neighbours or 'not stated'}")
        _print_spending(report)
    if args.plot:
        _draw(f, report["mu"], args.plot)


def _require_one_source(args: argparse.Namespace) -> None:
    given = [name for name in ("rate", "steps", *_SCHEME) if getattr(args, name) is not None]
    if args.file and given:
        args.usage_error(f"--{given[0].replace('_', '-')} describes a run, which FILE already does")
    if not args.file and (missing := [f"--{x}" for x in ("rate", "steps") if x not in given]):
        args.usage_error(f"the following arguments are required: {', '.join(missing)}")


def _saved(path: Path) -> Tradeoff:
    """Return a file's guarantee: one use's for a noise, the run's for a plan, a budget's target."""
    with path.open("rb") as file:
        text = file.read(LARGEST + 1)
    try:
        thing = from_json(text)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if isinstance(thing, training.Plan):
        return thing.guarantee()
    if isinstance(thing, accounting.Budget):
        return thing.target
    return thing if isinstance(thing, Tradeoff) else thing.tradeoff


def _run(args: argparse.Namespace, fpr: float) -> tuple[Tradeoff, dict[str, Any]]:
    """Return the guarantee of the run that the options describe, and its settings."""
    if args.steps < 1:
        raise ValueError(f"--steps must be at least 1, got {args.steps}.")
    scheme: dict[str, Any] = {
        name: default if getattr(args, name) is None else getattr(args, name)
        for name, default in _SCHEME.items()
    }

    def spent(sigma: SupportsFloat) -> Tradeoff:
        return accounting.dp_sgd(float(sigma), args.rate, args.steps, **scheme)

    f = spent(sigma := _sigma(args, spent, fpr))
    settings = {"sigma": sigma, "rate": args.rate, "steps": args.steps}
    return f, settings | scheme | {"neighbours": f.neighbours}


def _sigma(args: argparse.Namespace, spent: Callable[[Any], Tradeoff], fpr: float) -> float:
    if args.sigma is not None:
        return float(POSITIVE.check("--sigma", args.sigma))

    def cost(sigma: SupportsFloat) -> float:
        if args.tpr is None:
            return float(spent(sigma).epsilon_at(args.delta))
        return attack_terms(spent(sigma), [fpr]).true_positive_rates[0]

    name = "--epsilon" if args.tpr is None else "--tpr"
    target = POSITIVE.check(name, args.epsilon) if args.tpr is None else LEVEL.check(name, args.tpr)
    most, least = map(cost, _SIGMA_RANGE)
    if not least <= target <= most:
        raise ValueError(
            f"{name} must be between {least:.3g} and {most:.3g}, which is what sigma from "
            "1e6 to 0.1 gives for this run."
        )
    return _round_up(float(accounting.calibrate(cost, target, _SIGMA_RANGE)))


def _describe_run(report: dict[str, Any]) -> str:
    cut, size = report["max_batch_size"], report["dataset_size"]
    return (
        f"sigma {report['sigma']:.6g}, {_SAMPLERS[report['sampling']]} rate {report['rate']:.6g}"
        + (f", cut at {cut:,} of {size:,}" if cut else "")
        + f", {report['steps']:,} steps"
    )


def _print_spending(report: dict[str, Any]) -> None:
    print(
        f"epsilon {_round_up(report['epsilon']):.6g} at delta {report['delta']:g} (an upper bound, "
        f"high by less than about {report['epsilon_error']:.1g})"
    )
    rates = (
        f"{100 * _round_up(point['tpr'], 4):.4g}% at {100 * point['fpr']:g}%"
        for point in report["attack"]
    )
    print(f"the best attack's true positives: {' and '.join(rates)} false positives")
    print(f"mu {_round_up(report['mu'], 4):.4g} (Gaussian DP, to within 1e-8 of the curve)")


def _draw(f: Tradeoff, mu: float, path: Path) -> None:
    # A bare figure needs no display.
    figure = require_extra("matplotlib.figure", "plot").Figure(layout="constrained")
    ax = plot.tradeoff(f, labels=["this run"], ax=figure.subplots())
    if np.isfinite(mu):
        plot.tradeoff(GaussianDP(mu), labels=[f"Gaussian DP, mu = {mu:.3g}"], ax=ax, linestyle="--")
    with _options.staged(path.parent) as scratch:
        figure.savefig(scratch / path.name, dpi=150, format=path.suffix[1:] or "png")


def _round_up(value: float, digits: int = 6) -> float:
    """Round up, which is the safe side for sigma and for all that a run spends."""
    if not 0 < value < np.inf:
        return value
    places = digits - 1 - int(np.floor(np.log10(value)))
    return float(f"{int(np.ceil(value * 10.0**places))}e{-places}")
