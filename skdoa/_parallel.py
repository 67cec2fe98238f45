"""Chunks of scenes on threads."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from joblib import effective_n_jobs
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from ._validation import chunks

_controller = cache(ThreadpoolController)


def fill_rows(
    out: NDArray, compute: Callable[[slice], NDArray], scene_size: int, n_jobs: int | None
) -> NDArray:
    """Set ``out[rows] = compute(rows)`` a chunk at a time, so that the memory stays flat."""

    def fill(rows: slice) -> None:
        out[rows] = compute(rows)

    parts = list(chunks(len(out), scene_size, 2**17))
    n_threads = min(effective_n_jobs(n_jobs), len(parts)) if len(parts) > 1 else 1
    if n_threads == 1:
        for rows in parts:
            fill(rows)
        return out
    # NumPy's linear algebra releases the GIL, and its own threads would only compete with ours.
    with _controller().limit(limits=1, user_api="blas"), ThreadPoolExecutor(n_threads) as pool:
        list(pool.map(fill, parts))
    return out
