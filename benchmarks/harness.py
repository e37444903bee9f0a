"""Timing and reporting. Rivals take turns in one run, and the best time counts."""

import itertools
import platform
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax

FLOAT64 = "import jax, jaxcnd; jax.config.update('jax_enable_x64', True)\n"


def once(fn):
    started = time.perf_counter()
    jax.block_until_ready(fn())
    return time.perf_counter() - started


def race(*rivals, rounds=7):
    """Return each rival's best time, and the first one's compile time."""
    first_calls = [once(fn) for fn in rivals]
    times = [[once(fn) for fn in rivals] for _ in range(rounds)]
    best = [min(column) for column in zip(*times, strict=True)]
    return *best, max(first_calls[0] - best[0], 0.0)


def afresh(fn, x, *rest):
    """Return a call of ``fn`` that moves ``x`` by a hair each time, so that none is recalled."""
    calls = itertools.count()
    return lambda: fn(x * (1 + 1e-9 * next(calls)), *rest)


def heading(title, *columns):
    print(
        f"\n{title} (JAX {jax.__version__}, Python {platform.python_version()}, "
        f"{jax.devices()[0].device_kind})\n"
    )
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells):
    print(
        "| "
        + " | ".join(
            f"{c:.3g}"
            if isinstance(c, float) and c < 1000
            else f"{c:,.0f}"
            if isinstance(c, float)
            else str(c)
            for c in cells
        )
        + " |",
        flush=True,
    )


def at_most(value, target):
    return f"at most {target}: {'met' if value <= target else 'MISSED'}"


def at_least(value, target):
    return f"at least {target}: {'met' if value >= target else 'MISSED'}"


def peak_megabytes(code):
    """Run ``code`` in a new process and return its peak resident memory."""
    report = "\nimport harness; print(harness.own_peak_megabytes())"
    output = subprocess.run(
        [sys.executable, "-c", code + report],
        capture_output=True,
        text=True,
        check=True,
        cwd=Path(__file__).parent,
    )
    return float(output.stdout.split()[-1])


def own_peak_megabytes():
    if sys.platform == "linux":
        # Unlike ru_maxrss, this does not inherit the parent's peak.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
