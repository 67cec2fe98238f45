"""Which channels of a scene the beamspace network reads, and which scenes it hands over.

A faulty channel at an end leaves a shorter line. One inside leaves a hole, which only the network
for any geometry can span. That network also looks for any source that this one overlooks.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._validation import ChannelWarning, chunks, count_angles
from ...arrays import ULA, SensorArray
from ...covariance import source_powers
from ...preprocessing import check_channels, describe_faults, usable_channels
from . import doubts
from .cells import steering, wrap
from .decoder import Decoded, Decoder

SENSOR_RANGE = range(4, 129)

_DOUBTS = {
    doubts.OVERSHADOWED: "seems to hold a source near {angle:.0f}° that is too far below the "
    "strongest for the network, and is missing from the result. MUSICEstimator can find it",
    doubts.FAINT: "seems to hold a source near {angle:.0f}° that is too faint for the network, and "
    "is missing from the result. BartlettEstimator(n_sources=1) can find it",
    doubts.OVERLOOKED: "holds a strong plane wave from near {angle:.0f}°, which the network did "
    "not take for a source. If it is one, give n_sources",
    doubts.DISTORTED: "holds a strong signal that fits no direction, so its result cannot be "
    "trusted. Calibrate the array, and check the channels' order and that the source is far away",
}


@dataclass(frozen=True)
class _Route:
    """Scenes, the channels to read of them, and the other network if it is to read them."""

    rows: NDArray
    channels: NDArray
    stand_in: Any

    def take(self, scenes: NDArray) -> NDArray:
        # A long record must not be copied where a view will do.
        return scenes[_as_slice(self.rows)][:, _as_slice(self.channels)]


def _as_slice(indices: NDArray) -> slice | NDArray:
    return slice(indices[0], indices[-1] + 1) if np.ptp(indices) < len(indices) else indices


def _add_overlooked(
    found: Decoded, scene: int, free: NDArray, line: ULA, angles: NDArray, confidence: NDArray
) -> None:
    """Put another network's new sources in the free places, if the doubted one is among them.

    The sources already found stay as they are, since this network places them better.
    """

    def beamwidths(angle: float, others: NDArray) -> NDArray:
        return line.n_sensors * np.abs(wrap(line.to_frequency(others) - line.to_frequency(angle)))

    own = np.delete(found.angles[scene], free)
    new: list[int] = []
    for index in np.argsort(-confidence)[: count_angles(angles[None])[0]]:
        known = (beamwidths(angles[index], own) < 0.5).any()
        if not (known or (beamwidths(angles[index], angles[new]) < 0.1).any()):
            new.append(index)
    free, new = free[: len(new)], new[: len(free)]
    if (beamwidths(found.doubted_angle[scene], angles[new]) < 0.25).any():
        found.angles[scene, free], found.confidence[scene, free] = angles[new], confidence[new]
        found.doubt[scene] = doubts.NONE


class Router:
    """Serves one call. ``stand_in(array)`` is the other network for a geometry, or None."""

    def __init__(self, decoder: Decoder, stand_in: Callable[[SensorArray], Any]) -> None:
        self._decoder, self._stand_in = decoder, stand_in
        self._warned: set[str | int] = set()

    def spectrum(self, scenes: NDArray) -> NDArray:
        """Return the probability of a source near each point of the grid."""
        spectra = np.empty((len(scenes), len(self._decoder.grid)))
        for route in self._routes(scenes):
            spectra[route.rows] = (route.stand_in or self._decoder).spectrum(route.take(scenes))
        return spectra

    def detect(self, scenes: NDArray, counts: NDArray | None) -> tuple[NDArray, NDArray]:
        """Return angles and confidences."""
        angles, confidence = np.empty((2, len(scenes), self._decoder.max_sources))
        for route in self._routes(scenes):
            rows, part = route.rows, route.take(scenes)
            told = None if counts is None else np.minimum(counts[rows], part.shape[1] - 1)
            if route.stand_in:
                found = route.stand_in.detect(part, told)
            else:
                found = self._decoder.decode(part, told)
                self._settle_doubts(found, part, rows, told)
            angles[rows], confidence[rows] = found.angles, found.confidence
        return angles, confidence

    def powers(self, scenes: NDArray, angles: NDArray) -> NDArray:
        """Return each source's power at a sensor, from the channels that `detect` read."""
        powers = np.empty(angles.shape)
        for route in self._routes(scenes, quiet=True):
            waves = steering(self._decoder.line.to_frequency(angles[route.rows]), scenes.shape[1])
            powers[route.rows] = source_powers(route.take(scenes), waves[:, route.channels])
        return powers

    def _routes(self, scenes: NDArray, quiet: bool = False) -> Iterator[_Route]:
        line = ULA(scenes.shape[1], self._decoder.line.spacing)
        everything = np.arange(line.n_sensors)
        for span in chunks(len(scenes), scenes[0].size, 2**21):
            rows = np.arange(span.start, span.stop)
            if not self._decoder.checked:
                yield _Route(rows, everything, None)
                continue
            faults = check_channels(scenes[span], line)
            # Clipping leaves the phases about right.
            faulty = ((faults != "") & (faults != "clipped")).any(axis=1)
            if not faulty.all():
                yield _Route(rows[~faulty], everything, None)
            rows, faults = rows[faulty], faults[faulty]
            patterns, which = np.unique(usable_channels(faults), axis=0, return_inverse=True)
            for index, usable in enumerate(patterns):
                route = self._round_faults(rows[which == index], np.flatnonzero(usable), line)
                if not quiet:
                    self._warn_of_faults(route, faults[which == index][0])
                yield route

    def _round_faults(self, rows: NDArray, usable: NDArray, line: ULA) -> _Route:
        longest = max(np.split(usable, np.flatnonzero(np.diff(usable) > 1) + 1), key=len)
        if len(longest) < max(len(usable), SENSOR_RANGE[0]) and (
            stand_in := self._stand_in(SensorArray(line.positions[usable]))
        ):
            return _Route(rows, usable, stand_in)
        return _Route(
            rows, longest if len(longest) in SENSOR_RANGE else np.arange(line.n_sensors), None
        )

    def _warn_of_faults(self, route: _Route, faults: NDArray) -> None:
        found = f"In scene {route.rows[0]}, {describe_faults(faults)}"
        if np.isin(faults[route.channels], ("", "clipped")).all():
            self._warn("left out", f"{found}. The result comes from sound channels alone")
        else:
            self._warn(
                "kept",
                f"{found}. Too few sound channels are left, so counts and angles may be wrong. "
                "Check the receiver",
            )

    def _settle_doubts(
        self, found: Decoded, scenes: NDArray, rows: NDArray, counts: NDArray | None
    ) -> None:
        """Add the sources that the other network confirms; warn of the other doubts."""
        line = ULA(scenes.shape[1], self._decoder.line.spacing)
        doubted = np.flatnonzero((found.doubt != doubts.NONE) & (found.doubt != doubts.DISTORTED))
        if len(doubted) and (stand_in := self._stand_in(line)):
            told = None if counts is None else counts[doubted]
            second = stand_in.detect(scenes[_as_slice(doubted)], told)
            for index, *others in zip(doubted, second.angles, second.confidence, strict=True):
                room = line.n_sensors - 1 if counts is None else counts[index]
                free = np.flatnonzero(~(found.confidence[index, :room] > self._decoder.threshold))
                # The least confident guess gives way first.
                free = free if counts is None else free[::-1]
                _add_overlooked(found, int(index), free, line, *others)
        for kind, message in _DOUBTS.items():
            for index in np.flatnonzero(found.doubt == kind)[:1]:
                said = message.format(angle=found.doubted_angle[index])
                self._warn(kind, f"Scene {rows[index]} {said}")

    def _warn(self, kind: str | int, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            category = UserWarning if kind in _DOUBTS else ChannelWarning
            warnings.warn(f"{message}.", category, stacklevel=6)
