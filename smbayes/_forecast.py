"""Telling the user early that a fit will take long.

This alone reads a clock during a fit, and it only prints, so a seed's draws do not depend on it.
"""

import sys
import time
from collections.abc import Callable, Sequence

from tqdm import tqdm

LONG = 20.0  # seconds in all
FEWER_ROWS = "try the specification on a part of the data first"
_WATCH = 1.5  # seconds of work from which its pace is judged
_REVISE = 2.0  # times the total that was last announced


class Forecast:
    """The time that a fit still needs. `advice` lists what would shorten it."""

    def __init__(
        self, advice: Sequence[str], clock: Callable[[], float] = time.perf_counter
    ) -> None:
        self._advice, self._clock, self._start = advice, clock, clock()
        self._announced = 0.0
        self.stage(None)

    def stage(self, left: float | None) -> None:
        """Start on work of which so many equal steps are left, or on work without such steps."""
        self._left, self._done = left, 0.0
        self._since: float | None = None

    def advance(self, steps: float) -> None:
        """Count steps, and judge the rest by their pace."""
        if self._left is None:
            return
        self._left -= steps
        if self._since is None:  # the first steps may have waited for the compiler
            self._since = self._clock()
            return
        self._done += steps
        if (spent := self._clock() - self._since) >= _WATCH and self._done:
            self.expect(self._left * spent / self._done)

    def expect(self, seconds: float) -> None:
        """Say that so many more seconds are needed, if that is long, and is news."""
        total = self._clock() - self._start + seconds
        if total < max(LONG, _REVISE * self._announced) or seconds < LONG / 2:
            return
        if self._announced:
            text = f"This fit needs longer than it seemed: about {in_words(seconds)} more."
        else:
            *first, last = self._advice
            ways = f"{', '.join(first)}, or {last}" if first else last
            text = f"This fit will take about {in_words(seconds)} more. To shorten it, {ways}."
        self._announced = total
        tqdm.write(f"smbayes: {text}", sys.stderr)


def in_words(seconds: float) -> str:
    """Round a duration as coarsely as an estimate deserves."""
    if seconds < 95:
        return f"{max(round(seconds, -1), 10):.0f} seconds"
    count, unit = (seconds / 60, "minutes") if seconds < 5700 else (seconds / 3600, "hours")
    return f"{count if count < 15 else 5 * round(count / 5):,.0f} {unit}"
