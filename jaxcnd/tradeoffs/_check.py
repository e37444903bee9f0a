"""Check that a curve is a symmetric, nontrivial tradeoff function."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcnd._checks import instance
from jaxcnd._jax import backend, entry, internals, precision
from jaxcnd._jax.pytrees import Node, is_traced
from jaxcnd._math import special
from jaxcnd.tradeoffs import _probe
from jaxcnd.tradeoffs._accounted import prepared
from jaxcnd.tradeoffs._base import Tradeoff
from jaxcnd.tradeoffs._curve import Half
from jaxcnd.tradeoffs._properties import Finding, Readings, judge

_FAILURES = {
    "bounded": "f(alpha) is not between 0 and 1 - alpha",
    "decreasing": "f is not decreasing",
    "convex": "f is not convex",
    "power": "power(alpha) is not 1 - f(alpha)",
    "symmetric": "f is not symmetric",
    "nontrivial": "f is trivial",
}
TRIVIAL = "It equals 1 - alpha, to this precision, which no finite noise achieves."
_ASYMMETRIC = (
    "To make noise that satisfies it, use f.symmetrize(). To report a mechanism that has it, use "
    "accounting.compose(f): symmetrize() would overstate that privacy."
)
_ADVICE = {"symmetric": _ASYMMETRIC, "nontrivial": TRIVIAL}


class TradeoffReport(Node):
    """The outcome of ``check_tradeoff``. It is true if every property holds, and prints what fails.

    Attributes:
        findings: For each property's name, a named tuple of ``ok`` (whether it holds),
            ``violation`` (the most by which it fails) and ``alpha`` (where that happens).
    """

    findings: dict[str, Finding]

    def __init__(self, findings: dict[str, Finding]) -> None:
        self.findings = findings

    @property
    def ok(self) -> Any:
        """Whether every property holds: a bool, or an array for a batched or traced curve."""
        ok = functools.reduce(lambda a, b: a & b, (x.ok for x in self.findings.values()))
        return ok if is_traced(ok) or np.ndim(ok) else bool(ok)

    def __bool__(self) -> bool:
        return bool(np.all(self.ok))

    def _failures(self) -> dict[str, str]:
        failures = {}
        for name, text in _FAILURES.items():
            finding = self.findings.get(name)
            if finding is not None and not np.all(finding.ok):
                worst = np.argmax(finding.violation)
                violation, alpha = (np.ravel(x)[worst] for x in finding[1:])
                size = "not a number" if np.isinf(violation) else f"off by {violation:.3g}"
                where = "" if name == "nontrivial" else f" ({size} at alpha = {alpha:.6g})"
                failures[name] = f"{text}{where}. {_ADVICE.get(name, '')}".strip()
        return failures

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        return (
            "\n".join(self._failures().values())
            or "f is a symmetric, nontrivial tradeoff function."
        )


def check_tradeoff(f: Tradeoff) -> TradeoffReport:
    """Check that a curve is a symmetric, nontrivial tradeoff function, as noise needs.

    An asymmetric curve has two remedies. ``f.symmetrize()`` is stronger than ``f``, and so is for
    making noise. ``accounting.compose(f)`` is weaker, and so is for reporting.

    Args:
        f: The curve, or a batch of them.

    Returns:
        A report on the properties "bounded" (``0 <= f <= 1 - alpha``), "decreasing", "convex",
        "symmetric" and "nontrivial". Where ``f`` has its own formula for ``power``, "power" says
        whether that equals ``1 - f``.

    Guarantee:
        This is a test and not a proof. It reads values and gradients at about 1,300 points and at
        any knots. Violations of up to 1e-10 in float64 and 4e-6 in float32 count as rounding.

    References:
        Dong, Roth and Su, arXiv 1905.02383, Propositions 2.2 and 2.4.

    Examples:
        >>> report = jaxcnd.check_tradeoff(jaxcnd.PiecewiseLinear([0, 0.2, 1], [1, 0.4, 0]))
        >>> print(str(report).partition(" To ")[0])
        f is not symmetric (off by 0.2 at alpha = 0.599609).
    """
    require_tradeoff("f", f)
    readings = entry.run(_read, f, 0.0, precision="given", light=True)
    if not precision.is_local(readings):
        return TradeoffReport(
            entry.run(judge, readings, precision="given", is_precise=f._is_precise)
        )
    with backend.in_numpy():
        findings = judge(backend.to_numpy(readings), f._is_precise)
    return TradeoffReport(jax.device_put(dict(sorted(findings.items()))))


def _read(f: Tradeoff, like: jax.Array, tolerance: float | None = None) -> Readings:
    return _probe.read(prepared(jax.lax.stop_gradient(f), like), like, tolerance)


def require_tradeoff(name: str, f: Any) -> None:
    instance(name, f, Tradeoff, "GaussianDP(1.0) or CustomTradeoff(fn)")


def require(f: Tradeoff, purpose: str, *, waive: tuple[str, ...] = ()) -> None:
    """Refuse a concrete curve that lacks any property but those waived."""
    require_tradeoff("f", f)
    if is_traced(f):
        return
    with internals.eval_context():
        failures = check_tradeoff(f)._failures()
    for name, text in failures.items():
        if name not in waive:
            raise ValueError(f"Cannot {purpose}: {text}")


def holds(
    f: Tradeoff, like: jax.Array, *, waive: tuple[str, ...] = (), tolerance: float | None = None
) -> jax.Array:
    """The traced counterpart of ``require``."""
    findings = judge(_read(f, like, tolerance), f._is_precise, tolerance)
    return jnp.all(jnp.stack([x.ok for name, x in findings.items() if name not in waive]), axis=0)


def checked_half(f: Tradeoff, like: jax.Array, trusted: bool = False) -> tuple[Half, jax.Array]:
    """Return the lower half, and whether ``f`` is a symmetric, nontrivial tradeoff function.

    ``trusted`` says that these very values have passed ``require``.
    """
    half = f._lower_half(like)
    if trusted or f._is_proven:
        return half, f._valid() & (1 - 2 * half.c > 2 * special.eps(like))
    return half, holds(f, like)
