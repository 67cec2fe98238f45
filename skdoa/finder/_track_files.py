"""A file for each track of a stream."""

from __future__ import annotations

import os
import re
import signal
import threading
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files import FilePath, check_writable
from .._wording import option, warn
from ..diagnostics import warn_of_flags
from ..io._waveform_files import SampleFile, SigMFFile, WavFile
from ._extraction import Extraction
from ._overlap_add import Waveform
from ._pipeline import Pipeline, Step

_SIGMF_SUFFIXES = (".sigmf", ".sigmf-meta", ".sigmf-data")


@dataclass
class TrackFile:
    """A track's file, its first and last direction, and how many of its samples were extracted."""

    file: SampleFile
    first_angles: NDArray
    last_angles: NDArray
    n_extracted: int = 0


class TrackFiles:
    """Writes ``voices.wav`` as ``voices-0.wav`` and so on, or ``voices/track-0.wav`` for a folder.

    All files span the whole recording, with silence while their track is off, so they line up.
    """

    def __init__(
        self, extraction: Extraction, output: FilePath, inputs: Iterable[str | None] = ()
    ) -> None:
        self.extraction, self.tracks = extraction, dict[int, TrackFile]()
        recording, path = extraction.pipeline.recording, Path(output)
        suffix = path.suffix.lower()
        if path.is_dir() or not suffix or os.fspath(output).endswith(("/", os.sep)):
            if path.exists() and not path.is_dir():
                raise NotADirectoryError(f"{output} is a file. Name a folder, or a .wav or .sigmf.")
            self._folder, self._stem, self._is_wav = path, "track", not recording.is_complex
        elif suffix in (".wav", *_SIGMF_SUFFIXES):
            self._folder, self._stem, self._is_wav = path.parent, path.stem, suffix == ".wav"
        else:
            raise ValueError(
                f"The output must be a folder, or end in .wav or .sigmf; got {output}."
            )
        is_new = self._folder == path and not path.exists()
        check_writable(path if is_new else self._path(0))
        has_rate = recording.sample_rate or any(cut.sample_rate for cut in recording.cuts)
        if self._is_wav and recording.is_complex and not has_rate:
            raise ValueError(
                f"A WAV file needs a rate. Give {option('sample_rate')}, or use .sigmf."
            )
        suffixes = r"\.wav" if self._is_wav else r"\.sigmf-(meta|data)"
        pattern = re.compile(rf"{re.escape(self._stem)}-\d+{suffixes}")
        present = self._folder.iterdir() if self._folder.is_dir() else ()
        self._earlier = sorted(file for file in present if pattern.fullmatch(file.name))
        for name in filter(None, inputs):
            if os.path.exists(name) and any(f.exists() and f.samefile(name) for f in self._earlier):
                raise ValueError(
                    f"{name} is an input, and could be overwritten. Name another output."
                )

    def _path(self, identity: int) -> Path:
        return self._folder / f"{self._stem}-{identity}{'.wav' if self._is_wav else '.sigmf-meta'}"

    def steps(self) -> Generator[Step, None, None]:
        """Yield the steps, and write as they come. However that ends, the files are completed."""
        try:
            for step in self.extraction.steps():
                with _uninterrupted():
                    self._write(self.extraction.feed(step))
                yield step
        finally:
            with _uninterrupted():
                self._finish()

    def _write(self, pieces: Iterable[Waveform]) -> None:
        for piece in pieces:
            if (track := self.tracks.get(piece.id)) is None:
                self._folder.mkdir(exist_ok=True)
                kind = WavFile if self._is_wav else SigMFFile
                file = kind(
                    self._path(piece.id), piece.samples.dtype.kind == "c", piece.sample_rate
                )
                track = self.tracks[piece.id] = TrackFile(file, piece.angles, piece.angles)
            if piece.sample_rate != track.file.sample_rate:
                raise ValueError(
                    "The sample rate changes within the recording, and a file has only one. The "
                    "files end there."
                )
            track.file.write(piece.start, piece.samples)
            track.file.tune(piece.start, piece.frequency, piece.utc)
            track.last_angles = piece.angles
            track.n_extracted += len(piece.samples)

    def _finish(self) -> None:
        self._write(self.extraction.finish())
        for identity, track in self.tracks.items():
            length = -(-self.extraction.tap.n_samples // self.extraction.decimation(identity))
            track.file.write(length, np.empty(0))
        written = {track.file.path.stem for track in self.tracks.values()}
        if stale := [file.name for file in self._earlier if file.stem not in written]:
            others = f" and {len(stale) - 1} more" if len(stale) > 1 else ""
            warn(f"{stale[0]}{others} in {self._folder} came from an earlier run, not this one.")


def write_waveforms(
    pipeline: Pipeline, output: FilePath, snapshots: int | None, hop: int | None
) -> dict[int, Path]:
    """Write each track's file, and return the paths by identity."""
    files, said = TrackFiles(Extraction(pipeline, snapshots, hop), output), set[Any]()
    with closing(files.steps()) as steps:
        for step in steps:
            warn_of_flags(step.found, said)
    return {identity: track.file.path for identity, track in sorted(files.tracks.items())}


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM until the block has ended."""
    caught: list[int] = []
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) is not None:
                    before = signal.signal(number, lambda number, _: caught.append(number))
                    stack.callback(signal.signal, number, before)
        yield
    if caught:
        signal.raise_signal(caught[0])
