"""Signs that a capture needs a flag that it was not given."""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..directions import great_circle_distance
from ..io import Recording
from ..preprocessing import BandScanner, Calibrator, check_phases, select_bands
from ._report import Row

_MIN_OFFSET_SAMPLES, _MIN_SCANNED, _MAX_EXAMINED = 32, 2048, 2**16
_MAX_SENSORS, _MAX_BANDS, _N_SCENES, _N_RUNS = 64, 24, 5, 16
# Degrees between two estimates of one source: from much the same samples, and from others.
_SAME, _NEAR = 2, 4
# How many times as coherent the channels must become when they are shifted.
_CLOSER = 3


class Doubts:
    """Examines the first batch and then ever fewer, since such faults are there from the start.

    Each fault can pass for those after it, so only the first that is found is named.
    """

    def __init__(self, options: argparse.Namespace, recording: Recording) -> None:
        self._options, self._continuous = options, recording.continuous
        self._n_batches, self._due, self._named = 0, False, False

    @contextmanager
    def next_batch(self) -> Iterator[None]:
        """Let the checks run within this block, if it is this batch's turn."""
        self._n_batches += 1
        self._due = self._n_batches.bit_count() == 1 and not self._named
        yield
        self._due = False

    def check_offset(self, X: NDArray, locate: Callable[[NDArray, NDArray], list[Row]]) -> None:
        """Warn if a constant in a stream is the cause of a reported source.

        ``locate`` gives the rows of some of the scenes, from their indices and their samples.
        """
        if not self._due or self._options.remove_dc or not self._continuous:
            return
        if (mean := _constant(X)) is None:
            return
        some, self._due = _spread(len(X), 3), False
        with warnings.catch_warnings(action="ignore"):
            before, after = (locate(some, X[some] - m) for m in (0, mean))
        self._due = True
        for row in before:
            rest = [a for other in after if other["scene"] == row["scene"] for a in other["angles"]]
            gaps = np.abs((np.subtract.outer(row["angles"], rest) + 180) % 360 - 180)
            if (gaps.min(axis=1, initial=np.inf) > _SAME).any():
                return self._say(
                    "A constant in the samples explains a reported source. If it is the receiver's "
                    "DC offset, and not a still target, give --remove-dc."
                )

    def check_cleaned(self, estimator: Any, X: NDArray) -> None:
        """Warn of what spoils the scenes that the estimator is about to be given."""
        if not self._due or X.shape[1] > _MAX_SENSORS:
            return
        start = max(0, X.shape[2] - _MAX_EXAMINED) // 2
        scenes = X[_spread(len(X), _N_SCENES), :, start : start + _MAX_EXAMINED]
        if self._continuous:
            scenes = scenes - scenes.mean(axis=2, keepdims=True)
        with warnings.catch_warnings(action="ignore"):
            message = self._in_phases(estimator, scenes) or self._in_spectrum(estimator, scenes[0])
        if message:
            self._say(message)

    def _say(self, message: str) -> None:
        self._named, self._due = True, False
        warnings.warn(message, stacklevel=1)

    def _in_spectrum(self, estimator: Any, scene: NDArray) -> str | None:
        if not self._continuous or scene.shape[1] < _MIN_SCANNED:
            return None
        if _are_out_of_step(scene):
            return (
                "The channels hold the same signal at different times, so counts and angles are "
                "wrong. Record a wide signal, run `skdoa calibrate` on it, and give --calibration."
            )
        bands = _bands(scene)
        is_wide = len(bands) == 1 and np.ptp(bands) > 0.5
        if self._options.scan or is_wide or not 0 < len(bands) <= _MAX_BANDS:
            return None
        parts = select_bands(scene, bands, 1)
        if min(part.shape[2] for part in parts) < 4 or not self._differ(estimator, scene, parts):
            return None
        if len(bands) == 1:
            what = "A signal fills only part of the bandwidth, and is clearer by itself"
        else:
            what = f"{len(bands)} separate frequency bands are in use, and taken together they give"
            what += " other directions than they do apart"
        return f"{what}. Give --scan for a row for each band, or --band LOW HIGH for one."

    def _differ(self, estimator: Any, scene: NDArray, parts: list[NDArray]) -> bool:
        """Say whether the whole scene has a direction that no band has, or lacks a band's."""
        whole = _directions(estimator, scene, self._options.sources)
        apart = [_directions(estimator, part, self._options.sources) for part in parts]
        if len(parts) > 1 and _has_stray(whole, np.concatenate(apart)):
            return True
        lone = [found for found in apart if len(found) == 1]
        told = self._options.sources is not None
        return not told and bool(lone) and _has_stray(np.concatenate(lone), whole)

    def _in_phases(self, estimator: Any, scenes: NDArray) -> str | None:
        if check_phases(scenes, estimator.array_).mean() <= 0.5:
            return None
        remedy = "calibrate again" if self._options.calibration else "run `skdoa calibrate`"
        return (
            "One signal is as loud at every sensor, but its phases fit no direction, so the angles "
            "are probably wrong. Check the geometry, the carrier and the order of the channels, "
            f"and then {remedy}."
        )


def check_kraken(options: argparse.Namespace, recording: Recording) -> None:
    """Warn of flags that mirror a KrakenSDR's ring, which the samples cannot show."""
    if not (options.circle and recording.description.startswith("KrakenSDR")):
        return
    if not options.clockwise:
        warnings.warn(
            "A KrakenSDR's antennas are numbered clockwise, seen from above. If yours are, give "
            "--clockwise, or left and right are exchanged. If not, give --positions.",
            stacklevel=1,
        )
    if options.conjugate:
        warnings.warn(
            "A KrakenSDR has skdoa's sign, so --conjugate turns every angle by 180 degrees. Leave "
            "it out.",
            stacklevel=1,
        )


def _constant(X: NDArray) -> NDArray | None:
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


def _spread(n_scenes: int, most: int) -> NDArray:
    return np.unique(np.linspace(0, n_scenes - 1, most).astype(int))


def _directions(estimator: Any, scene: NDArray, n_sources: int | None) -> NDArray:
    """Return one scene's sources, as rows of azimuth and elevation."""
    found = estimator.predict(scene, n_sources)[0]
    found = found if found.ndim == 2 else np.column_stack([found, 0 * found])
    return np.asarray(found[~np.isnan(found[:, 0])])


def _has_stray(directions: NDArray, others: NDArray) -> bool:
    gaps = great_circle_distance(directions[:, None], others[None])
    return bool((gaps.min(axis=1, initial=np.inf) > _NEAR).any())


def _are_out_of_step(scene: NDArray) -> bool:
    """Say whether shifting the channels in time makes them far more alike."""
    scene = scene[:8, : _MAX_EXAMINED // 4]
    if (before := _likeness(scene)) > 1 / _CLOSER:
        return False
    try:
        calibrator = Calibrator(angle=0).fit(scene)
    except ValueError:
        return False
    shifted = np.asarray(calibrator.transform(scene))[0]
    if np.ptp(calibrator.delays_) < 1 or _likeness(shifted) < _CLOSER * before:
        return False
    # Some delay brings any two narrow signals into phase, but it does not make them one band.
    return len(_bands(shifted)) < max(2, len(_bands(scene)))


def _bands(scene: NDArray) -> NDArray:
    return BandScanner(sample_rate=1).fit(scene).bands_


def _likeness(scene: NDArray) -> float:
    """Return the mean squared coherence between different channels."""
    return float(np.mean(np.abs(np.corrcoef(scene)[np.triu_indices(len(scene), 1)]) ** 2))
