"""The array that made a recording, at each of its carriers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._validation import _check_axes
from .._wording import either, option, warn
from ..arrays import UCA, ULA, SensorArray, drop_sensors
from ..arrays._measured import MeasuredArray
from ..io import Recording, Segment, array_from_metres, array_from_wavelengths
from ._settings import Settings

_SAME_CARRIER, _SAME_TUNING = 0.01, 0.005


@dataclass(frozen=True)
class Geometry:
    """What the user states of the channels in use, and failing that what the recording does.

    ``array`` is in wavelengths for IQ and in metres for sound, and ``positions`` in metres.
    """

    recording: Recording
    channels: list[int]
    array: SensorArray | None = None
    positions: NDArray | None = None
    speed: float | None = None

    @property
    def metres(self) -> NDArray | None:
        """The sensors' places, if they are known in metres."""
        if self.array is not None:
            return None if self.recording.is_complex else self.array.positions
        if self.positions is not None or self.recording.positions is None:
            return self.positions
        if (unknown := np.isnan(self.recording.positions).any(axis=1)).any():
            raise ValueError(
                f"The recording does not say where channels "
                f"{np.array(self.channels)[unknown].tolist()} are. Give {option('positions')}, or "
                f"choose the others with {option('channels')}."
            )
        return self.recording.positions

    @property
    def is_stated(self) -> bool:
        """Whether anything says that the array is not the default line."""
        facts = (self.array, self.metres, self.recording.wavelengths, self.recording.spacing)
        return any(fact is not None for fact in facts)

    def at(self, segment: Segment | None = None, shift: float = 0.0) -> SensorArray:
        """Return the array in wavelengths at a segment's carrier; by default, at the first one.

        A geometry in metres is taken at ``1 + shift`` times that carrier.
        """
        recording = self.recording
        first = recording.frequency or next(filter(None, (c.frequency for c in recording.cuts)), 0)
        frequency = (segment and segment.frequency) or first
        if isinstance(self.array, MeasuredArray):
            check_tuning(self.array.notes, frequency)
        if (metres := self.metres) is None:
            return _retuned(self._in_wavelengths(), first, frequency)
        if not frequency:
            raise ValueError(
                "The positions are in metres, so IQ data needs its carrier. Give "
                f"{option('frequency')}."
            )
        own = segment.positions if segment and self.positions is None else None
        metres = own if own is not None and own.shape == metres.shape else metres
        return array_from_metres(metres, frequency * (1 + shift), self.speed)

    def _in_wavelengths(self) -> SensorArray:
        recording = self.recording
        if self.array is not None:
            return self.array
        if recording.wavelengths is not None:
            return array_from_wavelengths(recording.wavelengths)
        steps = set(np.diff(self.channels).tolist())
        if len(steps) > 1:
            remedy = "--positions, or --spacing if they are neighbours on the line in this order"
            raise ValueError(
                f"The chosen {option('channels')} are unevenly spaced. Give "
                f"{either('their array', remedy)}."
            )
        return ULA(recording.n_sensors, (recording.spacing or 0.5) * abs(steps.pop()))

    def check(self, conjugate: bool) -> None:
        """Name the mistakes that give a sharp and wrong answer, which the samples cannot show."""
        recording = self.recording
        if isinstance(self.array, MeasuredArray):
            if recording.is_complex == bool(self.array.speed):
                made, given = ("sound", "IQ") if recording.is_complex else ("IQ", "real-valued")
                raise ValueError(f"The array was measured with {made}, and this data is {given}.")
            return
        if not recording.is_complex:
            return
        array = self.at()
        if recording.unused_geometry and not self.is_stated:
            warn(
                f"The file holds {recording.unused_geometry!r}, whose unit is not stated, so a "
                "half-wavelength line was assumed. Give the geometry with "
                f"{either('array or positions', '--spacing or --positions')}."
            )
        if not recording.description.startswith("KrakenSDR"):
            return
        if isinstance(array, UCA):
            warn(
                "A KrakenSDR's antennas are numbered clockwise, seen from above, and a UCA's the "
                "other way, so left and right may be exchanged. Give positions."
            )
        if not isinstance(array, ULA):
            if conjugate:
                warn(
                    f"A KrakenSDR has skdoa's sign, so {option('conjugate')} turns every angle by "
                    "180 degrees. Leave it out."
                )
        elif self.metres is None and conjugate == (self.channels[0] > self.channels[-1]):
            order = sorted(self.channels, reverse=True)
            listed = either(f"channels={order}", f"--channels {','.join(map(str, order))}")
            listed += f" without {option('conjugate')}" * conjugate
            warn(
                "A KrakenSDR's line runs the other way from skdoa's, so these angles are mirrored "
                f"against its own software's. Give {listed}; or {option('positions')}, if yours "
                "runs along +y."
            )


def open_recording(finder: Settings, recording: Recording) -> Geometry:
    """Choose a recording's channels, and state of them what the finder knows."""
    channels = np.arange(n_stored := recording.n_sensors)
    if finder.channels is not None:
        recording = recording.select(finder.channels)
        channels = channels[
            finder.channels if isinstance(finder.channels, slice) else [*finder.channels]
        ]
    if finder.conjugate:
        if not recording.is_complex:
            raise ValueError(
                f"{option('conjugate')} applies to IQ data, and this is real. Leave it out."
            )
        recording = recording.map(np.conj)
    frequency = finder.frequency
    if frequency and len({cut.frequency for cut in recording.cuts} - {None}) > 1:
        frequency = None
        warn(
            "The recording is retuned as it goes, so each part keeps its own carrier. Leave out "
            f"{option('frequency')}."
        )
    if finder.sample_rate or frequency:
        recording = recording.stating(sample_rate=finder.sample_rate, frequency=frequency)
    stated = finder.array or (None if finder.positions is None else SensorArray(finder.positions))
    if stated and stated.n_sensors == n_stored:
        stated = part_of(stated, channels.tolist()) or stated
    if any(any(cut.tilt) for cut in recording.cuts) and (stated or recording.positions is None):
        recording = recording._relabelled(lambda part: replace(part, heading=None))
        warn(
            "The recording says that the array is rotated or tilted (spatial:aperture_rotation or "
            "aperture_bearing), which turns only a geometry in the file. This one was taken as "
            f"level, so angles and bearings may be mirrored. Give {option('positions')} as mounted."
        )
    n_expected = stated.n_sensors if stated else len(channels)
    _check_axes((1, len(channels), recording.n_samples), n_expected, None)
    array, positions = (stated, None) if finder.array or not stated else (None, stated.positions)
    return Geometry(recording, channels.tolist(), array, positions, finder.speed)


def part_of(array: SensorArray, places: list[int]) -> SensorArray | None:
    """Return some of an array's sensors, unless their order leaves it open which are meant."""
    if (np.diff(places) <= 0).any():
        return None
    return drop_sensors(array, np.setdiff1d(np.arange(array.n_sensors), places))


def check_tuning(notes: dict[str, Any], frequency: float | None) -> None:
    """Warn if a calibration with these notes was made at another carrier."""
    made_at = notes.get("frequency")
    if made_at and frequency and abs(frequency / made_at - 1) > _SAME_TUNING:
        warn(
            f"The calibration was made at {made_at:.0f} Hz, and this carrier is {frequency:.0f} "
            "Hz. A receiver's phases change with its tuning, so the angles may be wrong. Calibrate "
            "at this carrier."
        )


def _retuned(array: SensorArray, first: float, frequency: float) -> SensorArray:
    """Return an array that is stated at the first carrier, at another."""
    stretch = frequency / first if first else 1.0
    if abs(stretch - 1) > _SAME_CARRIER:
        scaled = "and scaled for the others" if array.is_ideal else "and at the others too"
        warn(
            "The carrier changes, so the geometry in wavelengths was taken to hold at the first "
            f"one, {first:.0f} Hz, {scaled}. If it does not, give {option('positions')} in metres."
        )
    if stretch == 1 or not array.is_ideal:
        return array
    return array_from_wavelengths(array.positions * stretch)


def describe_array(array: SensorArray) -> str:
    """Name a geometry in a few words."""
    if isinstance(array, MeasuredArray):
        return f"the measured response of {describe_array(array.nominal)}"
    if isinstance(array, ULA):
        return f"a line of {array.n_sensors} sensors {array.spacing:g} wavelengths apart"
    return f"{array.n_sensors} sensors across {array.aperture:.3g} wavelengths"
