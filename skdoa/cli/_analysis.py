"""From a batch of scenes to its rows."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import SensorArray
from ..io import SceneBatch, Segment
from ..plotting import History
from ._cleaning import Band, Cleaner
from ._doubts import Doubts, check_kraken
from ._elevated import detect
from ._faults import Inspector, choices_of_channels, warn_of_faults
from ._flags import refuse
from ._input import Input, describe_array, narrowband_array
from ._methods import Estimators
from ._report import Row, make_rows
from ._sound import make_wideband

# A call of an estimator costs far more than a scene in it, so a scan's bands share one where their
# wavelengths and their numbers of snapshots differ by less than these shares.
_WAVELENGTH_STEP, _ROUND_WAVELENGTH_STEP, _LENGTH_STEP = 4e-3, 2e-2, 0.2


class Summary(NamedTuple):
    """A scene too long to hold: the covariance of all its snapshots, and their number."""

    covariance: NDArray
    n_snapshots: int


class _Channel(NamedTuple):
    """One occupied band of one scene."""

    scene: int
    band: Band
    array: SensorArray
    samples: NDArray


class Analysis:
    """Cleans scenes, leaves out faulty channels, and runs the estimator that suits what remains."""

    def __init__(self, options: argparse.Namespace, source: Input, history: History | None) -> None:
        self.options, self.source, self.history = options, source, history
        self._wideband, self._method = None, ""
        if options.covariance == "precomputed":
            refuse(options, "covariances", "snapshots", "calibration", "remove_dc", "band", "scan")
        if source.recording.is_complex:
            self._estimators = Estimators(options, source)
            narrowband_array(options, source)
            check_kraken(options, source.recording)
        else:
            refuse(options, "real-valued data", "scan")
            self._wideband, self._method = make_wideband(options, source)
        self.cleaner, self.inspector = Cleaner(options, source), Inspector(options, source)
        self._doubts = Doubts(options, source.recording)

    def describe(self) -> str:
        """Name the method, once it has run."""
        if self._wideband is None:
            array = narrowband_array(self.options, self.source)
            return self._method or f"scanned, for {describe_array(array)}"
        bins = self._wideband.frequencies_
        return f"{self._method}, {bins[0]:.0f} to {bins[-1]:.0f} Hz"

    def takes_pieces(self) -> bool:
        """Say whether a scene may come in pieces."""
        robust = self.options.covariance not in (None, "sample")
        return self._wideband is None and (self.cleaner.selects or not robust)

    def rows(self, batch: SceneBatch) -> list[Row]:
        """Return the batch's rows, in order."""
        if self._wideband is not None:
            # The wideband estimator removes offsets and judges the microphones itself.
            if not self._wideband.__sklearn_is_fitted__():
                self._wideband.fit(batch.X)
            return self._detect(self._wideband, batch, batch.X, None, self.history)
        if self.options.covariance == "precomputed":
            every = np.ones(batch.X.shape[1], bool)
            array = self.array(batch.segment)
            estimator, self._method = self._estimators.fitted(array, every, batch.X)
            return self._detect(estimator, batch, batch.X, None, self.history)
        return self.examined(batch, self.history)

    def examined(self, batch: SceneBatch, history: History | None = None) -> list[Row]:
        """Return the rows of IQ scenes, and warn of what the capture seems to need."""
        with self._doubts.next_batch():
            self._doubts.check_offset(
                batch.X, lambda some, X: self._narrowband(_part(batch, some, X), None)
            )
            return self._narrowband(batch, history)

    def _narrowband(self, batch: SceneBatch, history: History | None) -> list[Row]:
        segment, cleaner = batch.segment, self.cleaner
        recorded = self.inspector.as_recorded(batch.X, self.array(segment))
        X = cleaner.correct(batch.X, segment)
        if not cleaner.selects:
            return self.locate(batch._replace(X=X), None, recorded, history)
        if not self.options.scan:
            bands = cleaner.bands(segment, None)
            [narrow] = cleaner.select(X, bands, segment)
            return self.locate(batch._replace(X=narrow), bands * len(X), recorded, history)
        found = []
        for index, scene in enumerate(X):
            scanner = cleaner.scanner(segment)
            bands = cleaner.bands(segment, scanner and scanner.fit(scene))
            for band, narrow in zip(bands, cleaner.select(scene, bands, segment), strict=True):
                found.append(_Channel(index, band, self.array(segment, band), narrow[0]))
        rows = []
        for group in _alike(found):
            indices = [channel.scene for channel in group]
            length = group[-1].samples.shape[1]
            scenes = _part(batch, indices, np.stack([_thinned(c.samples, length) for c in group]))
            faults = None if recorded is None else recorded[indices]
            rows += self.locate(scenes, [channel.band for channel in group], faults, history)
        return sorted(rows, key=lambda row: (row["scene"], row["band"]))

    def array(self, segment: Segment, band: Band | None = None) -> SensorArray:
        """Return the geometry in wavelengths, at the middle of the band if it is in metres."""
        array = narrowband_array(self.options, self.source, segment)
        if not (band and segment.frequency and self.source.positions is not None):
            return array
        shift, step = sum(band) / 2 / segment.frequency, _WAVELENGTH_STEP
        if self.options.elevation is None and np.ptp(array.field_of_view) == 360:
            # Scale hardly moves the azimuths of a small array that sees all round.
            step = max(step, _ROUND_WAVELENGTH_STEP / max(1, array.aperture))
        if self.options.scan:
            shift = round(shift / step) * step
        tuned = replace(segment, frequency=segment.frequency * max(1 + shift, _WAVELENGTH_STEP))
        return narrowband_array(self.options, self.source, tuned)

    def locate(
        self,
        batch: SceneBatch,
        bands: list[Band] | None,
        recorded: NDArray | None,
        history: History | None = None,
        whole: Summary | None = None,
    ) -> list[Row]:
        """Return the rows of cleaned scenes, given each one's band and its faults as recorded."""
        array = self.array(batch.segment, bands[0] if bands else None)
        faults = self.inspector.as_cleaned(batch.X, array, recorded)
        patterns, which = faults[:1], np.zeros(len(faults), int)
        if (faults != faults[0]).any():
            patterns, which = np.unique(faults, axis=0, return_inverse=True)
        rows = []
        for index, pattern in enumerate(patterns):
            part = slice(None) if len(patterns) == 1 else which.ravel() == index
            scenes = _part(batch, part, batch.X[part])
            estimator, X, kept = self._fitted(array, pattern, scenes.X, whole)
            warn_of_faults(pattern, kept, self.source.channels)
            left_out = np.array(self.source.channels)[~kept].tolist()
            edges = None if bands is None else np.array(bands)[part]
            found = self._detect(estimator, scenes, X, edges, history)
            rows += [row | {"left_out": left_out} for row in found] if left_out else found
        return sorted(rows, key=lambda row: row["scene"]) if len(patterns) > 1 else rows

    def _fitted(
        self, array: SensorArray, faults: NDArray, X: NDArray, whole: Summary | None
    ) -> tuple[Any, NDArray, NDArray]:
        """Return the estimator for the best choice of channels that the method can use."""
        *fewer, everything = choices_of_channels(faults, self.options.sources)
        for kept in (*fewer, everything):
            scenes = X if kept.all() else X[:, kept]
            try:
                estimator, method = self._estimators.fitted(array, kept, scenes)
            except ValueError:
                if kept is everything:
                    raise
            else:
                break
        self._method = self._method or method
        if (faults[kept] == "").all():
            self._doubts.check_cleaned(estimator, scenes)
        if whole and getattr(estimator, "covariance", None) == "sample":
            scenes = whole.covariance[np.ix_(kept, kept)][None]
            estimator = self._estimators.precomputed(estimator, scenes, whole.n_snapshots)
        elif whole:
            note = (
                f"a scene of {whole.n_snapshots} snapshots was judged on {X.shape[2]}, drawn from "
                "all along it; to use them all, give --snapshots or --method music"
            )
            self.source.recording.notes.extend({note} - set(self.source.recording.notes))
        return estimator, scenes, kept

    def _detect(
        self, estimator: Any, batch: SceneBatch, X: NDArray, bands: NDArray | None, history: Any
    ) -> list[Row]:
        found, elevated = detect(self.options, estimator, X)
        if history:
            # Several bands' spectra would be drawn over each other, and the plane's would mislead.
            times = batch.numbers if batch.times is None else batch.times
            history.add(
                estimator, None if self.options.scan or elevated else X, found.angles, times
            )
        carrier = batch.segment.frequency or 0
        heading = batch.segment.heading if self.options.compass is None else self.options.compass
        return make_rows(batch, found, None if bands is None else carrier + bands, heading)


def _alike(channels: list[_Channel]) -> list[list[_Channel]]:
    """Group the channels that can share a call, each group from longest to shortest."""
    groups: dict[SensorArray, list[list[_Channel]]] = {}
    for channel in sorted(channels, key=lambda channel: -channel.samples.size):
        own = groups.setdefault(channel.array, [])
        if not own or channel.samples.size < (1 - _LENGTH_STEP) * own[-1][0].samples.size:
            own.append([])
        own[-1].append(channel)
    return [group for own in groups.values() for group in own]


def _thinned(samples: NDArray, length: int) -> NDArray:
    """Drop snapshots all along the scene, so that a burst at its end is not lost."""
    return samples[:, np.arange(length) * samples.shape[1] // length]


def _part(batch: SceneBatch, rows: Any, X: NDArray) -> SceneBatch:
    times = None if batch.times is None else batch.times[rows]
    return batch._replace(numbers=batch.numbers[rows], X=X, times=times)
