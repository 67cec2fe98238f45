"""Level memory over a run of any length."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

_Batch = TypeVar("_Batch")
_BATCHES_BETWEEN_TRIMS = 16


def in_level_memory(batches: Iterable[_Batch]) -> Iterator[_Batch]:
    """Yield the batches, and now and then hand freed memory back to the system.

    With glibc, small objects pin the holes that scenes leave in the heap, which then grows by about
    100 MB for each minute of a live capture.
    """
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    for number, batch in enumerate(batches, 1):
        yield batch
        if trim and number % _BATCHES_BETWEEN_TRIMS == 0:
            trim(ctypes.c_size_t(0))
