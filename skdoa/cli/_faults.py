"""When to check the channels, and which to leave out."""

from __future__ import annotations

import argparse
import warnings

import numpy as np
from numpy.typing import NDArray

from ..arrays import SensorArray
from ..preprocessing import check_channels, describe_faults, usable_channels
from ._input import Input

# A filter hides these, and the others show only once the channels are in step.
_AS_RECORDED = ("dead", "duplicated", "clipped")
_ENOUGH_SAMPLES, _SMALL_RECORDING = 1024, 2**22


class Inspector:
    """Checks the channels of each scene, at a cost that a live stream can bear."""

    def __init__(self, options: argparse.Namespace, source: Input) -> None:
        recording = source.recording
        self._cleaned = bool(
            options.calibration or options.band or options.scan or options.remove_dc
        )
        self._calibrated = bool(options.calibration)
        self._joinable = recording.continuous
        self._hurried = not recording.has_length or np.prod(recording.shape) > _SMALL_RECORDING

    def as_recorded(self, X: NDArray, array: SensorArray) -> NDArray | None:
        """Return the faults that cleaning would hide, or None if there is no cleaning."""
        if not self._cleaned:
            return None
        faults = self._check(X, None if self._calibrated else array)
        return np.where(np.isin(faults, _AS_RECORDED), faults, "")

    def as_cleaned(self, X: NDArray, array: SensorArray, recorded: NDArray | None) -> NDArray:
        """Return all the faults, as (n_scenes, n_sensors)."""
        faults = self._check(X, array)
        if recorded is None:
            return faults
        faults[np.isin(faults, _AS_RECORDED)] = ""
        return np.where(recorded == "", faults, recorded)

    def _check(self, X: NDArray, array: SensorArray | None) -> NDArray:
        n_scenes, n_sensors, n_snapshots = X.shape
        together = min(n_scenes, _ENOUGH_SAMPLES // n_snapshots) if self._joinable else 1
        if together >= 4:
            # Short scenes show little alone. The last group overlaps the one before it.
            starts = np.arange(0, n_scenes, together).clip(max=n_scenes - together)
            groups = X[starts[:, None] + np.arange(together)].swapaxes(1, 2)
            faults = check_channels(groups.reshape(len(starts), n_sensors, -1), array)
            return faults[np.arange(n_scenes) // together]
        if not self._hurried or n_snapshots <= _ENOUGH_SAMPLES:
            return check_channels(X, array)
        length = min(max(_ENOUGH_SAMPLES, n_snapshots // 16), 16 * _ENOUGH_SAMPLES)
        start = (n_snapshots - length) // 2
        return check_channels(X[..., start : start + length], array)


def choices_of_channels(faults: NDArray, n_sources: int | None) -> list[NDArray]:
    """Return masks to try in turn: the usable channels, their longest run, and all."""
    everything = np.ones(len(faults), bool)
    least = max(3, (n_sources or 0) + 1)
    if (usable := usable_channels(faults, least)).all():
        return [everything]
    runs = np.where(usable, np.cumsum(~usable), -1)
    longest = runs == np.bincount(runs[usable]).argmax()
    return [usable, longest, everything] if longest.sum() >= least else [usable, everything]


def warn_of_faults(faults: NDArray, kept: NDArray, channels: list[int]) -> None:
    """Name the faulty channels, and say what became of them."""
    if not (named := describe_faults(faults, channels)):
        return
    outcome = "Too few others remain for this method to do without, so"
    if not kept.all():
        outcome = f"Left out: {', '.join(map(str, np.array(channels)[~kept]))}."
    if (faults[kept] != "").any():
        outcome += " counts and angles may be wrong." if kept.all() else " Angles may be wrong."
    warnings.warn(f"C{named[1:]}. {outcome} Check the receiver.", stacklevel=1)
