"""A progress bar on standard error."""

from __future__ import annotations

import sys
import time
from datetime import timedelta


class ProgressBar:
    """Show a share done and the time left; ``verbose="auto"`` shows it only on a terminal."""

    def __init__(self, label: str, verbose: bool | int | str = "auto", done: float = 0.0) -> None:
        self._label = label
        self._on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._enabled = self._on_terminal if verbose == "auto" else bool(verbose)
        self._started, self._done_at_start = time.monotonic(), done
        # Asked-for progress shows at once; otherwise quick work shows none.
        self._due = self._started + (1.0 if verbose == "auto" else 0.0)
        self._drawn = False

    def update(self, done: float, note: str = "") -> None:
        """Redraw, at most a few times a second, or twice a minute in a log."""
        now = time.monotonic()
        if not self._enabled or now < self._due or done <= self._done_at_start:
            return
        self._due = now + (0.2 if self._on_terminal else 30)
        done = min(done, 1)
        left = (now - self._started) * (1 - done) / (done - self._done_at_start)
        line = (
            f"{self._label} [{'#' * round(20 * done):-<20}] {done:4.0%} "
            f"{timedelta(seconds=round(left))} left {note}"
        )
        sys.stderr.write(f"\r{line}\x1b[K" if self._on_terminal else f"{line}\n")
        sys.stderr.flush()
        self._drawn = True

    def __enter__(self) -> ProgressBar:
        return self

    def __exit__(self, *exception: object) -> None:
        self.clear()

    def clear(self) -> None:
        """Erase the bar, to make way for other output."""
        if self._drawn and self._on_terminal:
            sys.stderr.write("\r\x1b[K")
            sys.stderr.flush()
            self._drawn, self._due = False, 0.0
