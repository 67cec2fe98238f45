"""One pass over a recording: from each batch of scenes to its detections."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone

from .._validation import count_angles
from .._wording import option
from ..arrays import SensorArray
from ..arrays._measured import MeasuredArray
from ..base import DirectionEstimator
from ..diagnostics import Detections
from ..io import Recording, SceneBatch, Segment
from ._background import background_scenes
from ._checks import (
    AS_RECORDED,
    azimuths_in_sky,
    bisect,
    compare_bands,
    find_faults,
    find_offset,
    lost_sources,
)
from ._cleaning import Band, Cleaner, adapt_calibration, adapt_response, calibrated_array
from ._geometry import describe_array, open_recording
from ._methods import (
    Estimators,
    narrowband_estimator,
    own_array,
    wideband_estimator,
)
from ._receivers import Finding, ReceiverCheck, blame
from ._settings import Settings, is_trained

# In a recording of more values, the channels are checked on a part of each scene.
_SMALL_RECORDING = 2**22
# A call of an estimator costs far more than a scene in it, so a scan's bands share one where their
# wavelengths and their numbers of snapshots differ by less than these shares.
_WAVELENGTH_STEP, _ROUND_WAVELENGTH_STEP, _LENGTH_STEP = 4e-3, 2e-2, 0.2
# The costly checks are made in batches 1, 2, 4 and so on, up to this far apart.
_MOST_UNEXAMINED = 64
# Each of these can pass for mixed bands.
_CAUSES = {"channel", "clock", "delay", "elevation", "mirrored", "offset"}


class Part(NamedTuple):
    """Cleaned scenes with all their channels, the estimator that read them, and their rows."""

    rows: NDArray
    estimator: DirectionEstimator
    X: NDArray
    segment: Segment


class Step(NamedTuple):
    """A batch's detections, with no parts if it has no rows, and the numbers of its scenes."""

    found: Detections
    parts: list[Part]
    numbers: NDArray
    skipped: NDArray


class Pipeline:
    """Reads one recording with a finder's settings, and keeps what a stream needs remembered."""

    def __init__(self, finder: Settings, recording: Recording, calibration: Any) -> None:
        self.finder, self.description = finder, ""
        self._method = vars(finder).get("_trained") or finder._method
        self._estimators: Estimators = vars(finder).get("_estimators", Estimators())
        self._n_stored = recording.n_sensors
        geometry = open_recording(finder, recording)
        if isinstance(calibration, MeasuredArray):
            geometry, calibration = adapt_response(calibration, geometry, finder), None
        elif not geometry.is_stated:
            geometry = replace(geometry, array=own_array(self._method, geometry, self._n_stored))
        if calibration is not None and recording.is_complex and not geometry.is_stated:
            geometry = replace(geometry, array=calibrated_array(calibration, geometry, finder))
        self.geometry, self.recording = geometry, (recording := geometry.recording)
        geometry.check(finder.conjugate)
        # A number for each scene, in place of n_sources.
        self.counts: NDArray | None = None
        self._arrays: dict[tuple, SensorArray] = {}
        self._n_batches, self._has_offset, self._mixed_bands = 0, False, ""
        self._hurried = not recording.has_length or math.prod(recording.shape) > _SMALL_RECORDING
        self.tracker: Any = None
        if finder.tracker:
            from ..tracking import Tracker

            self.tracker = Tracker() if finder.tracker is True else clone(finder.tracker)
        self._receivers = ReceiverCheck(geometry.channels)
        self._contiguous, self.cleaner = False, Cleaner()
        if not recording.is_complex:
            if calibration is not None:
                finder._refuse("real-valued data, unless it is of a sweep", "calibrator")
            return
        if finder._takes_covariances:
            finder._refuse("covariances", "remove_dc", "band", *["calibrator"] * bool(calibration))
        scan = isinstance(finder.band, str)
        band = finder.scan_range if scan else finder.band
        self.cleaner = Cleaner(finder.remove_dc, band, scan, finder.conjugate)
        self.cleaner.calibrator = calibration and adapt_calibration(calibration, geometry, finder)

    @property
    def _is_due(self) -> bool:
        """Whether this batch gets the costly checks."""
        return self._n_batches.bit_count() == 1 or self._n_batches % _MOST_UNEXAMINED == 0

    def frame(self, snapshots: int | None, hop: int | None) -> tuple[int | None, int | None]:
        """Return the length and the hop at which to read scenes of this many snapshots."""
        if snapshots is not None and self.finder._takes_covariances:
            raise ValueError(f"{option('snapshots')} does not apply to covariances. Leave it out.")
        self.recording.n_scenes(snapshots, hop)
        self.cleaner.consecutive = bool(snapshots) and self.recording.continuous
        length = self.cleaner.scene_length(snapshots, self.recording.sample_rate)
        self._contiguous = self.cleaner.consecutive and (hop or snapshots) == length
        return length, hop or snapshots

    def array(self, segment: Segment, band: Band | None = None) -> SensorArray:
        """Return the geometry in wavelengths, at the middle of the band if it is in metres."""
        shift = 0.0
        if band and segment.frequency and self.geometry.metres is not None:
            shift, step = sum(band) / 2 / segment.frequency, _WAVELENGTH_STEP
            if self.cleaner.scan:
                centre = self.array(segment)
                if self.finder.elevation is None and np.ptp(centre.field_of_view) == 360:
                    # Scale hardly moves the azimuths of a small array that sees all round.
                    step = max(step, _ROUND_WAVELENGTH_STEP / max(1, centre.aperture))
                shift = round(shift / step) * step
        if (key := (segment._tuning(), shift)) not in self._arrays:
            if len(self._arrays) > 1 / _WAVELENGTH_STEP:
                self._arrays.clear()
            self._arrays[key] = self.geometry.at(segment, max(shift, _WAVELENGTH_STEP - 1))
        return self._arrays[key]

    def estimator(
        self, array: SensorArray | None, X: NDArray, y: Any = None, **changes: Any
    ) -> DirectionEstimator:
        """Return the fitted estimator for IQ from this array, or with None for sound."""
        finder, metres = self.finder, None if array else self.geometry.metres
        key = (
            array or (np.asarray(metres, float).tobytes(), self.recording.sample_rate),
            *changes.items(),
        )
        if (entry := self._estimators.get(key)) is None:
            if changes:
                entry = self.estimator(array, X)._shallow_copy().set_params(**changes), ""
            elif array:
                estimator, name = narrowband_estimator(finder, self._method, array, X, y)
                entry = estimator, f"{name}, for {describe_array(array)}"
            else:
                entry = wideband_estimator(finder, self._method, self.geometry, X, self._background)
        self._estimators.remember(key, entry)
        self.description = self.description or entry[1]
        return entry[0]

    @cached_property
    def _background(self) -> NDArray | None:
        if self.finder.background is None:
            return None
        return background_scenes(self.finder, self.geometry, self._n_stored)

    def _against_background(
        self, estimator: DirectionEstimator, segment: Segment, band: Band | None = None
    ) -> DirectionEstimator:
        """Return the estimator with the background, cleaned as the scenes are, if there is one."""
        if self.finder.background is None:
            return estimator
        if (entry := self._estimators.get(key := (estimator, segment._tuning(), band))) is None:
            from ..background import BackgroundEstimator

            cleaner = replace(self.cleaner, consecutive=False)
            scenes = cleaner.correct(np.asarray(self._background), segment, self.array(segment))
            [scenes] = cleaner.select(scenes, [band], segment) if band else [scenes]
            self._estimators.remember(
                key, entry := (BackgroundEstimator(estimator, scenes).fit(), "")
            )
        return entry[0]

    def lay_out(self, y: Any = None) -> DirectionEstimator:
        """Return the estimator for scenes in memory, which learns from them if there is a ``y``."""
        X = self.recording.fetch(slice(None), slice(None))
        if not self.recording.is_complex:
            return self.estimator(None, X)
        cleaner, segment = self.cleaner, next(self.recording.segments())
        bands = cleaner.bands(segment) if cleaner.selects else []
        array = self.array(segment, None if cleaner.scan or not bands else bands[0])
        if y is not None:
            X = cleaner.correct(X, segment, array)
            [X] = cleaner.select(X, bands, segment) if bands else [X]
        estimator = self.estimator(array, X, y)
        self._against_background(estimator, segment, bands[0] if bands else None)
        return estimator

    def analyse(self, batch: SceneBatch) -> Step:
        """Return a batch's detections, with every flag."""
        if not self.recording.is_complex:
            # The wideband estimator removes offsets and judges the microphones itself.
            return gather([self.detect(self.estimator(None, batch.X), batch)], batch)
        if self.finder._takes_covariances:
            estimator = self.estimator(self.array(batch.segment), batch.X)
            estimator = self._against_background(estimator, batch.segment)
            return gather([self.detect(estimator, batch)], batch)
        self._n_batches += 1
        step = self._narrowband(batch)
        if step.parts and self.recording.continuous:
            self._examine(batch, step.found, step.parts[0])
        return step

    def clean(self, batch: SceneBatch) -> tuple[NDArray, NDArray | None, list[Finding | None]]:
        """Return the corrected scenes, the faults that cleaning hides, and any incoherence."""
        cleaner, array, recorded = self.cleaner, self.array(batch.segment), None
        if cleaner.calibrator or cleaner.selects or cleaner.remove_dc:
            faults = self._faults(batch.X, None if cleaner.calibrator else array)
            recorded = np.where(np.isin(faults, AS_RECORDED), faults, "")
        X = cleaner.correct(batch.X, batch.segment, array)
        rate = batch.segment.sample_rate or 0
        contiguous = self._contiguous and X.shape == batch.X.shape
        return X, recorded, self._receivers.findings(X, array, rate, contiguous, self._is_due)

    def _faults(self, X: NDArray, array: SensorArray | None) -> NDArray:
        return find_faults(X, array, self.recording.continuous, self._hurried)

    def _narrowband(self, batch: SceneBatch) -> Step:
        cleaner, segment = self.cleaner, batch.segment
        X, recorded, findings = self.clean(batch)
        if cleaner.scan:
            results = list(self._scan(batch._replace(X=X), recorded, findings))
        elif cleaner.selects:
            bands = cleaner.bands(segment)
            [X] = cleaner.select(X, bands, segment)
            if not any(findings):
                # A weak, narrow signal shows only once the noise around it is gone.
                check = ReceiverCheck(self.geometry.channels)
                findings = check.findings(X, self.array(segment), None, False, False)
            results = [self.locate(batch._replace(X=X), bands * len(X), recorded)]
        else:
            results = [self.locate(batch._replace(X=X), None, recorded)]
        step = gather(results, batch)
        if step.parts and any(findings):
            for row, index in enumerate(batch.numbers.searchsorted(step.found.scene).tolist()):
                blame(step.found, row, findings[index])
        return step

    def _scan(
        self, batch: SceneBatch, recorded: NDArray | None, findings: list[Finding | None]
    ) -> Iterator[tuple[Detections, Part]]:
        """Locate each occupied band of each scene, in as few calls as their likeness allows."""
        cleaner, segment, occupied = self.cleaner, batch.segment, []
        for index, scene in enumerate(batch.X):
            bands = cleaner.bands(segment, cleaner.scanner(segment).fit(scene))
            # Incoherent receivers share no band, and their flag needs a row.
            bands = bands or (cleaner.bands(segment) if findings[index] else [])
            for band, [samples] in zip(bands, cleaner.select(scene, bands, segment), strict=True):
                occupied.append((index, band, samples))
        groups: dict[SensorArray, list[list[tuple[int, Band, NDArray]]]] = {}
        for entry in sorted(occupied, key=lambda entry: -entry[2].size):
            own = groups.setdefault(self.array(segment, entry[1]), [])
            # Each band has a background of its own.
            shares = bool(own) and self.finder.background is None
            if not shares or entry[2].size < (1 - _LENGTH_STEP) * own[-1][0][2].size:
                own.append([])
            own[-1].append(entry)
        for group in (group for own in groups.values() for group in own):
            indices, bands, parts = map(list, zip(*group, strict=True))
            # Snapshots are dropped all along, so that a burst at a scene's end is not lost.
            steps = np.arange(length := parts[-1].shape[1])
            X = np.stack([part[:, steps * part.shape[1] // length] for part in parts])
            times = None if batch.times is None else batch.times[indices]
            scenes = batch._replace(numbers=batch.numbers[indices], X=X, times=times)
            yield self.locate(scenes, bands, None if recorded is None else recorded[indices])

    def locate(
        self,
        batch: SceneBatch,
        bands: list[Band] | None,
        recorded: NDArray | None,
        whole: tuple[NDArray, int] | None = None,
    ) -> tuple[Detections, Part]:
        """Estimate from cleaned scenes, given each one's band and its faults as recorded.

        ``whole`` is the covariance and the length of a scene that the batch is a sample of.
        """
        finder, segment, band = self.finder, batch.segment, bands[0] if bands else None
        array = self.array(segment, band)
        faults, estimator = self._faults(batch.X, array), self.estimator(array, batch.X)
        if recorded is not None:
            faults[np.isin(faults, AS_RECORDED)] = ""
            faults = np.where(recorded == "", faults, recorded)
        is_plain = getattr(estimator, "covariance", None) == "sample" and finder.background is None
        if whole and is_plain:
            changes = {"covariance": "precomputed", "n_snapshots": whole[1]}
            batch = batch._replace(X=whole[0][None])
            estimator = self.estimator(array, batch.X, **changes)
        elif whole:
            note = (
                f"a scene of {whole[1]} snapshots was judged on {batch.X.shape[2]}, drawn from all "
                f"along it; to use them all, give {option('snapshots')} or a classical method"
            )
            self.recording.notes.extend({note} - set(self.recording.notes))
        found, part = self.detect(self._against_background(estimator, segment, band), batch, faults)
        by_default = all(v is None for v in (finder.estimator, finder.grid, finder.elevation))
        if by_default and is_trained(estimator) and found.flagged("elevation").any():
            estimator = self.estimator(array, batch.X, elevation=True)
            sky = self.detect(self._against_background(estimator, segment, band), batch, faults)[0]
            found = azimuths_in_sky(found, sky)
        if bands:
            found.band = (batch.segment.frequency or 0) + np.array(bands)
        return found, part

    def detect(
        self, estimator: DirectionEstimator, batch: SceneBatch, faults: NDArray | None = None
    ) -> tuple[Detections, Part]:
        """Run the estimator, and label its detections as the recording does."""
        segment, times = batch.segment, batch.times
        found = estimator._detections(batch.X, self._count(batch.numbers), faults)
        found.scene, found.time = batch.numbers, times
        found.channel_numbers = self.geometry.channels
        if segment.utc is not None and times is not None:
            found.utc = segment.utc + (times - segment.time)
        heading = segment.heading if self.finder.heading is None else self.finder.heading
        if heading is not None:
            found.heading = np.full(len(batch.X), float(heading))
        return found, Part(np.arange(len(batch.X)), estimator, batch.X, segment)

    def _count(self, numbers: Any) -> Any:
        return self.finder.n_sources if self.counts is None else self.counts[numbers]

    def _examine(self, batch: SceneBatch, found: Detections, part: Part) -> None:
        """Flag offsets and mixed bands. Between two examinations, the last verdict holds."""
        if not self._is_due:
            return self.repeat_verdicts(found, batch.segment)
        if not self.cleaner.remove_dc and (mean := find_offset(batch.X)) is not None:
            without = self._narrowband(batch._replace(X=batch.X - mean)).found
            found.flag("offset", lost_sources(found, without))
        self._has_offset = found.flagged("offset")[found.scene == found.scene[-1]].any()

        def compare(row: int) -> str:
            if found.flags[row] & _CAUSES:
                return ""
            return compare_bands(part.estimator, part.X[row], self._count(batch.numbers[row]))

        if not self.cleaner.scan and self.finder.background is None:
            for row, self._mixed_bands in enumerate(bisect(compare, len(part.X))):
                self._flag_bands(found, row)

    def repeat_verdicts(self, found: Detections, segment: Segment) -> None:
        """Flag what the last examination found."""
        if self._has_offset:
            edges = [[0, 0]] if found.band is None else found.band - (segment.frequency or 0)
            holds_centre = np.prod(edges, axis=1) <= 0
            found.flag("offset", holds_centre & (count_angles(found.angles) > 0))
        for row in range(len(found.angles) if self._mixed_bands else 0):
            self._flag_bands(found, row)

    def _flag_bands(self, found: Detections, row: int) -> None:
        if self._mixed_bands and not found.flags[row] & _CAUSES:
            found.flag("bands", row, self._mixed_bands)


def gather(results: list[tuple[Detections, Part]], batch: SceneBatch) -> Step:
    """Put the rows of several calls in the order of their scenes and bands."""
    found, parts = [result[0] for result in results], [result[1] for result in results]
    found = found or [Detections(np.empty((0, 0)), None, np.empty((0, 0)))]
    if found[0].band is None:
        return Step(found[0], parts, batch.numbers, batch.skipped)
    whole = Detections.concatenate(found)
    order = np.lexsort((whole.band[:, 0], whole.scene))  # type: ignore[index]
    places = np.split(np.argsort(order), np.cumsum([len(part.X) for part in parts])[:-1])
    parts = [part._replace(rows=rows) for part, rows in zip(parts, places, strict=True)]
    return Step(whole.take(order), parts, batch.numbers, batch.skipped)
