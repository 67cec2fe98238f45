"""Small operations on batches of complex matrices.

One scene a call spends its time in Python, so these avoid NumPy's slower wrappers.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

# This share keeps merged sources from making anything singular.
RIDGE = 1e-12


def adjoint(matrices: NDArray) -> NDArray:
    """Return the conjugate transposes."""
    return matrices.conj().mT


def power(values: NDArray) -> NDArray:
    """Return squared magnitudes."""
    return np.square(np.abs(values))


def diagonal(matrices: NDArray) -> NDArray:
    """Return a view of the real diagonals, which can be written to."""
    view = matrices.real.diagonal(0, -2, -1)
    view.setflags(write=matrices.flags.writeable)
    return view


def inner(first: NDArray, second: NDArray) -> NDArray:
    """Return ``Re(a^H b)`` for each pair of columns."""
    return np.vecdot(first, second, axis=-2).real  # type: ignore[call-overload]


def quadratic_form(matrices: NDArray, columns: NDArray) -> NDArray:
    """Return ``Re(x^H M x)`` for each column."""
    return inner(columns, matrices @ columns)


def loaded_gram(steering: NDArray, loading: NDArray | float = 0.0) -> NDArray:
    """Return ``A^H A + diag(loading)``, which has an inverse even if sources are absent."""
    gram = adjoint(steering) @ steering
    norms = diagonal(gram)
    norms += np.where(norms, RIDGE * norms, 1) + loading
    return gram


def unmixing(steering: NDArray, loading: NDArray | float = 0.0) -> NDArray:
    """Return the matrices that give least-squares waveforms, with `loaded_gram`'s penalty."""
    return np.linalg.inv(loaded_gram(steering, loading)) @ adjoint(steering)


def clip(values: ArrayLike, low: ArrayLike, high: ArrayLike) -> NDArray:
    """Return ``np.clip``."""
    return np.minimum(np.maximum(values, low), high)


def live_median(values: NDArray, n_live: NDArray) -> NDArray:
    """Sort rows in place, and return the median of their ``n_live`` largest values, as (n, 1)."""
    values.sort(axis=1)
    rows = np.arange(len(values))[:, None]
    return (values[rows, -1 - n_live // 2] + values[rows, -1 - (n_live - 1) // 2]) / 2
