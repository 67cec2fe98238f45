"""A covariance split into what some sources explain and what they leave.

Only products with the steering vectors are formed, so a large array costs no large inverse.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._algebra import adjoint, diagonal

# These shares keep merged sources, and data without noise, from making anything singular.
RIDGE, LEAST_RESIDUAL = 1e-12, 1e-11


def unit_trace(covariance: NDArray) -> tuple[NDArray, NDArray]:
    """Return covariances scaled to a trace of 1, and their traces. Zeros stay zeros."""
    trace = diagonal(covariance).sum(axis=1, dtype=float)
    return covariance / np.where(trace > 0, trace, 1)[:, None, None], trace


def loaded_gram(steering: NDArray, loading: NDArray | float = 0.0) -> NDArray:
    """Return ``A^H A + diag(loading)``, which has an inverse even if sources are absent."""
    gram = adjoint(steering) @ steering
    norms = diagonal(gram)
    norms += RIDGE * norms + (norms == 0) + loading
    return gram


class Projection(NamedTuple):
    """The split of a covariance ``S`` of unit trace by waveforms ``W x`` and steering ``A``.

    Attributes
    ----------
    unmixing : ndarray of shape (n_scenes, n_sources, n_sensors)
        ``W``.
    waveforms : ndarray of shape (n_scenes, n_sources, n_sources)
        ``W S W^H``.
    leak : ndarray of shape (n_scenes, n_sensors, n_sources)
        ``(I - A W) S W^H``, the covariance of what is left with the waveforms.
    residual : ndarray of shape (n_scenes,)
        The power of what is left, and the penalty on the waveforms if there is one.
    """

    unmixing: NDArray
    waveforms: NDArray
    leak: NDArray
    residual: NDArray

    @classmethod
    def of(
        cls, steering: NDArray, covariance: NDArray, loading: NDArray | float = 0.0
    ) -> Projection:
        """Split by least squares, with a penalty of ``loading`` times each waveform's power."""
        unmixing = np.linalg.inv(loaded_gram(steering, loading)) @ adjoint(steering)
        heard = covariance @ adjoint(unmixing)
        waveforms = unmixing @ heard
        leak = heard - steering @ waveforms
        # Written so, the inverse's rounding errors cancel to first order.
        explained = (steering.conj() * (heard + leak)).real.sum(axis=(1, 2))
        residual = 1 - explained + (loading * diagonal(waveforms)).sum(axis=1)
        return cls(unmixing, waveforms, leak, np.maximum(residual, 0) + LEAST_RESIDUAL)
