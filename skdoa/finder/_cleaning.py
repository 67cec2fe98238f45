"""The steps that prepare IQ samples: offsets, calibration and bands."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._wording import either, option, warn
from ..arrays import SensorArray
from ..arrays._measured import MeasuredArray
from ..io import Recording, Segment, array_from_metres
from ..preprocessing import BandScanner, Calibrator, DCRemover, relative_band, select_bands
from ._geometry import Geometry, check_tuning, describe_array, part_of
from ._settings import Settings

Band = tuple[float, float]
# In a shorter scene the mean is largely signal.
_MIN_OWN_MEAN = 256
_SAME_PHASE = np.radians(5)
# Of the sensors' RMS distance from their centre: more than a ruler's error.
_SAME_PLACES = 0.1


@dataclass
class Cleaner:
    """Removes offsets, calibrates, and cuts out ``band``, or with ``scan`` the bands within it.

    A band is in hertz from the centre, as the file has it: ``conjugate`` says that the samples'
    spectrum has been mirrored since. ``consecutive`` scenes are cut from one stream.
    """

    remove_dc: bool = False
    band: Any = None
    scan: bool = False
    conjugate: bool = False
    consecutive: bool = False
    calibrator: Calibrator | None = None
    _remover: DCRemover = field(default_factory=lambda: DCRemover(per_scene=False))
    _tuning: Segment = field(default_factory=Segment)

    @property
    def selects(self) -> bool:
        """Whether bands are cut out."""
        return self.scan or self.band is not None

    def scene_length(self, n_snapshots: int | None, sample_rate: float | None) -> int | None:
        """Return how many samples to read for a scene: more, if delays would take most of it."""
        if not (self.calibrator and n_snapshots and self.consecutive):
            return n_snapshots
        lost = self.calibrator.adapted(sample_rate=sample_rate).samples_lost
        if lost(n_snapshots) <= 0.75 * n_snapshots:
            return n_snapshots
        return n_snapshots + lost(n_snapshots + lost(n_snapshots))

    def correct(self, X: NDArray, segment: Segment, array: SensorArray | None = None) -> NDArray:
        """Return the scenes without their offsets, gains and delays.

        Fractions of a sample are left to `select` if it follows, where they cost next to nothing.
        """
        if self.remove_dc:
            X = self._without_offset(X, segment)
        if self.calibrator is None:
            return X
        check_tuning(self.calibrator.notes_, segment.frequency)
        calibrator = self.calibrator.adapted(sample_rate=segment.sample_rate)
        if self.selects:
            calibrator.delays_ = np.rint(calibrator.delays_)
        corrected = calibrator.transform(X)
        return corrected.for_array(array) if hasattr(corrected, "for_array") else corrected

    def _without_offset(self, X: NDArray, segment: Segment) -> NDArray:
        _, n_sensors, n_snapshots = X.shape
        if self.consecutive and n_snapshots < max(_MIN_OWN_MEAN, 2 * n_sensors):
            if not segment.is_tuned_like(self._tuning):
                self._remover, self._tuning = DCRemover(per_scene=False), segment
            return self._remover.partial_fit(X).transform(X)
        if n_snapshots == 1:
            raise ValueError(
                f"{option('remove_dc')} would leave nothing of a scene of one snapshot. Leave it "
                "out."
            )
        # The last snapshot now follows from the others, and an empty dimension spoils a count.
        return DCRemover().fit_transform(X)[..., : n_snapshots - (n_snapshots <= n_sensors)]

    def scanner(self, segment: Segment) -> BandScanner:
        """Return a new scanner."""
        return BandScanner(self._rate(segment))

    def bands(self, segment: Segment, scanner: BandScanner | None = None) -> list[Band]:
        """Return the band that was asked for, or those that a fitted scanner found within it."""
        rate = self._rate(segment)
        low, high = -rate / 2, rate / 2
        if self.band is not None:
            low, high = relative_band(self.band, rate, segment.frequency)
        if scanner is None:
            return [(low, high)]
        found = np.clip(sorted(map(self._mirrored, scanner.bands_.tolist())), low, high)
        return [(a, b) for a, b in found.tolist() if b - a >= scanner.resolution_ / 2]

    def select(self, X: NDArray, bands: list[Band], segment: Segment) -> list[NDArray]:
        """Return the scenes in each band."""
        rate, fractions = self._rate(segment), None
        if self.calibrator:
            delays = self.calibrator.adapted(sample_rate=rate).delays_
            fractions = delays - np.rint(delays)
        return select_bands(X, map(self._mirrored, bands), rate, delays=fractions)

    def _mirrored(self, band: Band) -> Band:
        return (-band[1], -band[0]) if self.conjugate else band

    def _rate(self, segment: Segment) -> float:
        if not segment.sample_rate:
            raise ValueError(
                f"{'A scan' if self.scan else 'A band'} works in hertz, and the samples' rate is "
                f"not stated. Give {option('sample_rate')}."
            )
        return segment.sample_rate


def _places(notes: dict[str, Any], size: int, geometry: Geometry, finder: Settings) -> list[int]:
    """Return where a calibration has the channels in use, unless it is for another capture."""
    channels, conjugate = geometry.channels, finder.conjugate
    if notes.get("conjugate", conjugate) != conjugate:
        raise ValueError(
            f"The calibration was made {'without' if conjugate else 'with'} "
            f"{option('conjugate')}. Use it for both the calibration and the estimate, or neither."
        )
    covered = notes.get("channels", list(range(size)))
    if not set(channels) <= set(covered) or (finder.channels is None and size != len(channels)):
        raise ValueError(
            f"The calibration is for the {size} channels {covered}, not these {len(channels)}. "
            f"Choose the same {option('channels')}, or calibrate again."
        )
    return [covered.index(channel) for channel in channels]


def adapt_response(measured: MeasuredArray, geometry: Geometry, finder: Settings) -> Geometry:
    """Return the geometry with the measured response of the channels in use."""
    places = _places(measured.notes, measured.n_sensors, geometry, finder)
    if places != list(range(measured.n_sensors)):
        measured = measured.select(places)
    if (finder.array or finder.positions is not None) and _differ(geometry, measured):
        warn(
            f"The calibration holds {describe_array(measured)}, which was used in place of the "
            "other geometry that was given. If the array has changed, calibrate again."
        )
    return replace(geometry, array=measured, positions=None)


def _differ(geometry: Geometry, measured: MeasuredArray) -> bool:
    """Say whether the stated sensors lie elsewhere than those of the sweep, about their centres."""
    recording, stated = geometry.recording, geometry.metres
    if recording.is_complex == bool(measured.speed):
        return False
    if geometry.array is not None:
        stated = geometry.array.positions
    elif recording.is_complex:
        carrier = measured.notes.get("frequency") or recording.frequency
        if not carrier:
            return False
        stated = array_from_metres(np.asarray(stated), carrier, geometry.speed).positions
    stated, swept = (p - p.mean(axis=0) for p in (np.asarray(stated), measured.nominal.positions))
    return bool(np.linalg.norm(stated - swept) > _SAME_PLACES * np.linalg.norm(swept))


def calibrated_array(
    calibrator: Calibrator, geometry: Geometry, finder: Settings
) -> SensorArray | None:
    """Return the geometry that a beacon's calibration was made for, of the channels in use."""
    if calibrator.array is None or calibrator.notes_.get("in_phase"):
        return None
    places = _places(calibrator.notes_, len(calibrator.gains_), geometry, finder)
    return part_of(calibrator.array, places)


def adapt_calibration(calibrator: Calibrator, geometry: Geometry, finder: Settings) -> Calibrator:
    """Return the calibration of the channels in use."""
    recording = geometry.recording
    places = _places(calibrator.notes_, len(calibrator.gains_), geometry, finder)
    if calibrator.delays_.any() and calibrator.sample_rate and not _has_rate(recording):
        recording.notes.append(
            f"the calibration's delays were taken to be for this sample rate, which was "
            f"{calibrator.sample_rate:g} Hz then; if it is not, give {option('sample_rate')}"
        )
    calibrator = calibrator.adapted(channels=places)
    if calibrator.array and calibrator.angle is not None and not calibrator.notes_.get("in_phase"):
        beacon = [calibrator.angle], calibrator.elevation or 0
        turns = geometry.at().steering(*beacon) * calibrator.array.steering(*beacon).conj()
        if np.abs(np.angle(turns * turns.sum().conj())).max() > _SAME_PHASE:
            warn(
                f"The calibration was made for {describe_array(calibrator.array)}, and this array "
                "differs, so the angles may be wrong. Calibrate with the same geometry"
                + either(".", ", or with --in-phase if the source came through equal cables.")
            )
    return calibrator


def _has_rate(recording: Recording) -> bool:
    return bool(recording.sample_rate or any(cut.sample_rate for cut in recording.cuts))
