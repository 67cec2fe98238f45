"""Bytes from a pipe, as they arrive."""

from __future__ import annotations

import contextlib
import math
import os
import select
import sys
import time
from io import RawIOBase
from typing import IO

import numpy as np
from numpy.typing import NDArray

_PIPE_BYTES = 2**20
# A fast sender's bytes are gathered for this long, since every block has a cost downstream.
_PATIENCE = 0.02


class Pipe:
    """A binary stream that can be read once, and looked ahead in."""

    # Seconds of silence after which the sender is given up.
    timeout = math.inf

    def __init__(self, file: IO[bytes] | RawIOBase, name: str) -> None:
        self.name = name
        self._file, self._ahead, self._claimed = file, b"", False
        if sys.platform == "linux":
            import fcntl

            # The usual 64 KiB holds under a millisecond of a fast receiver's output.
            with contextlib.suppress(OSError, AttributeError):
                fcntl.fcntl(file.fileno(), fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def claim(self) -> None:
        """Refuse a second pass, which would silently start where the first one stopped."""
        if self._claimed:
            raise ValueError(f"{self.name} can be read only once. Save it to a file first.")
        self._claimed = True

    def ask(self) -> None:
        """Ask for the next frame, where the sender waits to be asked."""

    def close(self) -> None:
        """Hang up, where the stream is our own connection."""

    def peek(self, n_bytes: int) -> bytes:
        """Return the next bytes, which stay unread. They are fewer only at the end."""
        while len(self._ahead) < n_bytes and (more := self._read(n_bytes - len(self._ahead))):
            self._ahead += more
        return self._ahead[:n_bytes]

    def take(self, least: int, most: int | None = None, unit: int = 1) -> NDArray:
        """Wait for ``least`` bytes, and return those that follow at once too, in whole units.

        They are fewer only at the end.
        """
        most = most or least
        buffer, early = np.empty(most, np.uint8), self._ahead[:most]
        view, filled = buffer.data, len(early)
        view[:filled], self._ahead = early, self._ahead[most:]
        deadline = time.monotonic() + _PATIENCE
        while filled < least or (filled < most and self._is_ready(deadline)):
            if not (more := self._read(min(most - filled, _PIPE_BYTES))):
                break
            view[filled : filled + len(more)] = more
            filled += len(more)
        whole = filled - filled % unit
        self._ahead = bytes(view[whole:filled]) + self._ahead
        return buffer[:whole] if 2 * whole > most else buffer[:whole].copy()

    def _read(self, most: int) -> bytes | None:
        # Unlike `read`, this returns what has come without waiting for more.
        return getattr(self._file, "read1", self._file.read)(most)

    def _is_ready(self, deadline: float) -> bool:
        if (left := deadline - time.monotonic()) <= 0 or os.name == "nt":
            return False
        try:
            return bool(select.select([self._file], [], [], left)[0])
        except (OSError, TypeError, ValueError):
            return False
