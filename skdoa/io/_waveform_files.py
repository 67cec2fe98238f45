"""Writing one waveform as it comes, to a WAV or SigMF file that is valid after every write."""

from __future__ import annotations

import json
import struct
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files import atomic_write

_WAV_HEADER_BYTES, _MOST_RIFF_BYTES = 94, 2**32 - 1


class SampleFile:
    """32-bit floats, real or I and Q. Samples that are passed over are zeros, and cost no disk."""

    header_bytes = 0

    def __init__(self, path: Path, is_complex: bool, sample_rate: float | None) -> None:
        self.path = self._samples_path = path
        self.is_complex, self.sample_rate, self.n_samples = is_complex, sample_rate, 0
        self._dtype = np.dtype("<c8" if is_complex else "<f4")
        self._mode = "wb"

    def write(self, start: int, samples: NDArray) -> None:
        """Put samples in the file from this index on."""
        # Opened each time, since a scan may have more tracks than a process has descriptors.
        with open(self._samples_path, self._mode) as file:
            self._mode = "r+b"
            file.seek(self.header_bytes + start * self._dtype.itemsize)
            file.write(samples.astype(self._dtype).tobytes())
            self.n_samples = max(self.n_samples, start + len(samples))
            file.truncate(self.header_bytes + self.n_samples * self._dtype.itemsize)
            file.seek(0)
            file.write(self._header())

    def tune(self, start: int, frequency: float | None, utc: float | None) -> None:
        """Note the centre frequency and the time from this sample on, if the format has a place."""

    def _header(self) -> bytes:
        return b""


class WavFile(SampleFile):
    """A WAV file, with I and Q as two channels. Past 4 GiB it becomes RF64."""

    header_bytes = _WAV_HEADER_BYTES

    def _header(self) -> bytes:
        rate, frame = round(self.sample_rate or 0), self._dtype.itemsize
        n_bytes = self.n_samples * frame
        total = n_bytes + _WAV_HEADER_BYTES - 8
        large = total > _MOST_RIFF_BYTES
        sizes = (total, n_bytes, self.n_samples)
        short = [_MOST_RIFF_BYTES] * 3 if large else sizes
        per_second = min(rate * frame, _MOST_RIFF_BYTES)
        return b"".join(
            [
                struct.pack("<4sI4s", b"RF64" if large else b"RIFF", short[0], b"WAVE"),
                struct.pack("<4sIQQQI", b"ds64" if large else b"JUNK", 28, *sizes, 0),
                struct.pack(
                    "<4sIHHIIHHH", b"fmt ", 18, 3, frame // 4, rate, per_second, frame, 32, 0
                ),
                struct.pack("<4sII", b"fact", 4, short[2]),
                struct.pack("<4sI", b"data", short[1]),
            ]
        )


class SigMFFile(SampleFile):
    """A SigMF recording: ``path`` is its metadata, and the samples lie beside it."""

    def __init__(self, path: Path, is_complex: bool, sample_rate: float | None) -> None:
        super().__init__(path, is_complex, sample_rate)
        self._samples_path = path.with_suffix(".sigmf-data")
        self._captures: list[dict[str, Any]] = []

    def tune(self, start: int, frequency: float | None, utc: float | None) -> None:
        """Start a new capture if the frequency has changed."""
        if self._captures and self._captures[-1].get("core:frequency") == frequency:
            return
        capture: dict[str, Any] = {"core:sample_start": start if self._captures else 0}
        if frequency is not None:
            capture["core:frequency"] = frequency
        if utc is not None:
            first = utc - (start - capture["core:sample_start"]) / (self.sample_rate or np.inf)
            moment = datetime.fromtimestamp(first, UTC)
            capture["core:datetime"] = moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        self._captures.append(capture)
        stated: dict[str, Any] = {
            "core:datatype": "cf32_le" if self.is_complex else "rf32_le",
            "core:version": "1.2.0",
            "core:recorder": "skdoa",
        }
        if self.sample_rate:
            stated["core:sample_rate"] = self.sample_rate
        metadata = {"global": stated, "captures": self._captures, "annotations": []}
        with atomic_write(self.path) as file:
            file.write(json.dumps(metadata, indent=2).encode())
