"""The textbook's answer, and whether a scene bears out the model behind it.

The model is point sources in white noise. Where it holds, subspace methods are efficient at any
level and for any waveform, which no network's training can promise.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from .._validation import count_angles
from ..base import keep_strongest
from ..diagnostics._allowances import (
    CALIBRATED,
    FALSE_ALARM,
    HINT,
    PERFECT,
    Geometry,
    is_white,
    upper,
)
from ..diagnostics._residual import ROUNDING, Moments, are_separate
from ..likelihood import Scan, adjoint, diagonal, polish_deterministic, power

# The shape of the paper's mildest texture, whose kurtosis is 2 + 2 / shape, and the standard
# deviation of that kurtosis as one snapshot would estimate it, by the delta method.
_MILDEST, _SCATTER = 1.5, 10.3


class SubspaceAnswer(NamedTuple):
    """Unit vectors (n_scenes, width, 3) padded with NaN, and whether the model holds.

    ``error`` is each direction's standard error from the noise, in radians of RMS phase.
    ``certain`` says that none of the sources could be interference.
    """

    vectors: NDArray
    error: NDArray
    adequate: NDArray
    certain: NDArray


def subspace_answer(geometry: Geometry, moments: Moments) -> SubspaceAnswer:
    """Count the fewest eigenvalues that leave white noise, locate by MUSIC, and test the result."""
    values, axes = (part[..., ::-1] for part in np.linalg.eigh(moments.covariance))
    values, count = np.maximum(values, 0) + ROUNDING, np.arange(geometry.n_sensors)
    total, squares = (np.cumsum(terms[:, ::-1], axis=1)[:, ::-1] for terms in (values, values**2))
    dof = moments.n_snapshots[:, None] - count
    counts = is_white(total, squares, geometry.n_sensors - count, dof).argmax(axis=1)
    shape = len(values), max(1, counts.max())
    answer = SubspaceAnswer(
        np.full((*shape, 3), np.nan), np.full(shape, np.nan), counts == 0, counts == 0
    )
    is_signal = count < counts[:, None]
    floor, swells = _noise_envelope(moments, values, axes, is_signal)
    if len(rows := np.flatnonzero((counts > 0) & ~swells)):
        moments, counts = moments.take(rows), counts[rows]
        vectors, error, fits = _locate(geometry, moments, values[rows], axes[rows], counts)
        rows, vectors, size = rows[fits], vectors[fits], geometry.n_sensors - counts[fits]
        if len(rows):
            answer.vectors[rows, : error.shape[1]] = vectors
            answer.error[rows, : error.shape[1]] = error[fits]
            answer.adequate[rows] = True
            answer.certain[rows] = _are_points(
                geometry, moments.take(fits), vectors, floor[rows], size
            )
    return answer


@lru_cache(maxsize=16)
def _fine_scan(geometry: Geometry) -> tuple[Scan, NDArray]:
    scan = Scan(geometry.space, geometry.space.scan_points)
    return scan, scan.beams(np.eye(geometry.n_sensors, dtype=complex)[None]) + 1e-300


def _locate(
    geometry: Geometry, moments: Moments, values: NDArray, axes: NDArray, counts: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the directions, their errors, and whether all lie in the signal subspace."""
    n_sensors, space = geometry.n_sensors, geometry.space
    is_signal = np.arange(n_sensors) < counts[:, None]
    size = n_sensors - counts
    noise = ((values * ~is_signal).sum(axis=1) / size)[:, None]
    # By this variance, each signal eigenvector strays into each dimension of the noise.
    stray = values * noise / (np.maximum(values - noise, 1e-3 * noise) ** 2)
    stray *= is_signal / moments.n_snapshots[:, None]
    quiet = axes * ~is_signal[:, None]
    projector = quiet @ adjoint(quiet)

    def nearness(vectors: NDArray, some: Any) -> NDArray:
        steering = geometry.unit_steering(vectors)
        return np.asarray(-(steering.conj() * (projector[some] @ steering)).real.sum(axis=1))

    scan, norms = _fine_scan(geometry)
    vectors = space.search(-scan.beams(projector) / norms, nearness, counts)
    vectors = keep_strongest(vectors, counts, counts.max())
    shares = power(adjoint(axes) @ geometry.unit_steering(vectors))
    misfit = (shares * ~is_signal[..., None]).sum(axis=1)
    sampling = (shares * stray[..., None]).sum(axis=1)
    spare = (size - space.n_angles / 2)[:, None]
    allowed = (CALIBRATED / n_sensors + sampling) * upper(spare, FALSE_ALARM)
    fits = (count_angles(vectors) == counts) & (misfit <= allowed).all(axis=1)
    fits &= are_separate(geometry, moments, vectors)

    # Weighted subspace fitting (Viberg and Ottersten) is efficient for correlated sources too. It
    # needs a perfect array, so where the misfit shows errors, MUSIC's directions stay.
    perfect = misfit.sum(axis=1) <= sampling.max(axis=1) * upper(spare[:, 0] * counts, HINT)
    if (sharpened := fits & perfect & (counts > 1)).any():
        weights = is_signal[sharpened] / (stray[sharpened] + PERFECT / n_sensors)
        target = (axes[sharpened] * weights[:, None]) @ adjoint(axes[sharpened])
        vectors[sharpened] = polish_deterministic(space, target, vectors[sharpened], 6).directions
    return vectors, np.sqrt(sampling / 2 * n_sensors / size[:, None]), fits


def _noise_envelope(
    moments: Moments, values: NDArray, axes: NDArray, is_signal: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the noise subspace's power in each snapshot, and whether it swells with the signals'.

    It does in spiky interference. Point sources leave it alone, whatever their envelopes and the
    channels' errors.
    """
    outputs = power(moments.outputs(axes))
    floor = (~is_signal[:, None] @ outputs)[:, 0]
    signal = ((is_signal / values)[:, None] @ outputs)[:, 0]
    first, second = (part - part.mean(axis=1, keepdims=True) for part in (floor, signal))
    chance = np.sqrt((first**2).sum(axis=1) * (second**2).mean(axis=1))
    swells = (first * second).sum(axis=1) > -ndtri(FALSE_ALARM) * chance
    return floor, swells & (floor.mean(axis=1) > 100 * ROUNDING * outputs.sum(axis=1).mean(axis=1))


def _are_points(
    geometry: Geometry, moments: Moments, vectors: NDArray, floor: NDArray, size: NDArray
) -> NDArray:
    """Return whether no source of a scene could be spiky, spread interference instead.

    Such interference leaks a known least share of its power into the noise subspace, snapshot by
    snapshot. A source is cleared if it stands too far above that subspace for this, if its envelope
    is steady, or if the subspace does not follow its envelope.
    """
    unmixing = np.linalg.pinv(geometry.unit_steering(vectors), 1e-9)
    # Only what is a source's own counts: the ghost of an array's error is coherent with its source.
    waveforms = unmixing @ moments.covariance @ adjoint(unmixing)
    diagonal(waveforms)[...] += ROUNDING
    precision = np.linalg.inv(waveforms)
    unmixing = precision @ unmixing / diagonal(precision)[..., None]
    envelope = power(moments.outputs(adjoint(unmixing))) + 1e-300
    n_snapshots, level = envelope.shape[2], envelope.mean(axis=2)
    noise = floor.mean(axis=1, keepdims=True) + 1e-300
    picked_up = power(unmixing).sum(axis=2) * noise / size[:, None]
    own = np.maximum(level - picked_up, 1e-3 * level)
    leak = own * geometry.least_leak[size - 1, None]
    loud = leak > noise

    shares = envelope / level[..., None]
    kurtosis, z = (shares**2).mean(axis=2), -ndtri(HINT)
    steady = kurtosis < 2 + 2 / _MILDEST * (own / level) ** 2 - z * _SCATTER / n_snapshots**0.5
    # The rise of the noise subspace's power when snapshots are weighed by the source's envelope.
    rise = ((shares - 1) @ floor[..., None])[..., 0] / n_snapshots
    doubt = z * floor.std(axis=1, keepdims=True) * np.sqrt(np.abs(kurtosis - 1) / n_snapshots)
    apart = rise + doubt < leak * (kurtosis / 2 - 1)
    return np.asarray((loud | steady | apart | np.isnan(vectors[..., 0])).all(axis=1))
