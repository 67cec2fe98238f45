"""Scenes that are too long to hold, taken in pieces."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .._progress import ProgressBar
from ..io import SceneBatch, Segment
from ._analysis import Analysis, Summary
from ._cleaning import Band
from ._report import Row

_PIECE_VALUES, _KEPT_VALUES = 2**21, 2**21


def long_scenes(analysis: Analysis) -> Iterator[tuple[SceneBatch, list[Row]]]:
    """Give each segment's rows, in level memory. A scan reads the segment twice."""
    recording, nothing = analysis.source.recording, np.empty(0, int)
    passes = zip(recording.segments(), recording.segments(), strict=True)
    for number, (first, second) in enumerate(passes):
        scene = SceneBatch(np.array([number]), nothing, nothing, second.time_at([0]), second)
        try:
            yield scene, _rows(analysis, scene, _bands(analysis, first))
        except _NotFiniteError:
            yield SceneBatch(nothing, nothing, scene.numbers), []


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


def _bands(analysis: Analysis, segment: Segment) -> list[Band]:
    cleaner = analysis.cleaner
    if not cleaner.selects:
        return []
    if scanner := cleaner.scanner(segment):
        for piece in _pieces(segment, analysis.source.recording.n_sensors):
            scanner.partial_fit(cleaner.correct(piece, segment))
    return cleaner.bands(segment, scanner)


def _rows(analysis: Analysis, scene: SceneBatch, bands: list[Band]) -> list[Row]:
    cleaner, segment = analysis.cleaner, scene.segment
    n_sensors, n_samples = analysis.source.recording.n_sensors, segment.n_samples or 0
    room = max(2**16, _KEPT_VALUES // max(1, len(bands))) / n_sensors / max(1, n_samples)
    digests, recorded = [_Digest() for _ in range(len(bands) if cleaner.selects else 1)], None
    for index, piece in enumerate(_pieces(segment, n_sensors)):
        if not index:
            # For its warnings, which need samples that are still in order.
            analysis.examined(scene._replace(X=piece))
        faults = analysis.inspector.as_recorded(piece, analysis.array(segment))
        if faults is not None:
            recorded = faults if recorded is None else np.where(recorded == "", faults, recorded)
        X = cleaner.correct(piece, segment)
        parts = cleaner.select(X, bands, segment) if cleaner.selects else [X]
        for digest, part in zip(digests, parts, strict=True):
            digest.add(part[0], math.ceil(room * piece.shape[2]))
    rows = []
    for index, digest in enumerate(digests):
        band = bands[index : index + 1] or None
        sample = scene._replace(X=np.concatenate(digest.kept, axis=1)[None])
        whole = Summary(digest.scatter / digest.n_snapshots, digest.n_snapshots)
        thinned = sample.X.shape[2] < digest.n_snapshots
        rows += analysis.locate(
            sample, band, recorded, analysis.history, whole if thinned else None
        )
    return rows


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
