"""Each track's waveform along a stream, in level memory.

The stream is cut into blocks, and each is extracted with some samples to spare on both sides. The
results are faded into one another, so nothing clicks where a beam moves or a track starts.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._validation import check_directions
from ..diagnostics import Detections, warn_of_flags
from ..io import Segment
from ..tracking import Tracker
from ._overlap_add import Job, OverlapAdd, Sighting, Waveform
from ._pipeline import Pipeline, Step
from ._samples import Channel, HeldSegment, Tap
from ._stream import steps

# Scenes that a track may take to be confirmed. Its waveform starts this much earlier.
_LOOKAHEAD = 3
# Sound is separated in blocks of at least this many seconds, with as much again on each side.
_SOUND_SECONDS = 0.5
_SOUND_SCENE_SECONDS, _IQ_SCENE_SECONDS = 0.25, 0.1
# Samples in a scene by default: without a rate, and at least and at most with one.
_USUAL_SCENE, _SCENE_LIMITS = 4096, (256, 2**18)
# A scan's edges are those of the power, and a signal's skirts lie beyond them.
_SCAN_WIDENING = 1.2
_BATCH_VALUES = 2**20


class Extraction:
    """Takes a pipeline's steps, and gives the waveforms of its tracks.

    Go through `steps`, pass each to `feed`, and end with `finish`, also after an interruption.
    """

    def __init__(self, pipeline: Pipeline, snapshots: int | None, hop: int | None) -> None:
        _check_has_samples(pipeline)
        recording = pipeline.recording
        if snapshots is None and hop is None and recording.continuous:
            snapshots = _usual_scene_length(pipeline)
        self.pipeline, self.snapshots, self.hop = pipeline, snapshots, hop
        self._length, self._hop = pipeline.frame(snapshots, hop)
        self._tracker, pipeline.tracker = pipeline.tracker or Tracker(), None
        self.tap = Tap(self._length, self._hop)
        # Scenes far apart must not be gathered into batches, or all between them would be held.
        sparse = (self._hop or 0) > 4 * (self._length or 0)
        pipeline.recording = recording.filter(self.tap, is_live=recording.is_live or sparse)
        self._sightings: dict[int, list[Sighting]] = defaultdict(list)
        self._untracked: list[Sighting] | None = []
        self._channels: dict[int, Channel] = {}
        self._blender = OverlapAdd(pipeline.cleaner)
        self._n_judged = self._position = 0

    def steps(self) -> Iterator[Step]:
        """Yield the steps, with each scene's own detections."""
        return steps(self.pipeline, self.snapshots, self.hop)

    def decimation(self, identity: int) -> int:
        """Return how many of the recording's samples make one of this track's."""
        return self._channels[identity].decimation

    def feed(self, step: Step) -> Iterator[Waveform]:
        """Take in a step, and yield what can now be extracted."""
        if step.parts:
            told = self.pipeline.finder._is_counted
            rated = step.found._replace(confidence=None) if told else step.found
            tracked = self._tracker.track(rated).to_detections(step.found)
            for scene, sighting in _sightings_of(step, tracked):
                self._sightings[scene].append(sighting)
                self._untracked = None
            if self._untracked == [] and step.found.scene[0] <= _LOOKAHEAD:
                self._untracked = _first_sources(step, rated)
        self._n_judged += len(step.numbers) + len(step.skipped)
        return self._run(final=False)

    def finish(self) -> Iterator[Waveform]:
        """Yield the rest."""
        # A few scenes cannot confirm a track, so their detections stand in.
        if self._untracked and self._n_judged <= _LOOKAHEAD:
            self._sightings.update(dict.fromkeys(range(self._n_judged), self._untracked))
        yield from self._run(final=True)
        yield from self._blender.flush(set())

    def _run(self, final: bool) -> Iterator[Waveform]:
        blocks, size = [], 0
        for jobs in self._blocks(final):
            blocks.append(jobs)
            size += sum(job.window[1] - job.window[0] for job in jobs)
            if size * self.pipeline.recording.n_sensors > _BATCH_VALUES:
                yield from self._blender.extract(blocks)
                blocks, size = [], 0
        yield from self._blender.extract(blocks)
        if self.tap.segments:
            held = self.tap.segments[0]
            held.forget(self._position - self._layout(held)[3])

    def _layout(self, held: HeldSegment) -> tuple[int, int, int, int]:
        """Return the samples in a block, in each half of a fade, to spare, and to wait for."""
        size = max(self._length or held.stop - held.start, self._hop or 0, 1)
        if not self.pipeline.recording.is_complex:
            spare = math.ceil(_SOUND_SECONDS * (held.segment.sample_rate or 1))
            size *= math.ceil(spare / size)
            return size, spare // 16, spare, spare
        fade = math.ceil(size / 8)
        # A scene holds several of a band's samples, so its filter reaches a few scenes at most.
        lost = self._blender.lost(held)
        return size, fade, fade, fade + lost + (4 * size if self.pipeline.cleaner.selects else 0)

    def _blocks(self, final: bool) -> Iterator[list[Job]]:
        """Yield the jobs of each block whose samples and scenes have come."""
        while self.tap.segments:
            held = self.tap.segments[0]
            size, fade, spare, wait = self._layout(held)
            ended, start = held.ended or final, self._position
            if start >= held.stop and ended:
                self.tap.segments.popleft()
                continue
            # What is left over joins the last block, which so is never too short to fade.
            stop = held.stop if held.stop < start + 2 * size else start + size
            if not ended and held.stop < start + size + max(size, wait):
                return
            length, hop = self._length or size, self._hop or size
            last = max(self.tap.n_scenes(held) - 1, 0)
            first, middle, final_scene = (
                held.first_scene
                + min(max((at - held.start - length // 2 + hop // 2) // hop, 0), last)
                for at in (start, (start + stop) // 2, stop - 1)
            )
            if not final and final_scene + _LOOKAHEAD >= self._n_judged:
                return
            for scene in [scene for scene in self._sightings if scene < first - 1]:
                del self._sightings[scene]
            # After an interruption, the samples beyond the last scene that was judged.
            first = first - 1 if first == self._n_judged else first
            scenes = sorted(
                range(first, final_scene + _LOOKAHEAD + 1), key=lambda s: abs(s - middle)
            )
            self._position = stop
            yield self._jobs(held, (start, stop), fade, spare, scenes)

    def _jobs(
        self, held: HeldSegment, block: tuple[int, int], fade: int, spare: int, scenes: list[int]
    ) -> list[Job]:
        nearest: dict[int, Sighting] = {}
        for scene in scenes:
            for sighting in self._sightings.get(scene, ()):
                if _tuning(sighting.segment) == _tuning(held.segment):
                    nearest.setdefault(sighting.identity, sighting)
        groups: dict[Channel, list[Sighting]] = defaultdict(list)
        for identity, sighting in nearest.items():
            if identity not in self._channels:
                self._channels[identity] = self._channel(held, sighting, list(groups))
            groups[self._channels[identity]].append(sighting)
        low, high = max(block[0] - spare, held.start), min(block[1] + spare, held.stop)
        return [
            Job(held, block, fade, (low + -low % channel.decimation, high), channel, sightings)
            for channel, sightings in groups.items()
            if block[1] - block[0] >= 2 * channel.decimation
        ]

    def _channel(self, held: HeldSegment, sighting: Sighting, others: list[Channel]) -> Channel:
        """Return a new track's channel, which is that of any other track in its band."""
        if sighting.band is None or not self.pipeline.cleaner.selects:
            return Channel()
        segment, cleaner = held.segment, self.pipeline.cleaner
        low, high = (sighting.band - (segment.frequency or 0)) / segment.sample_rate
        centre = (low + high) / 2 * (-1 if cleaner.conjugate else 1)
        half = (high - low) / 2 * (_SCAN_WIDENING if cleaner.scan else 1)
        alike = (
            c for c in others if max(abs(c.centre - centre), abs(c.width / 2 - half)) < half / 3
        )
        return next(alike, Channel.of(centre - half, centre + half))


def _tuning(segment: Segment) -> tuple[float | None, float | None]:
    return segment.frequency, segment.sample_rate


def _check_has_samples(pipeline: Pipeline) -> None:
    if pipeline.finder._takes_covariances:
        raise ValueError("A precomputed covariance holds no waveforms. Give the samples.")


def _usual_scene_length(pipeline: Pipeline) -> int:
    recording = pipeline.recording
    rate = recording.sample_rate or next(filter(None, (c.sample_rate for c in recording.cuts)), 0)
    seconds = _IQ_SCENE_SECONDS if recording.is_complex else _SOUND_SCENE_SECONDS
    length = int(np.clip(seconds * rate, *_SCENE_LIMITS)) if rate else _USUAL_SCENE
    if not recording.has_length:
        return length
    return min(length, max((c.n_samples or 0 for c in recording.cuts), default=recording.n_samples))


def _sightings_of(step: Step, found: Detections) -> Iterator[tuple[int, Sighting]]:
    assert found.ids is not None
    parts = {row: part for part in step.parts for row in part.rows.tolist()}
    for row, column in np.argwhere(found.ids >= 0).tolist():
        faults, band = (None if v is None else v[row] for v in (found.faults, found.band))
        identity, angles = int(found.ids[row, column]), np.array(found.angles[row, column])
        part = parts[row]
        sighting = Sighting(identity, angles, part.estimator, faults, band, part.segment)
        yield int(found.scene[row]), sighting


def _first_sources(step: Step, found: Detections) -> list[Sighting]:
    """Return the likely sources of the first scene that has any, numbered from 0."""
    likely = ~np.isnan(found.power_db)
    if found.confidence is not None:
        likely &= ~(found.confidence < 0.5)
    likely &= (found.scene == found.scene[likely.any(axis=1).argmax()])[:, None]
    ids = np.where(likely, likely.cumsum().reshape(likely.shape) - 1, -1)
    return [sighting for _, sighting in _sightings_of(step, found._replace(ids=ids))]


def stream_waveforms(
    pipeline: Pipeline, snapshots: int | None, hop: int | None
) -> Iterator[Waveform]:
    """Yield the pieces of each track's waveform, with a warning for each kind of flag."""
    extraction, said = Extraction(pipeline, snapshots, hop), set[Any]()
    for step in extraction.steps():
        warn_of_flags(step.found, said)
        yield from extraction.feed(step)
    yield from extraction.finish()


def extract_scenes(pipeline: Pipeline, angles: Any = None) -> NDArray:
    """Return each cleaned scene's waveforms, as (n_scenes, width, n_samples)."""
    _check_has_samples(pipeline)
    if pipeline.cleaner.scan:
        raise ValueError(
            "The bands of a scan differ in length, so no one array holds them. Use "
            "stream_waveforms, or give one band."
        )
    n_scenes, waveforms, said = pipeline.recording.shape[0], [], set[Any]()
    for step in steps(pipeline):
        [part], given = step.parts, step.found.angles
        if angles is None:
            warn_of_flags(step.found, said)
        else:
            given = check_directions(angles, n_scenes, given.ndim - 1)[step.numbers]
        used = ~np.isnan(given.reshape(*given.shape[:2], -1)).all(axis=(0, 2))
        given = given[:, : np.flatnonzero(used).max(initial=0) + 1]
        extracted = part.estimator._extracted(part.X, given, step.found.faults)
        padding = max(part.estimator.max_sources, len(used)) - given.shape[1]
        waveforms.append(np.pad(extracted, ((0, 0), (0, padding), (0, 0)), constant_values=np.nan))
    return np.concatenate(waveforms)
