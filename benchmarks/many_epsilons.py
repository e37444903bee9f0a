"""Many epsilons, or one epsilon of many steps, each beside the plain case or the release.

Give the folder of release 0.1.0 to time its first calls beside ours.
"""

import sys

import dp_accounting as peer
import numpy as np
from gradients import MOST_OF_RELEASE, first
from harness import at_most, heading, race, row

from jaxcnd.accounting import PrivacyAccountant, dp_sgd

RATE, STEPS, DELTA = 256 / 60000, 14_063, 1e-5
SETUP = """
import time, numpy as np
from jaxcnd import GaussianDP
from jaxcnd.accounting import compose, subsample
def steps(count):
    return subsample(GaussianDP(1 / np.linspace(0.8, 1.5, count)), 256 / 60000)
"""
FIRST_CALLS = {
    "256 sigmas": "compose(steps(256), times=14063).epsilon_at(1e-5)[0]",
    "a schedule of 1,000 steps": "compose(steps(1000), schedule=True).epsilon_at(1e-5)",
    "the same, each 14 times": "compose(steps(1000), times=14, schedule=True).epsilon_at(1e-5)",
}


def event(sigma):
    return peer.PoissonSampledDpEvent(RATE, peer.GaussianDpEvent(sigma))


def recorded(events, count=1):
    accountant = PrivacyAccountant()
    for each in events:
        accountant.compose(each, count)
    return accountant


def after_new_event(events):
    """Return a call that records the last of this many events, never the same, and asks again."""
    earlier = [event(1 + i / 200) for i in range(events - 1)]
    recorded(earlier, 100).get_epsilon(DELTA)
    ready = [(recorded(earlier, 100), event(1 + (events + i / 10) / 200)) for i in range(8)]
    return lambda: PrivacyAccountant.compose(*ready.pop(), 100).get_epsilon(DELTA)


def at_counts(counts):
    return lambda: dp_sgd(1.1, RATE, counts).epsilon_at(DELTA)


def main(release=None):
    heading("Warm", "case", "ms", "baseline's ms", "ratio", "target")
    alternating = [event(sigma) for sigma in (1.0, 2.0) * 1000]
    cases = {
        "200 step counts, over one": (
            at_counts(np.linspace(STEPS / 200, STEPS, 200).round()),
            at_counts(STEPS),
            15,
        ),
        "the counts from 1 to 200, over one": (at_counts(np.arange(1, 201)), at_counts(STEPS), 15),
        "the 130th new event, over the 20th": (after_new_event(130), after_new_event(20), 3),
        "two events recorded in turn 1,000 times, over with counts": (
            lambda: recorded(alternating).get_epsilon(DELTA),
            lambda: recorded(alternating[:2], 1000).get_epsilon(DELTA),
            1.5,
        ),
    }
    for name, (ours, baseline, most) in cases.items():
        slow, fast, _ = race(ours, baseline)
        row(name, 1e3 * slow, 1e3 * fast, slow / fast, at_most(slow / fast, most))

    heading("First calls, over the release", "case", "s", "release's s", "ratio", "target")
    for name, call in FIRST_CALLS.items():
        ours, _ = first(SETUP, call)
        if release is None:
            row(name, ours, "", "", "")
            continue
        theirs, _ = first(SETUP, call, release, rounds=1)
        row(name, ours, theirs, ours / theirs, at_most(ours / theirs, MOST_OF_RELEASE))


if __name__ == "__main__":
    main(*sys.argv[1:])
