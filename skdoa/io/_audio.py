"""WAV, RF64, BW64 and FLAC, through soundfile."""

from __future__ import annotations

import io
import re
import struct
import warnings
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple

from numpy.typing import NDArray

from .._optional import import_extra
from ._options import Hints
from ._recording import Recording
from ._samples import SampleType, centred, stored_recording

_TRUNCATED = "it is truncated: its header promises more samples than it holds. Copy it again."
_PLAIN_TYPES = {
    "PCM_U8": ("u", 1),
    "PCM_16": ("i", 2),
    "PCM_24": ("i", 3),
    "PCM_32": ("i", 4),
    "FLOAT": ("f", 4),
    "DOUBLE": ("f", 8),
}
_UNKNOWN_FRAMES = 2**62
# Fewer stray bytes than this after the samples are padding or a tag.
_MOST_PADDING = 4096


class _Wave(NamedTuple):
    """A WAV file's form and format chunk, and where its samples are."""

    form: str
    format: bytes
    start: int
    size: int
    is_unfinished: bool


def read_audio(path: Path, hints: Hints) -> Recording:
    """Stream an audio file, scaled to ±1."""
    soundfile = import_extra("soundfile", "io", "Reading audio")
    with open(path, "rb") as file:
        wave = _find_samples(file, path.stat().st_size)
    # libsndfile knows no BW64, and refuses some sizes of RF64, so it sees only their format.
    is_long = wave is not None and wave.form in ("RF64", "BW64")
    info = soundfile.info(_without_samples(wave) if wave and is_long else path)
    description = f"{wave.form if wave and is_long else info.format} audio at {info.samplerate} Hz"
    if wave and (is_long or wave.is_unfinished) and info.subtype in _PLAIN_TYPES:
        order = ">" if info.endian == "BIG" else "<"
        sample = SampleType(False, *_PLAIN_TYPES[info.subtype], order, scaled=True)
        shape = (info.channels, wave.size // (info.channels * sample.size))
        recording = stored_recording(path, wave.start, shape, sample, description)
        note = "its header's sizes were never filled in, so it was read to its end"
        recording.notes.extend([note] * wave.is_unfinished)
    else:
        recording = _decoded(soundfile, path, soundfile.info(path), description)
    full_scale = 1.0 if info.subtype.startswith("PCM") else None
    recording = replace(recording, sample_rate=info.samplerate, full_scale=full_scale)
    return centred(recording) if info.subtype == "PCM_U8" else recording


def _is_placeholder(size: int) -> bool:
    """Whether a size is one that writers leave when they cannot go back: about the largest."""
    return abs(size - 2**31) <= 2**16 or 0 < 2**32 - size <= 2**16 or size >= 2**62


def _without_samples(wave: _Wave) -> IO[bytes]:
    body = b"WAVE" + wave.format + b"data" + bytes(4)
    return io.BytesIO(b"RIFF" + struct.pack("<I", len(body)) + body)


def _find_samples(file: IO[bytes], file_size: int) -> _Wave | None:
    """Find a WAV file's samples, which may run on past their stated size."""
    form = file.read(12)[:4]
    if form not in (b"RIFF", b"RIFX", b"RF64", b"BW64"):
        return None
    layout, long_size, sample_format = ">4sI" if form == b"RIFX" else "<4sI", 0, b""
    while len(header := file.read(8)) == 8:
        name, size = struct.unpack(layout, header)
        start = file.tell()
        if name == b"data":
            break
        if name == b"ds64":
            long_size = struct.unpack("<8xQ", file.read(16))[0]
            # All ones here too mean that the chunk has its usual size.
            size = 28 if _is_placeholder(size) else size
        if name == b"fmt ":
            sample_format = header + file.read(min(size + size % 2, _MOST_PADDING))
        file.seek(start + size + size % 2)
    else:
        return None
    size = long_size if 0 < long_size < 2**62 else size
    runs_on = _runs_on(file, layout, start, size, file_size)
    return _Wave(
        form.decode(), sample_format, start, file_size - start if runs_on else size, runs_on
    )


def _runs_on(file: IO[bytes], layout: str, start: int, size: int, file_size: int) -> bool:
    if start + size > file_size:
        if _is_placeholder(size):
            return True
        raise ValueError(_TRUNCATED)
    file.seek(start + size)
    after, rest = file.read(9), file_size - start - size
    for following in after[:8], after[size % 2 :][:8]:
        is_named = len(following) == 8 and re.match(rb"[\w ]{4}", following)
        if following[:3] == b"ID3" or (is_named and struct.unpack(layout, following)[1] <= rest):
            return False
    return rest > (_MOST_PADDING if size else 0)


def _decoded(soundfile: Any, path: Path, info: Any, description: str) -> Recording:
    class Onward(soundfile.SoundFile):
        def seekable(self) -> bool:
            # Otherwise a read ends with a seek, which fails at the end of an unknown length.
            return False

    def fetch(_: slice, samples: slice) -> NDArray:
        start, stop, _step = samples.indices(n_samples)
        precision = "float64" if info.subtype == "DOUBLE" else "float32"
        try:
            with Onward(path) as file:
                if start:
                    file.seek(start)
                block = file.read(stop - start, precision, always_2d=True)
        except soundfile.LibsndfileError as error:
            raise ValueError(f"The audio is truncated or damaged ({error}).") from error
        if len(block) < stop - start:
            raise ValueError(_TRUNCATED)
        return block.T[None]

    n_samples = info.frames
    if n_samples >= _UNKNOWN_FRAMES:
        n_samples = 0
        try:
            with Onward(path) as file:
                while count := len(file.read(4096, "int16")):
                    n_samples += count
        except soundfile.LibsndfileError:
            warnings.warn(
                f"{path} is truncated or damaged after {n_samples} samples, which were read.",
                stacklevel=2,
            )
    elif n_samples:
        fetch(slice(0, 1), slice(n_samples - 1, n_samples))
    return Recording(fetch, (1, info.channels, n_samples), False, description)
