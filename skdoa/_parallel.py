"""Chunks of scenes on threads."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache

from joblib import effective_n_jobs
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from ._validation import check_number, chunks

_changing_limit = threading.Lock()
# BLAS keeps work on so few values to one thread by itself.
_FEW_VALUES = 256


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, since it rounds differently on each number of them."""
    limit = ExitStack()
    with _changing_limit:
        # The limit may be the whole process's. To set another thread's again, and later "restore"
        # it, would leave it in place for ever.
        if any(library.num_threads != 1 for library in _blas().lib_controllers):
            limit.enter_context(_blas().limit(limits=1))
    try:
        yield
    finally:
        with _changing_limit:
            limit.close()


def check_n_jobs(n_jobs: int | None) -> None:
    """Refuse what is no number of threads."""
    check_number(n_jobs, "n_jobs", whole=True, optional=True)
    if n_jobs == 0:
        raise ValueError("n_jobs must not be 0. Use 1 for one thread, or -1 for all cores.")


def fill_rows(
    out: NDArray, compute: Callable[[slice], NDArray], scene_size: int, n_jobs: int | None
) -> NDArray:
    """Set ``out[rows] = compute(rows)`` a chunk at a time, so that the memory stays flat."""

    def fill(rows: slice) -> None:
        out[rows] = compute(rows)

    def fill_in_worker(rows: slice) -> None:
        # Some BLAS libraries keep a limit for each thread.
        with one_blas_thread():
            fill(rows)

    if 0 < len(out) * scene_size <= _FEW_VALUES:
        fill(slice(0, len(out)))
        return out
    parts = list(chunks(len(out), scene_size, 2**17))
    n_threads = min(effective_n_jobs(n_jobs), len(parts)) if len(parts) > 1 else 1
    with one_blas_thread():
        if n_threads == 1:
            for rows in parts:
                fill(rows)
        else:
            # NumPy's linear algebra releases the GIL.
            with ThreadPoolExecutor(n_threads) as pool:
                list(pool.map(fill_in_worker, parts))
    return out
