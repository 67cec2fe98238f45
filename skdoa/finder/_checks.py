"""Faults of a capture that no estimator can see in the scenes that it is given."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._validation import count_angles
from ..arrays import SensorArray
from ..base import DirectionEstimator
from ..diagnostics import Detections, check_channels
from ..directions import great_circle_distance
from ..directions._elevated import OVERHEAD
from ..preprocessing import BandScanner, select_bands

# A filter hides these, and the others show only once the channels are in step.
AS_RECORDED = ("dead", "duplicated", "clipped")
_ENOUGH_SAMPLES = 1024
_MIN_OFFSET_SAMPLES, _N_RUNS = 32, 16
_MIN_SCANNED, _MAX_SCANNED, _MAX_SENSORS, _MAX_BANDS = 2048, 2**16, 64, 24
# Degrees between two estimates of one source: from much the same samples, and from others.
_SAME, _NEAR = 2, 4
# A level source lies within two 90% margins of the plane 999 times in 1,000, if errors are normal.
_LEVEL_MARGINS = 2
_SEARCHED = (
    "a direction out of the x-y plane fits clearly better, so elevation was searched too, and only "
    "the azimuths are shown"
)


def joined(X: NDArray, together: int) -> tuple[NDArray, NDArray]:
    """Join consecutive scenes, and say which run each is in. The last run overlaps another."""
    n_scenes, n_sensors, _ = X.shape
    starts = np.arange(0, n_scenes, together).clip(max=n_scenes - together)
    runs = X[starts[:, None] + np.arange(together)].swapaxes(1, 2)
    return runs.reshape(len(starts), n_sensors, -1), np.arange(n_scenes) // together


def find_faults(X: NDArray, array: SensorArray | None, consecutive: bool, hurried: bool) -> NDArray:
    """Check the channels of each scene; if ``hurried``, at a cost that a live stream can bear."""
    n_snapshots = X.shape[2]
    if consecutive and (together := min(len(X), _ENOUGH_SAMPLES // n_snapshots)) >= 4:
        # Short scenes show little alone.
        runs, which = joined(X, together)
        return check_channels(runs, array)[which]
    if hurried and n_snapshots > _ENOUGH_SAMPLES:
        length = min(max(_ENOUGH_SAMPLES, n_snapshots // 16), 16 * _ENOUGH_SAMPLES)
        X = X[..., (n_snapshots - length) // 2 :][..., :length]
    return check_channels(X, array)


def find_offset(X: NDArray) -> NDArray | None:
    """Return each channel's mean, unless noise or a slow signal explains it."""
    n_scenes, n_sensors, n_snapshots = X.shape
    if n_scenes * n_snapshots < _MIN_OFFSET_SAMPLES:
        return None
    runs = np.array_split(X, min(n_snapshots, math.ceil(_N_RUNS / n_scenes)), axis=2)
    means = np.concatenate([run.mean(axis=2, dtype=complex) for run in runs])
    # Pooled into a few, since overlapping or short scenes are not independent.
    means = np.stack([part.mean(axis=0) for part in np.array_split(means, _N_RUNS)])
    mean = means.mean(axis=0)
    power = np.abs(mean) ** 2
    if np.mean(power / (means.var(axis=0) + 1e-9 * power + 1e-300)) * _N_RUNS < 8:
        return None
    return np.asarray(mean.reshape(1, n_sensors, 1), X.dtype)


def _firm(found: Detections) -> NDArray:
    """Return the angles without the doubtful ones, which a tracker asks for."""
    angles = found.angles.copy()
    if found.confidence is not None:
        angles[found.confidence < 0.5] = np.nan
    return angles


def lost_sources(before: Detections, after: Detections) -> NDArray:
    """Mark the rows with an azimuth that their scene no longer has."""
    first = _firm(before).reshape(*before.power_db.shape, -1)[..., 0]
    lost = count_angles(first) > 0
    if not len(after.angles):
        return lost
    second = after.angles.reshape(*after.power_db.shape, -1)[..., 0]
    for row in np.flatnonzero(lost):
        start, stop = after.scene.searchsorted(before.scene[row] + np.arange(2))
        gaps = np.abs((first[row, :, None] - second[start:stop].ravel() + 180) % 360 - 180)
        lost[row] = (~(gaps <= _SAME).any(axis=1) & ~np.isnan(first[row])).any()
    return lost


def bisect(test: Callable[[int], str], n_scenes: int) -> list[str]:
    """Return each scene's verdict from a few costly tests, if it changes at most once."""
    low, high = 0, n_scenes - 1
    first = test(low)
    last = test(high) if high else first
    while bool(first) != bool(last) and high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if bool(test(middle)) == bool(first) else (low, middle)
    return [first] * high + [last] * (n_scenes - high)


def compare_bands(estimator: DirectionEstimator, scene: NDArray, n_sources: int | None) -> str:
    """Say how a scene's frequency bands give other directions apart than together, if they do."""
    if scene.shape[1] < _MIN_SCANNED or len(scene) > _MAX_SENSORS:
        return ""
    scene = scene[:, max(0, scene.shape[1] - _MAX_SCANNED) // 2 :][:, :_MAX_SCANNED]
    scene = scene - scene.mean(axis=1, keepdims=True)
    bands = BandScanner(sample_rate=1).fit(scene).bands_
    if not 0 < len(bands) <= _MAX_BANDS or (len(bands) == 1 and np.ptp(bands) > 0.5):
        return ""
    parts = select_bands(scene, bands, 1)
    if min(part.shape[2] for part in parts) < 4:
        return ""
    whole, *apart = (_directions(estimator, part, n_sources) for part in (scene, *parts))
    lone = [found for found in apart if len(found) == 1 and n_sources is None]
    invented = len(parts) > 1 and _has_stray(whole, np.concatenate(apart))
    if not (invented or (lone and _has_stray(np.concatenate(lone), whole))):
        return ""
    if len(bands) == 1:
        return "a signal fills only part of the bandwidth, and is clearer by itself"
    return (
        f"{len(bands)} separate frequency bands are in use, and taken together they give other "
        "directions than they do apart"
    )


def _directions(estimator: DirectionEstimator, scene: NDArray, n_sources: int | None) -> NDArray:
    """Return one scene's sources, as rows of azimuth and elevation."""
    found = _firm(estimator._detections(scene, n_sources, brief=True))[0]
    found = found if found.ndim == 2 else np.column_stack([found, 0 * found])
    return np.asarray(found[~np.isnan(found[:, 0])])


def _has_stray(directions: NDArray, others: NDArray) -> bool:
    gaps = great_circle_distance(directions[:, None], others[None])
    return bool((gaps.min(axis=1, initial=np.inf) > _NEAR).any())


def azimuths_in_sky(found: Detections, sky: Detections) -> Detections:
    """Take the azimuths from a search of both angles, in the scenes with a source out of the plane.

    Such a source spoils its azimuth before a search of the plane can show it, so the sky's answer
    is asked too. Scenes whose sources are level keep their own, whatever else the batch holds.
    """
    azimuths, elevations = np.moveaxis(sky.angles, -1, 0)
    raised = found.flagged("elevation")
    if sky.margin is not None:
        firm = ~np.isnan(_firm(sky)[..., 0])
        raised |= (firm & (np.abs(elevations) > _LEVEL_MARGINS * sky.margin)).any(axis=1)
    # Circles of latitude shrink towards the pole.
    margin = None if sky.margin is None else sky.margin / np.cos(np.radians(elevations))
    sky = sky._replace(angles=azimuths, margin=None if margin is None else margin.clip(max=180))
    sky.flag("elevation", raised, _SEARCHED)
    raised &= ~(np.abs(elevations) > OVERHEAD).any(axis=1)
    return Detections.concatenate([found, sky]).take(np.arange(len(raised)) + len(raised) * raised)
