"""A covariance split into what some sources explain and what they leave.

Only products with the steering vectors are formed, so a large array costs no large inverse.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._algebra import adjoint, diagonal, inner, unmixing

# This share keeps data without noise from making anything singular.
LEAST_RESIDUAL = 1e-11


def unit_trace(covariance: NDArray) -> tuple[NDArray, NDArray]:
    """Return covariances scaled to a trace of 1, and their traces. Zeros stay zeros."""
    trace = diagonal(covariance).sum(axis=1, dtype=float)
    return covariance / np.where(trace > 0, trace, 1)[:, None, None], trace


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
        filters = unmixing(steering, loading)
        cross = covariance @ adjoint(filters)
        waveforms = filters @ cross
        leak = cross - steering @ waveforms
        # Written so, the inverse's rounding errors cancel to first order.
        explained = inner(steering, cross + leak) - loading * diagonal(waveforms)
        residual = np.maximum(1 - explained.sum(axis=1), 0) + LEAST_RESIDUAL
        return cls(filters, waveforms, leak, residual)
