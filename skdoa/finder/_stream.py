"""Going through a recording in level memory, even where one scene is too long to hold."""

from __future__ import annotations

import ctypes
import math
import sys
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .._progress import ProgressBar
from ..io import SceneBatch, Segment
from ._cleaning import Band
from ._pipeline import Pipeline, Step, gather
from ._receivers import blame

# A larger recording that is one scene is taken in pieces, where the method allows. Any other scene
# may be sixteen times as large, or from a pipe four times.
_MAX_SCENE_VALUES = 2**23
_PIECE_VALUES, _KEPT_VALUES = 2**21, 2**21
_BATCHES_BETWEEN_TRIMS = 16
# A confidence that can only speak for a source, and so hastens its track.
_CERTAIN = 0.9


def steps(
    pipeline: Pipeline, snapshots: int | None = None, hop: int | None = None
) -> Iterator[Step]:
    """Yield the detections of each batch of scenes, or its tracks."""
    is_counted = pipeline.counts is not None or pipeline.finder._is_counted
    for step in _scene_steps(pipeline, snapshots, hop):
        if pipeline.tracker is not None and step.parts:
            rated = step.found
            if is_counted and (sure := rated.confidence) is not None:
                # A source that the user vouches for is real, however doubtful it looks.
                rated = rated._replace(confidence=np.where(sure > _CERTAIN, sure, np.nan))
            step = step._replace(found=pipeline.tracker.track(rated).to_detections(step.found))
        yield step


def _scene_steps(pipeline: Pipeline, snapshots: int | None, hop: int | None) -> Iterator[Step]:
    recording = pipeline.recording
    length, hop = pipeline.frame(snapshots, hop)
    longest = max((cut.n_samples or 0 for cut in recording.cuts), default=recording.n_samples)
    is_long = recording.has_length and recording.n_sensors * longest > _MAX_SCENE_VALUES
    robust = pipeline.finder.covariance not in (None, "sample") and not pipeline.cleaner.selects
    if length is None and is_long and recording.is_complex and not robust:
        yield from _long_scenes(pipeline)
        return
    most = (4 if recording.is_live else 16) * _MAX_SCENE_VALUES
    for number, batch in enumerate(recording.batches(length, hop, max_values=most), 1):
        yield pipeline.analyse(batch) if len(batch.X) else gather([], batch)
        if number % _BATCHES_BETWEEN_TRIMS == 0:
            _release_memory()


def _release_memory() -> None:
    """Trim glibc's heap, in which a live capture's scenes leave 100 MB of holes a minute."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def _long_scenes(pipeline: Pipeline) -> Iterator[Step]:
    """Give each segment's detections, in level memory. A scan reads the segment twice."""
    recording, nothing = pipeline.recording, np.empty(0, int)
    passes = zip(recording.segments(), recording.segments(), strict=True)
    for number, (first, second) in enumerate(passes):
        scene = SceneBatch(np.array([number]), nothing, nothing, second.time_at([0]), second)
        try:
            yield _analyse(pipeline, scene, _bands(pipeline, first))
        except _NotFiniteError:
            yield gather([], SceneBatch(nothing, nothing, scene.numbers))


class _NotFiniteError(Exception):
    pass


def _pieces(segment: Segment, n_sensors: int) -> Iterator[NDArray]:
    """Give the segment as scenes of nearly equal length, so that none is too short to filter."""
    n_samples = segment.n_samples or 0
    n_pieces = math.ceil(n_samples * n_sensors / _PIECE_VALUES)
    held: list[NDArray] = []
    blocks, start = iter(segment.blocks), 0
    with ProgressBar("read") as bar:
        for stop in (n_samples * (k + 1) // n_pieces for k in range(n_pieces)):
            while sum(block.shape[1] for block in held) < stop - start:
                held.append(next(blocks))
            piece, rest = np.split(np.concatenate(held, axis=1), [stop - start], axis=1)
            if not np.isfinite(piece).all():
                raise _NotFiniteError
            yield piece[None]
            held, start = [rest], stop
            bar.update(stop / n_samples)


def _bands(pipeline: Pipeline, segment: Segment) -> list[Band]:
    cleaner = pipeline.cleaner
    if not cleaner.scan:
        return cleaner.bands(segment) if cleaner.selects else []
    scanner = cleaner.scanner(segment)
    for piece in _pieces(segment, pipeline.recording.n_sensors):
        scanner.partial_fit(cleaner.correct(piece, segment, pipeline.array(segment)))
    return cleaner.bands(segment, scanner)


def _analyse(pipeline: Pipeline, scene: SceneBatch, bands: list[Band]) -> Step:
    cleaner, segment = pipeline.cleaner, scene.segment
    n_sensors, n_samples = pipeline.recording.n_sensors, segment.n_samples or 0
    room = max(2**16, _KEPT_VALUES // max(1, len(bands))) / n_sensors / max(1, n_samples)
    digests = [_Digest() for _ in range(len(bands) if cleaner.selects else 1)]
    opening, recorded, finding = None, None, None
    for piece in _pieces(segment, n_sensors):
        # The checks of offsets and bands need samples that are still in order.
        opening = opening or pipeline.analyse(scene._replace(X=piece))
        X, faults, findings = pipeline.clean(scene._replace(X=piece))
        if faults is not None:
            recorded = faults if recorded is None else np.where(recorded == "", faults, recorded)
        finding = finding or findings[0]
        parts = cleaner.select(X, bands, segment) if cleaner.selects else [X]
        for digest, part in zip(digests, parts, strict=True):
            digest.add(part[0], math.ceil(room * piece.shape[2]))
    results = []
    for index, digest in enumerate(digests):
        sample = scene._replace(X=np.concatenate(digest.kept, axis=1)[None])
        thinned = sample.X.shape[2] < digest.n_snapshots
        whole = (digest.scatter / digest.n_snapshots, digest.n_snapshots) if thinned else None
        results.append(pipeline.locate(sample, bands[index : index + 1] or None, recorded, whole))
        pipeline.repeat_verdicts(results[-1][0], segment)
        blame(results[-1][0], 0, finding)
    return opening if opening and finding and not results else gather(results, scene)


class _Digest:
    """The covariance of all the snapshots, and a fair sample of them."""

    def __init__(self) -> None:
        self.scatter: NDArray = np.zeros((), complex)
        self.n_snapshots = 0
        self.kept: list[NDArray] = []
        self._rng = np.random.default_rng(0)

    def add(self, snapshots: NDArray, most: int) -> None:
        n_snapshots, precise = snapshots.shape[1], snapshots.astype(complex)
        self.scatter = self.scatter + precise @ precise.conj().T
        self.n_snapshots += n_snapshots
        # At random, since every nth sample of two tones could be one tone.
        places = self._rng.choice(n_snapshots, min(most, n_snapshots), replace=False)
        self.kept.append(snapshots[:, np.sort(places)])
