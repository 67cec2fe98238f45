"""WAV and FLAC, through soundfile."""

from __future__ import annotations

import re
from pathlib import Path

from numpy.typing import NDArray

from .._optional import import_extra
from ._options import Hints
from ._recording import Recording

_TRUNCATED = "it is truncated: its header promises more samples than it holds. Copy it again."


def read_audio(path: Path, hints: Hints) -> Recording:
    """Stream an audio file, scaled to ±1."""
    soundfile = import_extra("soundfile", "io", "Reading audio")
    info = soundfile.info(path)
    # libsndfile only logs a short data chunk. Streaming writers leave the largest size there.
    short = re.search(r"^data : (\d+) \(should be", info.extra_info, re.MULTILINE)
    if short and int(short[1]) < 0x7FFF_0000:
        raise ValueError(_TRUNCATED)

    def fetch(_: slice, samples: slice) -> NDArray:
        precision = "float64" if info.subtype == "DOUBLE" else "float32"
        try:
            block, _ = soundfile.read(
                path, start=samples.start, stop=samples.stop, dtype=precision, always_2d=True
            )
        except soundfile.LibsndfileError as error:
            raise ValueError(f"The audio is truncated or damaged ({error}).") from error
        if len(block) < samples.stop - samples.start:
            raise ValueError(_TRUNCATED)
        return block.T[None]

    if info.frames:
        fetch(slice(0, 1), slice(info.frames - 1, info.frames))
    description = f"{info.format} audio at {info.samplerate} Hz"
    return Recording(fetch, (1, info.channels, info.frames), False, description, info.samplerate)
