"""Uncorrelated sources in noise that is known, and has been whitened to a power of 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..directions import DirectionSpace
from ..likelihood import adjoint, diagonal

_SWEEPS = 4


class Evidence(NamedTuple):
    """One snapshot's log-likelihood, over that of the noise alone.

    Attributes
    ----------
    total : ndarray of shape (n_scenes,)
        Of all the sources.
    ratios : ndarray of shape (n_scenes, width)
        The power in each source's adaptive beam, over what noise and the others put there.
    """

    total: NDArray
    ratios: NDArray


def divergence(ratio: NDArray) -> NDArray:
    """Return a snapshot's log-likelihood of a power that is ``ratio`` times the expected one."""
    ratio = np.maximum(ratio, 1)
    return ratio - 1 - np.log(ratio)


def weigh(steering: NDArray, covariance: NDArray) -> Evidence:
    """Maximise the likelihood over each source's power in turn. Absent ones have zero steering."""
    basis, coordinates = np.linalg.qr(steering)
    within = adjoint(basis) @ covariance @ basis
    n_scenes, size, width = coordinates.shape
    powers, ratios = np.zeros((n_scenes, width)), np.ones((n_scenes, width))

    def model() -> NDArray:
        return (coordinates * powers[:, None]) @ adjoint(coordinates) + np.eye(size)

    for source in list(range(width)) * (_SWEEPS if width > 1 else 1):
        powers[:, source] = 0
        column = coordinates[..., source, None]
        weights = np.linalg.solve(model(), column)
        expected = (adjoint(column) @ weights).real[:, 0, 0] + 1e-150
        ratios[:, source] = (adjoint(weights) @ within @ weights).real[:, 0, 0] / expected
        powers[:, source] = np.maximum(ratios[:, source] - 1, 0) / expected
    explained = diagonal(within - np.linalg.solve(model(), within)).sum(axis=1)
    return Evidence(explained - np.linalg.slogdet(model())[1], ratios)


def threshold(space: DirectionSpace, n_snapshots: float, false_alarms: float) -> float:
    """Return the log-likelihood that noise alone exceeds somewhere in this share of scenes.

    By Rice's formula, a beam's power crosses a ratio ``t`` whose log-likelihood is ``g`` about
    ``exp(-g) / (pi * sqrt(2 * t))`` times for each radian of RMS phase. A square radian has about
    twice as many peaks.
    """
    extent = len(space.coarse(0.5)) * 0.5**space.n_angles * space.n_angles
    gain = np.log(max(extent / (np.pi * 2**0.5), 1) / false_alarms)
    ratio = 1 + gain / n_snapshots + np.sqrt(2 * gain / n_snapshots)
    return float(gain - np.log(ratio) / 2)
