"""A progress bar, for a terminal."""

import math
import sys
import time
from collections.abc import Callable

import jax

_QUIET_SECONDS, _REDRAW_SECONDS = 1.0, 0.1


class ProgressBar:
    """``share_done`` is called only to draw, since it looks at every cell."""

    def __init__(self, share_done: Callable[[], float], wanted: bool) -> None:
        self.share_done, self.started, self.drawn = share_done, time.monotonic(), False
        self.resumed_at = share_done()
        visible = (
            wanted and sys.stderr is not None and sys.stderr.isatty() and jax.process_index() == 0
        )
        self.due = self.started + _QUIET_SECONDS if visible else math.inf

    def show(self) -> None:
        if (now := time.monotonic()) >= self.due and (share := self.share_done()) > self.resumed_at:
            self.due, self.drawn = now + _REDRAW_SECONDS, True
            left = (now - self.started) * (1 - share) / (share - self.resumed_at)
            bar = f"\r[{'#' * int(30 * share):<30}] {share:4.0%}, {left:.0f} s left\x1b[K"
            print(bar, end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self.drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
