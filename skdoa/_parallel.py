"""Chunks of scenes on threads."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from joblib import effective_n_jobs
from numpy.typing import NDArray
from threadpoolctl import LibController, ThreadpoolController

from ._validation import chunks


@cache
def _blas_libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _OneBlasThread:
    """Holds BLAS to one thread, since it rounds differently on each number of them.

    The setting belongs to the process, so only the last thread to leave may restore it.
    """

    def __init__(self) -> None:
        self._lock, self._n_inside = threading.Lock(), 0
        self._before: list[tuple[LibController, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_inside:
                self._before = [(blas, blas.num_threads) for blas in _blas_libraries()]
                for blas, _ in self._before:
                    blas.set_num_threads(1)
            self._n_inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                for blas, n_threads in self._before:
                    blas.set_num_threads(n_threads)


one_blas_thread = _OneBlasThread()


def fill_rows(
    out: NDArray, compute: Callable[[slice], NDArray], scene_size: int, n_jobs: int | None
) -> NDArray:
    """Set ``out[rows] = compute(rows)`` a chunk at a time, so that the memory stays flat."""

    def fill(rows: slice) -> None:
        out[rows] = compute(rows)

    parts = list(chunks(len(out), scene_size, 2**17))
    n_threads = min(effective_n_jobs(n_jobs), len(parts)) if len(parts) > 1 else 1
    with one_blas_thread:
        if n_threads == 1:
            for rows in parts:
                fill(rows)
        else:
            # NumPy's linear algebra releases the GIL.
            with ThreadPoolExecutor(n_threads) as pool:
                list(pool.map(fill, parts))
    return out
