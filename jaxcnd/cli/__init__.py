"""The ``jaxcnd`` command. It computes in float64."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import jax

from jaxcnd import __version__
from jaxcnd.cli import _account, _sample, _study, _test

__all__ = ["main"]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    parser = _Parser(prog="jaxcnd", description="Canonical noise and private tests for f-DP.")
    parser.add_argument("--version", action="version", version=f"jaxcnd {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for name, module in (
        ("sample", _sample),
        ("test", _test),
        ("account", _account),
        ("study", _study),
    ):
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        # A stray number may be a confidential count, so only options are repeated.
        options = [word.partition("=")[0] for word in unknown if word.startswith("--")]
        parser.error(
            f"unrecognized {' '.join(options) or 'arguments: keep counts and sizes together'}"
        )
    try:
        with jax.enable_x64(True):
            args.run(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("jaxcnd: interrupted", file=sys.stderr)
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
