"""Extracting blocks of a stream, and fading each into the next."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..base import DirectionEstimator
from ..io import Segment
from ._cleaning import Cleaner
from ._samples import Channel, HeldSegment


class Waveform(NamedTuple):
    """A piece of one track's waveform. A track's pieces come in order, and never overlap.

    Attributes
    ----------
    id : int
        The track's identity.
    start : int
        Where ``samples`` start, counted at ``sample_rate`` from the start of the recording.
    samples : ndarray of shape (n_samples,)
        Sound as the first working microphone hears it, or IQ as at the array's centre.
    sample_rate, frequency : float or None
        In hertz, where known. A band is decimated, and its centre ``frequency`` moved to 0.
    utc : float or None
        When ``samples`` start, in seconds since 1970.
    angles : ndarray of shape () or (2,)
        Where the source was.
    """

    id: int
    start: int
    samples: NDArray
    sample_rate: float | None
    frequency: float | None
    utc: float | None
    angles: NDArray


class Sighting(NamedTuple):
    """A track in one scene."""

    identity: int
    angles: NDArray
    estimator: DirectionEstimator
    faults: NDArray | None
    band: NDArray | None
    segment: Segment


class Job(NamedTuple):
    """One block of one channel, and the tracks in it."""

    held: HeldSegment
    block: tuple[int, int]
    fade: int
    window: tuple[int, int]
    channel: Channel
    sightings: list[Sighting]


class OverlapAdd:
    """Cleans and extracts blocks, and holds each track's fading tail until the next block."""

    def __init__(self, cleaner: Cleaner) -> None:
        self._cleaner = cleaner
        self._tails: dict[int, Waveform] = {}

    def lost(self, held: HeldSegment, n_samples: int = 2**20) -> int:
        """Return the samples that aligning the channels takes from a window, or at most."""
        calibrator = self._cleaner.calibrator
        if calibrator is None or not calibrator.delays_.any():
            return 0
        return calibrator.adapted(sample_rate=held.segment.sample_rate).samples_lost(n_samples)

    def extract(self, blocks: list[list[Job]]) -> Iterator[Waveform]:
        """Yield the finished pieces of consecutive blocks."""
        batches: dict[Any, list[Job]] = defaultdict(list)
        for job in (job for jobs in blocks for job in jobs):
            size, tuning = job.window[1] - job.window[0], job.held.segment._tuning()
            batches[id(job.sightings[0].estimator), size, job.channel, tuning].append(job)
        results = {
            id(job): waveforms
            for jobs in batches.values()
            for job, waveforms in zip(jobs, self._waveforms(jobs), strict=True)
        }
        for jobs in blocks:
            yield from self.flush({s.identity for job in jobs for s in job.sightings})
            for job in jobs:
                for sighting, samples in zip(job.sightings, results[id(job)], strict=False):
                    yield self._joined(job, sighting, samples)

    def _waveforms(self, jobs: list[Job]) -> NDArray:
        """Extract jobs that share their estimator, their length and their channel."""
        model, cleaner = jobs[0], self._cleaner
        estimator, channel, segment = (
            model.sightings[0].estimator,
            model.channel,
            model.held.segment,
        )
        wanted = model.window[1] - model.window[0] + 2 * channel.reach
        size = wanted + self.lost(model.held)
        starts = np.array([job.window[0] for job in jobs]) - channel.reach
        # Aligning the channels takes the delays' spread from the end, and a margin from each end.
        before = (self.lost(model.held, size) - self._spread(model.held)) // 2
        X = np.stack(
            [
                job.held.read(start, start + size, cleaner.remove_dc)
                for job, start in zip(jobs, (starts - before).tolist(), strict=True)
            ]
        )
        X = Cleaner(calibrator=cleaner.calibrator).correct(X, segment, estimator.array_)
        X = channel.select(X[..., :wanted], starts)
        width = max(len(job.sightings) for job in jobs)
        angles = np.full((len(jobs), width, *model.sightings[0].angles.shape), np.nan)
        for row, job in zip(angles, jobs, strict=True):
            row[: len(job.sightings)] = [sighting.angles for sighting in job.sightings]
        faults = [job.sightings[0].faults for job in jobs]
        known = None if any(row is None for row in faults) else np.array(faults)
        waveforms = estimator._extracted(X, angles, known)
        if X.dtype.kind != "c":
            return waveforms
        # At the array's centre, an error in the direction turns no phase.
        space = estimator._space_for(X.shape[1])
        lead = space.to_vectors(angles) @ space.array.xyz.mean(axis=0)
        waveforms *= np.exp(2j * np.pi * lead)[..., None]
        return waveforms.conj() if cleaner.conjugate else waveforms

    def _spread(self, held: HeldSegment) -> int:
        calibrator = self._cleaner.calibrator
        if calibrator is None:
            return 0
        delays = calibrator.adapted(sample_rate=held.segment.sample_rate).delays_
        return int(np.ptp(np.rint(delays)))

    def _joined(self, job: Job, sighting: Sighting, samples: NDArray) -> Waveform:
        """Fade a block into the last one's tail, and hold back its own."""
        (start, stop), step, segment = job.block, job.channel.decimation, job.held.segment
        places = job.window[0] + step * np.arange(len(samples))
        inside = (places >= start - job.fade) & (places < stop + job.fade)
        places, samples = places[inside], samples[inside]
        for edge, sign in ((start, 1), (stop, -1)):
            if job.held.start < edge < job.held.stop:
                share = np.clip(sign * (places + 0.5 - edge) / job.fade, -1, 1)
                samples = samples * (0.5 + 0.5 * np.sin(np.pi / 2 * share)).astype(
                    samples.real.dtype
                )
        if tail := self._tails.pop(sighting.identity, None):
            samples[: len(tail.samples)] += tail.samples
        ready = np.searchsorted(places, stop - job.fade) if stop < job.held.stop else len(places)

        rate, frequency = segment.sample_rate, segment.frequency
        if job.channel.reach and rate:
            sign = -1 if self._cleaner.conjugate else 1
            frequency = float((frequency or 0) + sign * job.channel.centre * rate)

        def piece(part: slice) -> Waveform:
            first, utc = int(places[part][0]), None
            if segment.utc is not None and rate:
                utc = segment.utc + (first - job.held.start) / rate
            stated = rate and rate / step, frequency, utc
            return Waveform(
                sighting.identity, first // step, samples[part], *stated, sighting.angles
            )

        if ready < len(places):
            self._tails[sighting.identity] = piece(slice(ready, None))
        return piece(slice(ready))

    def flush(self, continuing: set[int]) -> Iterator[Waveform]:
        """Yield the tails of the tracks that do not go on."""
        for identity in sorted(self._tails.keys() - continuing):
            yield self._tails.pop(identity)
