"""The textbook's answer, and whether a scene bears out the model behind it.

The model is point sources in white noise. Where it holds, subspace methods are efficient at any
level and for any waveform, which no network's training can promise.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from .._validation import count_angles
from ..base import keep_strongest
from ..diagnostics._allowances import (
    CALIBRATED,
    FALSE_ALARM,
    HINT,
    PERFECT,
    Geometry,
    hint_rate,
    is_white,
    upper,
)
from ..diagnostics._moments import ROUNDING, Moments
from ..diagnostics._separation import are_separate
from ..likelihood import Scan, adjoint, polish_deterministic, power
from ._point_sources import are_points

# Two channels' noise powers differ by less than this: four standard deviations, at 1 dB RMS.
_MOST_UNEQUAL = 4


class SubspaceAnswer(NamedTuple):
    """Unit vectors (n_scenes, width, 3) padded with NaN, and whether the model holds.

    ``error`` is each direction's standard error from the noise, in radians of RMS phase.
    ``certain`` says that none of the sources could be interference, and ``textured`` that
    there is a hint of interference beside them.
    """

    vectors: NDArray
    error: NDArray
    adequate: NDArray
    certain: NDArray
    textured: NDArray


def subspace_answer(geometry: Geometry, moments: Moments) -> SubspaceAnswer:
    """Count by the eigenvalues, locate by MUSIC, and test the result.

    The count is the least that leaves white noise. MDL's has its turn where that is more, since it
    finds fainter sources, but takes unequal noise for sources too.
    """
    values, axes = (part[..., ::-1] for part in np.linalg.eigh(moments.covariance))
    values = np.maximum(values, 0) + ROUNDING
    least, described = _counts(values, moments.n_snapshots[:, None])
    shape = len(values), max(1, least.max(), described.max())
    answer = SubspaceAnswer(
        np.full((*shape, 3), np.nan), np.full(shape, np.nan), least == 0, least == 0, least < 0
    )
    for counts, tried in ((least, least > 0), (described, described > least)):
        if not len(rows := np.flatnonzero(tried)):
            continue
        chance = np.ones(len(values))
        chance[rows] = _swelling(moments.take(rows), values[rows], axes[rows], counts[rows])
        if not len(rows := rows[chance[rows] > FALSE_ALARM]):
            continue
        part = moments.take(rows)
        vectors, error, quiet, fits = _locate(
            geometry, part, values[rows], axes[rows], counts[rows]
        )
        if not len(rows := rows[fits]):
            continue
        vectors = vectors[fits]
        certain = are_points(geometry, part.take(fits), vectors, quiet[fits])
        steep = values[rows, counts[rows] - 1] > _MOST_UNEQUAL * values[rows, counts[rows]]
        taken = certain | steep | ~answer.adequate[rows]
        rows, width = rows[taken], error.shape[1]
        answer.vectors[rows, :width], answer.error[rows, :width] = (
            vectors[taken],
            error[fits][taken],
        )
        answer.adequate[rows], answer.certain[rows] = True, certain[taken]
        answer.textured[rows] = chance[rows] < hint_rate(moments.n_snapshots[rows])
    return answer


def _counts(values: NDArray, n_snapshots: NDArray) -> tuple[NDArray, NDArray]:
    # With few snapshots, the non-zero eigenvalues are those of the transposed problem.
    rank, samples = (pick(n_snapshots, values.shape[1]) for pick in (np.minimum, np.maximum))
    count = np.arange(values.shape[1])
    size = np.maximum(rank - count, 1)

    def tails(terms: NDArray) -> NDArray:
        return np.cumsum((terms * (count < rank))[:, ::-1], axis=1)[:, ::-1]

    total = tails(values) + ROUNDING
    white = is_white(total, tails(values**2), size, samples - count)
    length = samples * (size * np.log(total / size) - tails(np.log(values)))
    length += count * (2 * rank - count) * np.log(samples) / 2
    return white.argmax(axis=1), np.where(count < rank, length, np.inf).argmin(axis=1)


@lru_cache(maxsize=16)
def _fine_scan(geometry: Geometry) -> tuple[Scan, NDArray]:
    scan = Scan(geometry.space, geometry.space.scan_points)
    return scan, scan.beams(np.eye(geometry.n_sensors, dtype=complex)[None]) + 1e-300


def _locate(
    geometry: Geometry, moments: Moments, values: NDArray, axes: NDArray, counts: NDArray
) -> tuple[NDArray, ...]:
    """Return the directions, their errors, the noise's projector, and whether they all fit."""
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
    return vectors, np.sqrt(sampling / 2 * n_sensors / size[:, None]), projector, fits


def _swelling(moments: Moments, values: NDArray, axes: NDArray, counts: NDArray) -> NDArray:
    """Return the chance that the noise subspace's power would swell so with the signals'.

    It does in spiky interference. Point sources leave it alone, whatever their envelopes and the
    channels' errors.
    """
    outputs = power(moments.outputs(axes))
    is_signal = np.arange(values.shape[1]) < counts[:, None]
    floor = (~is_signal[:, None] @ outputs)[:, 0]
    signal = ((is_signal / values)[:, None] @ outputs)[:, 0]
    first, second = (part - part.mean(axis=1, keepdims=True) for part in (floor, signal))
    chance = np.sqrt((first**2).sum(axis=1) * (second**2).mean(axis=1))
    # Rounding swells with the signal too.
    audible = floor.mean(axis=1) > 100 * ROUNDING * outputs.sum(axis=1).mean(axis=1)
    return np.where(audible, ndtr(-(first * second).sum(axis=1) / (chance + 1e-300)), 1)
