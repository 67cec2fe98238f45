"""Signals that lie outside the network's training, so that it may overlook or misread them.

To reject interference is the network's job. So each test here asks for what interference cannot
give, and only in scenes that the network never met.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._validation import chunks
from .cells import cell_frequencies, steering
from .features import CELLS_PER_SENSOR, MOST_SNAPSHOTS
from .scaled_scenes import ScaledScenes, power

NONE, OVERSHADOWED, FAINT, OVERLOOKED, DISTORTED = range(5)

_LEAST_SNAPSHOTS = 8
# Ratios of eigenvalues: where the network's dynamic range ends, and where one wavefront dominates.
_DYNAMIC_RANGE, _DOMINANCE = 10**4.3, 20
_PLANE_WAVE = 0.9


def find_doubts(scaled: ScaledScenes, frequency: NDArray) -> tuple[NDArray, NDArray]:
    """Return each scene's kind of doubt about these sources, and the frequency that it concerns."""
    n_scenes, n_sensors, _ = scaled.shape
    kinds, places = np.full(n_scenes, NONE), np.full(n_scenes, np.nan)
    n_found, n_live = (~np.isnan(frequency)).sum(axis=1), scaled.n_live[:, 0]
    enough = n_live >= _LEAST_SNAPSHOTS
    if not enough.any():
        return kinds, places
    values = np.linalg.eigvalsh(scaled.plain_covariance)[:, ::-1]
    following = np.take_along_axis(values, n_found[:, None], 1)[:, 0]
    has_floor = (n_found + 3 <= n_sensors) & (n_live >= n_found + _LEAST_SNAPSHOTS - 1)

    def note(index: int, kind: int, place: float | None) -> None:
        if place is not None:
            kinds[index], places[index] = kind, place

    for index in np.flatnonzero(has_floor & (values[:, 0] > _DYNAMIC_RANGE * following)).tolist():
        covariance = _precise_covariance(scaled, index)
        note(index, OVERSHADOWED, _below_the_rest(covariance, n_found[index], n_live[index]))
    for index in np.flatnonzero((n_found == 0) & (n_live > MOST_SNAPSHOTS)).tolist():
        note(index, FAINT, _in_white_noise(scaled.plain_covariance[index], n_live[index]))
    dominated = np.flatnonzero(enough & (values[:, 0] > _DOMINANCE * values[:, 1]))
    if len(dominated):
        for index, wave in _unexplained_wavefronts(scaled, frequency, dominated):
            scan, beams = _scan(n_sensors)
            match = power(wave.conj() @ beams) / n_sensors
            note(
                index, OVERLOOKED if match.max() > _PLANE_WAVE else DISTORTED, scan[match.argmax()]
            )
    return kinds, places


def _scan(n_sensors: int) -> tuple[NDArray, NDArray]:
    frequency = cell_frequencies(2 * CELLS_PER_SENSOR * n_sensors)
    return frequency, steering(frequency, n_sensors)


def _precise_covariance(scaled: ScaledScenes, index: int) -> NDArray:
    _, n_sensors, n_snapshots = scaled.shape
    parts = (
        scaled.excerpt(np.array([index]), np.arange(span.start, span.stop))[0].astype(complex)
        for span in chunks(n_snapshots, n_sensors, 2**16)
    )
    return np.asarray(sum(part @ part.conj().T for part in parts))


def _below_the_rest(covariance: NDArray, n_found: int, n_snapshots: int) -> float | None:
    """Return the frequency of a plane wave in what the strongest eigenvectors leave."""
    values, vectors = np.linalg.eigh(covariance)
    # Single-precision samples are rounded about this far below their size.
    rounding = 1e-13 * values[-1]
    size = len(values) - n_found
    values, vectors = np.maximum(values[size - 1 :: -1], rounding), vectors[:, size - 1 :: -1]
    # White noise's eigenvalues reach this far above its power (Marchenko and Pastur).
    edge = (1 + np.sqrt(size / (n_snapshots - n_found))) ** 2
    for n_extra in range(1, min(4, size - 1, n_snapshots - n_found - 1)):
        ceiling = edge * values[n_extra:].mean()
        # Spread interference falls away gradually, and a source's eigenvalue stands alone.
        if values[n_extra - 1] - ceiling > max(ceiling / 2, 30 * (values[n_extra] - ceiling)):
            scan, beams = _scan(len(covariance))
            heard = power(vectors.conj().T @ beams) / len(covariance)
            clear = heard.sum(axis=0)
            match = heard[:n_extra].sum(axis=0) / (clear + 1e-9)
            best = match.argmax()
            # A strong source's own tremor looks like a plane wave right beside it.
            if match[best] > _PLANE_WAVE ** (1 / n_extra**2) and clear[best] > 0.3:
                return float(scan[best])
    return None


def _in_white_noise(covariance: NDArray, n_snapshots: int) -> float | None:
    """Return the frequency of a faint plane wave that is all that the channels share."""
    n_sensors, level = len(covariance), np.sqrt(covariance.diagonal().real + 1e-30)
    shared = covariance / np.outer(level, level) - np.eye(n_sensors)
    scan, beams = _scan(n_sensors)
    n_pairs = n_sensors * (n_sensors - 1)
    along = (beams.conj() * (shared @ beams)).sum(axis=0).real / np.sqrt(n_pairs)
    # In units in which noise alone has a standard deviation of 1.
    peak, chance = along.max() * np.sqrt(n_snapshots), n_pairs + 4 * np.sqrt(2 * n_pairs)
    rest = power(shared).sum() * n_snapshots - peak**2
    if peak > 5.5 and along.max() < 0.3 and rest < chance + 0.1 * peak**2:
        return float(scan[along.argmax()])
    return None


def _unexplained_wavefronts(
    scaled: ScaledScenes, frequency: NDArray, scenes: NDArray
) -> list[tuple[int, NDArray]]:
    """Return the wavefronts that fill a scene, and of which its sources make less than half."""
    # With the spikes discounted, since one spike of interference is a single wavefront too.
    values, vectors = np.linalg.eigh(scaled.covariance(1 / (scaled.energy + 0.1))[scenes])
    waves, sources = vectors[..., -1:], steering(frequency[scenes], scaled.shape[1])
    explained = power(sources @ (np.linalg.pinv(sources) @ waves)).sum(axis=(1, 2))
    odd = (values[:, -1] > _DOMINANCE * values[:, -2]) & (explained < 0.5)
    return list(zip(scenes[odd], waves[odd, :, 0], strict=True))
