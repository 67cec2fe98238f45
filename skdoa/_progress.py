"""A progress bar on standard error."""

from __future__ import annotations

import sys
from typing import Self


class ProgressBar:
    """Show a share done and the time left; ``verbose="auto"`` shows it only on a terminal."""

    def __init__(self, label: str, verbose: bool | int | str = "auto", done: float = 0.0) -> None:
        self._bar = None
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        if sys.stderr is not None and (on_terminal if verbose == "auto" else verbose):
            from tqdm import tqdm

            self._bar = tqdm(
                desc=label,
                total=1,
                initial=min(done, 1),
                bar_format="{l_bar}{bar:20}| {remaining} left{postfix}",
                leave=False,
                smoothing=0,
                miniters=0,
                mininterval=0.2 if on_terminal else 30,
                # Asked-for progress shows at once; otherwise quick work shows none.
                delay=float(verbose == "auto"),
            )

    def update(self, done: float, note: str = "") -> None:
        """Redraw, at most a few times a second, or twice a minute in a log."""
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(min(done, 1) - self._bar.n)

    def clear(self) -> None:
        """Erase the bar, to make way for other output."""
        if self._bar is not None:
            self._bar.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
