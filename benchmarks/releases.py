"""Exact releases, beside OpenDP's, and the audit, beside a sort."""

import numpy as np
import opendp.prelude as dp
from harness import at_least, heading, race, row

from jaxcnd import ApproxDP, CustomTradeoff, GaussianDP, accounting, audit, release

CALLS = 200


def main():
    dp.enable_features("contrib")
    space = dp.atom_domain(T=float, nan=False), dp.absolute_distance(T=float)
    heading(
        "One release at delta 1e-6, the guarantee built in each call",
        "epsilon",
        "us",
        "times OpenDP",
        "target",
    )
    for epsilon, target in (1.0, 1), (0.1, 10), (0.01, 1):
        peer, peer_calls = (
            dp.m.make_canonical_noise(*space, d_in=1.0, d_out=(epsilon, 1e-6)),
            CALLS if epsilon > 0.05 else 10,
        )
        ours, theirs, _ = race(
            lambda e=epsilon: [release(104.0, ApproxDP(e, 1e-6)) for _ in range(CALLS)],
            lambda p=peer, n=peer_calls: [p(104.0) for _ in range(n)],
            rounds=3,
        )
        ratio = theirs / peer_calls / (ours / CALLS)
        row(epsilon, 1e6 * ours / CALLS, ratio, at_least(ratio, target))

    heading("Any other guarantee", "f", "set-up s, compiling included", "us a release")
    curves = {
        "GaussianDP(1)": GaussianDP(1.0),
        "a bare callable": CustomTradeoff(lambda alpha: (1 - alpha) / (1 + alpha)),
        "100 rounds of 0.1-DP": accounting.compose(ApproxDP(0.1), times=100),
    }
    for name, f in curves.items():
        each, setting_up = race(lambda f=f: [release(104, f) for _ in range(CALLS)], rounds=3)
        row(name, setting_up, 1e6 * each / CALLS)

    first, second = np.random.default_rng(0).normal(size=(2, 5_000_000))
    ours, sorting, _ = race(
        lambda: audit.empirical_tradeoff(first, second).verdict(GaussianDP(1.0)),
        lambda: (np.sort(first), np.sort(second)),
        rounds=3,
    )
    print(
        f"\nThe audit of ten million draws takes {ours:.2f} s, {ours / sorting:.2f} "
        "times a sort of them."
    )


if __name__ == "__main__":
    main()
