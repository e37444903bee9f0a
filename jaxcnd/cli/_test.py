"""Test one proportion, or compare several, from counts that it privatizes."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

from jaxcnd import Noise, Tradeoff, stats
from jaxcnd._checks import LEVEL
from jaxcnd.cli import _given_noise, _numbers, _options
from jaxcnd.noise import WholeNoise
from jaxcnd.stats import check_size

_USAGE = "Give COUNT N or COUNT/N for one group, and the same again for each further one."
_NOISY_HINT = "For counts with noise, pass --noisy."
_WHOLE_HINT = "For noise that is not whole, leave out --whole, or name another --noise."
_LOOKS_WHOLE = (
    "A noisy count is a whole number, which this noise almost never gives. If the noise or the "
    "count was rounded, pass --whole or a discrete --noise, or the p-value may be too small."
)
_REPLICATES, _SIMULATION_SEED = 9999, 0
"""For three or more groups. The simulation is no secret, and one seed gives one answer."""
_NO_WIDTH = ", a single point because the noisy data are too extreme for any value in range"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _options.ONE_LOOK
    parser.add_argument(
        "numbers",
        nargs="+",
        metavar="COUNT N",
        help="a count and its group's size, or COUNT/N, for each group",
    )
    _given_noise.add_arguments(_options.add_guarantee(parser, None), parser)
    _options.add_hypothesis(parser)
    parser.add_argument("--confidence", type=_numbers.number, default=0.95, help="default 0.95")
    parser.add_argument(
        "--berger-boos",
        action="store_true",
        help="for two groups, a test that keeps its level however small they are",
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--noisy",
        action="store_true",
        help="the counts already carry this guarantee's canonical noise, or --noise",
    )
    source.add_argument(
        "--seed", type=_numbers.whole_number, help="reproducible noise, which is not private"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> None:
    # Everything is checked before the release, so that a mistake spends no budget.
    named = _given_noise.noise_from(args)
    is_whole = args.whole or isinstance(named, WholeNoise)
    counts, sizes = _parse(args.numbers, args.noisy, is_whole)
    null = _options.null_value(args, len(sizes))
    if args.sensitivity < 1 and not args.noisy:
        raise ValueError("--sensitivity must be at least 1, the least by which a count can move.")
    if args.berger_boos and len(sizes) != 2:
        raise ValueError("--berger-boos is for two groups. The test for one is already exact.")
    LEVEL.check("--confidence", args.confidence)
    if args.noisy and not is_whole and any(count.is_integer() for count in counts):
        warnings.warn(_LOOKS_WHOLE, stacklevel=1)
    if named is None:
        f = _options.guarantee(args)
        noise, scale = _options.noise_on_counts(f, args.sensitivity, is_whole)
        if not args.noisy:
            counts = _options.noisy_counts(counts, f, args.seed, is_whole, args.sensitivity)
        report, ending = _guarantee_in_words(f, args)
    else:
        noise, scale = named, {"sensitivity": args.sensitivity}
        report = {"distribution": {"family": args.noise, "width": args.sigma or args.scale}}
        ending = f"Noise assumed, with nothing more spent: {named}."
    report |= {
        "sensitivity": args.sensitivity,
        "whole": is_whole,
        "noise": "given" if args.noisy else "exact" if args.seed is None else "seeded",
        "private": args.seed is None,
    }
    with warnings.catch_warnings():
        # The report says which intervals are empty.
        warnings.filterwarnings("ignore", ".*intervals are empty")
        report |= _analyse(counts, sizes, null, noise, scale, args)
    if args.json:
        _options.print_json(report | ({} if args.seed is None else {"warning": _options.SEEDED}))
    else:
        _print_text(report)
        print(ending)


def _guarantee_in_words(f: Tradeoff, args: argparse.Namespace) -> tuple[dict[str, Any], str]:
    """Return the report's first fields, and the text's last line."""
    change = "one person's outcome changes"
    if args.sensitivity != 1:
        change = f"one person moves one count by at most {args.sensitivity:g}"
    neighbours = f"{change}; group sizes are public"
    fields = {"guarantee": {"family": type(f).__name__, **vars(f)}, "neighbours": neighbours}
    if args.seed is not None:
        return fields, f"Noise for {f}. {_options.SEEDED}"
    status = "assumed, with nothing more spent" if args.noisy else "spent"
    return fields, f"Guarantee {status}: {f}, where {neighbours}."


def _read(name: str, reader: Callable[[str], Any], text: str, hint: str = "") -> Any:
    try:
        return reader(text)
    except argparse.ArgumentTypeError as error:
        raise ValueError(f"{name} {error}. {hint}") from None


def _parse(words: list[str], noisy: bool, whole: bool) -> tuple[list[Any], list[int]]:
    numbers: list[str] = []
    for word in words:
        # A slash joins a count to its size, so it can only come where a count is due.
        if word.count("/") > (len(numbers) % 2 == 0):
            raise ValueError(_USAGE)
        numbers += word.split("/")
    if len(numbers) % 2:
        raise ValueError(_USAGE)
    if any("%" in text for text in numbers):
        raise ValueError("A count and its size cannot be percentages.")
    sizes = [_read("N", _numbers.size, text) for text in numbers[1::2]]
    reader = _numbers.number if noisy and not whole else _numbers.whole_number
    hint = _NOISY_HINT if not noisy else _WHOLE_HINT if whole else ""
    counts = [_read("COUNT", reader, text, hint) for text in numbers[::2]]
    check_size("N", sizes)
    for group, (count, size) in enumerate(zip(counts, sizes, strict=True), 1):
        if not noisy and not 0 <= count <= size:
            raise ValueError(f"The count of group {group} must be between 0 and its size.")
    return counts, sizes


def _analyse(
    noisy: list[float],
    sizes: list[int],
    null: float,
    noise: Noise | WholeNoise,
    scale: dict[str, Any],
    args: argparse.Namespace,
) -> dict[str, Any]:
    report: dict[str, Any] = {"alternative": args.alternative, "confidence": args.confidence}
    if len(sizes) == 1:
        result = stats.binomial_test(noisy[0], sizes[0], null, noise, args.alternative, **scale)
        report |= {"method": "binomial", "null_rate": null}
    elif len(sizes) > 2:
        key = _options.key_from(_SIMULATION_SEED)
        result = stats.proportions_test(key, noisy, sizes, noise, replicates=_REPLICATES, **scale)
        report |= {"method": "Monte Carlo chi-square", "replicates": _REPLICATES}
    else:
        data = noisy[0], sizes[0], noisy[1], sizes[1], noise
        method: Any = "berger-boos" if args.berger_boos else "inversion"
        result = stats.two_proportion_test(
            *data, args.alternative, method=method, difference=null, **scale
        )
        report |= {"method": method, "null_difference": null}
        # Noise can make a count negative, and then the ratio has an interval only.
        ratio = max(noisy[0], 0) * sizes[1] / (noisy[1] * sizes[0]) if noisy[1] > 0 else None
        estimates: dict[Any, Any] = {"difference": float(result.statistic), "ratio": ratio}
        for measure, estimate in estimates.items():
            ends = stats.two_proportion_interval(
                *data, args.confidence, args.alternative, measure=measure, **scale
            )
            report[measure] = {"estimate": estimate, "interval": [float(e) for e in ends]}
    sides: stats.Alternative = args.alternative if len(sizes) == 1 else "two-sided"
    lows, highs = stats.binomial_interval(noisy, sizes, noise, args.confidence, sides, **scale)
    groups = zip(noisy, sizes, lows.tolist(), highs.tolist(), strict=True)
    report["groups"] = [
        {"noisy_count": count, "n": n, "interval": ends} for count, n, *ends in groups
    ]
    return report | {
        "pvalue": float(result.pvalue),
        "pvalue_error": float(result.error),
        "converged": bool(result.converged),
    }


def _print_text(report: dict[str, Any]) -> None:
    def interval(part: dict[str, Any]) -> str:
        low, high = part["interval"]
        text = f"{100 * report['confidence']:.10g}% interval {_numbers.show_interval(low, high)}"
        return text + (_NO_WIDTH if low == high else "")

    for i, group in enumerate(report["groups"], 1):
        print(
            f"Group {i}: noisy count {_options.show_count(group['noisy_count'])} of "
            f"{group['n']:,}, {interval(group)}"
        )
    for measure, sign in ("difference", "-"), ("ratio", "/"):
        if part := report.get(measure):
            estimate = "no estimate" if part["estimate"] is None else f"{part['estimate']:.4g}"
            print(f"Group 1 {sign} group 2: {estimate}, {interval(part)}")
    null = f"rate {report['null_rate']:.12g}" if "null_rate" in report else "equal rates"
    if report.get("null_difference"):
        null = f"a difference of {report['null_difference']:.12g}"
    caveat = "" if report["converged"] else f", only accurate to {report['pvalue_error']:.1g}"
    if "replicates" in report:
        caveat = f", with a standard error of {report['pvalue_error']:.1g}"
    print(
        f"p-value: {report['pvalue']:.4g}{caveat} ({null}; {report['alternative']}; "
        f"{report['method']} test)"
    )
