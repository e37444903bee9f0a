"""The ``jaxcnd`` command. It computes in float64."""

import argparse
import difflib
import gc
import itertools
import os
import re
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import NoReturn

import jax

from jaxcnd import __version__
from jaxcnd.cli import _account, _cache, _plan, _sample, _study, _test

__all__ = ["main"]

_OLD_NAMES = {"--always-valid": "--berger-boos"}
"""These still work. The help leaves them out, since they mislead."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def _shield(word: str) -> str:
    """Keep argparse from taking -2.3e-1 or -1,234 for an option."""
    return f" {word}" if re.match(r"-\.?\d", word) else word


def _suggestion(word: str, known: Iterable[str]) -> str:
    return "".join(f" Did you mean {close}?" for close in difflib.get_close_matches(word, known, 1))


def _command_parser(
    parser: argparse.ArgumentParser, commands: Mapping[str, argparse.ArgumentParser], first: str
) -> argparse.ArgumentParser:
    """Return the parser that the first word chooses, which is ``parser`` for an option."""
    if first in commands or first.startswith("-"):
        return commands.get(first, parser)
    # Anything but letters may be a confidential count.
    name = re.match(r"[^\W\d]+", first)
    problem = f"unknown command {name[0]}" if name else "the command must come first"
    parser.error(f"{problem}.{_suggestion(first, commands)} Choose from {', '.join(commands)}.")


def _refuse_unknown_options(parser: argparse.ArgumentParser, words: list[str]) -> None:
    """Name a misspelt option, before argparse complains that the right one is missing."""
    known = [*re.findall(r"(?<![\w-])--?[a-z][\w-]*", parser.format_usage()), "--help"]
    for word in itertools.takewhile(lambda word: word != "--", words):
        # A value that is joined to the option may be a confidential count.
        option = re.match(r"--[^\W\d][^=]*|-[^\W\d]+", word)
        if option and word.partition("=")[0] not in known:
            parser.error(f"unrecognized option {option[0]}.{_suggestion(option[0], known)}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    parser = _Parser(prog="jaxcnd", description="Canonical noise and private tests for f-DP.")
    parser.add_argument("--version", action="version", version=f"jaxcnd {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for name, module in (
        ("sample", _sample),
        ("test", _test),
        ("plan", _plan),
        ("account", _account),
        ("study", _study),
    ):
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.add_argument(
            "--no-cache",
            action="store_true",
            help=f"keep no compiled code between runs (or set {_cache.OFF_SWITCH}=1)",
        )
        command.set_defaults(run=module.run)
    words = [_shield(_OLD_NAMES.get(w, w)) for w in (sys.argv[1:] if argv is None else argv)]
    if words:
        _refuse_unknown_options(_command_parser(parser, commands.choices, words[0]), words)
    args, unknown = parser.parse_known_args(words)
    if unknown:
        # A stray number may be a confidential count, so it is not repeated.
        parser.error("unrecognized arguments: keep counts and sizes together")
    # A program that passes its own arguments keeps its own settings.
    if argv is None:
        # Sweeping JAX's modules for garbage, now and at exit, takes a tenth of a short run.
        gc.freeze()
        if not args.no_cache:
            _cache.enable()
    try:
        with jax.enable_x64(True), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.filterwarnings("ignore", _cache.JAX_COMPLAINT)
            args.run(args)
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            print(f"jaxcnd {args.command}: warning: {message}", file=sys.stderr)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("jaxcnd: interrupted", file=sys.stderr, flush=True)
        if argv is None:
            # XLA may still be compiling in a thread, which Python's own exit would crash.
            os._exit(130)
        return 130
    except BrokenPipeError:
        # The reader has gone, and Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (
        ValueError,
        TypeError,
        OSError,
        ImportError,
        MemoryError,
        jax.errors.JaxRuntimeError,
    ) as error:
        print(f"jaxcnd {args.command}: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    return 0
