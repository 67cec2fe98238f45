"""From the flags to the steps that prepare IQ samples."""

from __future__ import annotations

import argparse
import warnings

import numpy as np
from numpy.typing import NDArray

from ..arrays import ULA, SensorArray
from ..io import Segment
from ..preprocessing import BandScanner, Calibrator, DCRemover, relative_band, select_bands
from ._input import Input, describe_array, name_of, narrowband_array

Band = tuple[float, float]
# In a shorter scene the mean is largely signal.
_MIN_OWN_MEAN = 256
_SAME_PHASE = np.radians(5)


class Cleaner:
    """Removes offsets, calibrates, and cuts out bands.

    A band is in hertz from the centre, as the file has it: --conjugate mirrors the samples'
    spectrum, but not what the user sees in any other program.
    """

    def __init__(self, options: argparse.Namespace, source: Input) -> None:
        self._options, self._source = options, source
        self._calibrator = _load_calibration(options, source) if options.calibration else None
        self._remover: DCRemover | None = None
        self._tuning = Segment()
        self.selects = source.recording.is_complex and bool(options.band or options.scan)

    def scene_length(self, n_snapshots: int | None) -> int | None:
        """Return how many samples to read for a scene: more, if delays would take most of it."""
        recording = self._source.recording
        if not (self._calibrator and n_snapshots and recording.continuous):
            return n_snapshots
        lost = self._calibrator.adapted(sample_rate=recording.sample_rate).samples_lost
        if lost(n_snapshots) <= 0.75 * n_snapshots:
            return n_snapshots
        return n_snapshots + lost(n_snapshots + lost(n_snapshots))

    def correct(self, X: NDArray, segment: Segment) -> NDArray:
        """Return the scenes without their offsets, gains and delays.

        Fractions of a sample are left to `select` if it follows, where they cost next to nothing.
        """
        if self._options.remove_dc:
            X = self._without_offset(X, segment)
        if self._calibrator is None:
            return X
        made_at = self._calibrator.notes_.get("frequency")
        if made_at and segment.frequency and abs(segment.frequency / made_at - 1) > 0.005:
            warnings.warn(
                f"{self._options.calibration} was made at {made_at:.0f} Hz, and this carrier is "
                f"{segment.frequency:.0f} Hz. A receiver's phases change with its tuning, so the "
                "angles may be wrong. Calibrate at this carrier.",
                stacklevel=1,
            )
        calibrator = self._calibrator.adapted(sample_rate=segment.sample_rate)
        if self.selects:
            calibrator.delays_ = np.rint(calibrator.delays_)
        return np.asarray(calibrator.transform(X))

    def _without_offset(self, X: NDArray, segment: Segment) -> NDArray:
        _, n_sensors, n_snapshots = X.shape
        cut_short = self._options.snapshots and n_snapshots < max(_MIN_OWN_MEAN, 2 * n_sensors)
        if cut_short and self._source.recording.continuous:
            if self._remover is None or not segment.is_tuned_like(self._tuning):
                self._remover, self._tuning = DCRemover(per_scene=False), segment
            return self._remover.partial_fit(X).transform(X)
        if n_snapshots == 1:
            raise ValueError(
                "--remove-dc would leave nothing of a scene of one snapshot. Leave it out."
            )
        # The last snapshot now follows from the others, and an empty dimension spoils a count.
        kept = n_snapshots - (n_snapshots <= n_sensors)
        return DCRemover().fit_transform(X)[..., :kept]

    def scanner(self, segment: Segment) -> BandScanner | None:
        """Return a new scanner, if the bands are to be found."""
        return BandScanner(self._rate(segment)) if self._options.scan else None

    def bands(self, segment: Segment, scanner: BandScanner | None) -> list[Band]:
        """Return the band that was asked for, or those that the scanner found within it."""
        low, high = -np.inf, np.inf
        if self._options.band:
            low, high = relative_band(self._options.band, self._rate(segment), segment.frequency)
        if scanner is None:
            return [(low, high)]
        found = np.clip(sorted(map(self._mirrored, scanner.bands_.tolist())), low, high)
        return [(a, b) for a, b in found.tolist() if b - a >= scanner.resolution_ / 2]

    def select(self, X: NDArray, bands: list[Band], segment: Segment) -> list[NDArray]:
        """Return the scenes in each band."""
        rate, fractions = self._rate(segment), None
        if self._calibrator:
            delays = self._calibrator.adapted(sample_rate=rate).delays_
            fractions = delays - np.rint(delays)
        return select_bands(X, map(self._mirrored, bands), rate, delays=fractions)

    def _mirrored(self, band: Band) -> Band:
        return (-band[1], -band[0]) if self._options.conjugate else band

    def _rate(self, segment: Segment) -> float:
        if not segment.sample_rate:
            raise ValueError(
                f"{'--scan' if self._options.scan else '--band'} works in hertz, and "
                f"{name_of(self._options)} does not state its sample rate. Give --sample-rate."
            )
        return segment.sample_rate


def _load_calibration(options: argparse.Namespace, source: Input) -> Calibrator:
    calibrator = Calibrator.load(options.calibration)
    if calibrator.notes_.get("conjugate", options.conjugate) != options.conjugate:
        raise ValueError(
            f"{options.calibration} was made {'without' if options.conjugate else 'with'} "
            "--conjugate. Use the flag for both commands, or for neither."
        )
    covered = calibrator.notes_.get("channels", list(range(len(calibrator.gains_))))
    whole_file = options.channels is None
    if not set(source.channels) <= set(covered) or (
        whole_file and len(covered) != len(source.channels)
    ):
        raise ValueError(
            f"{options.calibration} is for the {len(covered)} channels {covered}, not these "
            f"{len(source.channels)}. Choose the same --channels, or calibrate again."
        )
    recording = source.recording
    rate = recording.sample_rate or next((cut.sample_rate for cut in recording.cuts), None)
    if calibrator.delays_.any() and calibrator.sample_rate and not rate:
        recording.notes.append(
            f"the calibration's delays were taken to be for this sample rate, which was "
            f"{calibrator.sample_rate:g} Hz then; if it is not, give --sample-rate"
        )
    calibrator = calibrator.adapted(channels=[covered.index(c) for c in source.channels])
    if recording.is_complex:
        _compare_geometries(options, calibrator, narrowband_array(options, source))
    return calibrator


def _compare_geometries(
    options: argparse.Namespace, calibrator: Calibrator, array: SensorArray
) -> None:
    """Warn if the beacon would have had other phases at this array than the calibration took."""
    if calibrator.angle is None or calibrator.notes_.get("in_phase"):
        return
    then = calibrator.array or ULA(array.n_sensors)
    beacon = [calibrator.angle], calibrator.elevation or 0
    turns = array.steering(*beacon) * then.steering(*beacon).conj()
    if np.abs(np.angle(turns * turns.sum().conj())).max() > _SAME_PHASE:
        warnings.warn(
            f"{options.calibration} was made for {describe_array(then)}, and this array differs, "
            "so the angles may be wrong. Calibrate with the same geometry flags, or with "
            "--in-phase if the source came through equal cables.",
            stacklevel=1,
        )
