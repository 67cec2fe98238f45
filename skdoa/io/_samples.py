"""From stored numbers to samples: their types, byte order, I and Q, and offsets."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ._recording import Recording

# Fewer samples than this say more of the signal than of the offset.
_FEWEST_FOR_A_MEAN = 16
_PIECES_FOR_A_MEAN, _PIECE_VALUES = 32, 2**17


@dataclass(frozen=True)
class SampleType:
    """How a sample is stored. ``scaled`` whole numbers are delivered between -1 and 1."""

    is_complex: bool
    kind: str
    width: int
    order: str = "<"
    scaled: bool = False

    @property
    def size(self) -> int:
        return self.width * (1 + self.is_complex)

    @property
    def full_scale(self) -> float | None:
        if self.kind == "f":
            return None
        return 1.0 if self.scaled else 2.0 ** (8 * self.width - 1)

    def numbers(self, stored: NDArray) -> NDArray:
        """Return the numbers that these bytes spell."""
        if self.width != 3:
            return stored.view(f"{self.order}{self.kind}{self.width}")
        widened = np.zeros((len(stored) // 3, 4), np.uint8)
        widened[:, 1:] = stored.reshape(-1, 3)[:, :: 1 if self.order == "<" else -1]
        return widened.view(f"<{self.kind}4")[:, 0] >> 8

    def decode(self, stored: NDArray) -> NDArray:
        """Return the samples in these bytes, which it may overwrite."""
        precision = np.float64 if self.width == 8 else np.float32
        numbers, half = self.numbers(stored), 2.0 ** (8 * self.width - 1)
        if self.kind == "u" and self.width > 2:
            numbers = numbers - half
        parts: NDArray = numbers.astype(precision, copy=False)
        if self.kind == "u" and self.width <= 2:
            parts -= half - 0.5
        if self.scaled and self.kind != "f":
            parts *= 1 / half
        return parts.view(np.result_type(precision, np.complex64)) if self.is_complex else parts


def stored_recording(
    path: Path,
    offset: int,
    shape: tuple[int, int],
    sample: SampleType,
    description: str,
    *,
    planar: bool = False,
) -> Recording:
    """Stream (n_channels, n_samples) from a file: ``planar`` if one channel follows another."""
    n_channels, n_samples = shape

    def run(first: int, count: int) -> NDArray:
        stored = np.fromfile(
            path, np.uint8, count * sample.size, offset=offset + first * sample.size
        )
        if len(stored) < count * sample.size:
            raise ValueError(f"{path} was truncated while it was being read. Read it again.")
        return sample.decode(stored)

    def fetch(_: slice, samples: slice) -> NDArray:
        start, stop, _step = samples.indices(n_samples)
        count = max(0, stop - start)
        if not planar:
            return run(start * n_channels, count * n_channels).reshape(count, n_channels).T[None]
        if count == n_samples:
            return run(0, count * n_channels).reshape(1, n_channels, count)
        return np.stack([run(row * n_samples + start, count) for row in range(n_channels)])[None]

    return Recording(
        fetch, (1, *shape), sample.is_complex, description, full_scale=sample.full_scale
    )


def centred(recording: Recording) -> Recording:
    """Take each channel's measured mean from unsigned samples, whose zero no format fixes."""
    if not recording.has_length:
        return recording.filter(
            lambda segment: replace(segment, blocks=_less_running_mean(segment.blocks)),
            centred=True,
        )
    if recording.shape[0] * recording.n_samples < _FEWEST_FOR_A_MEAN:
        return recording
    mean = functools.cache(functools.partial(_mean, recording))

    def fetch(rows: slice, samples: slice) -> NDArray:
        block = recording.fetch(rows, samples)
        return block - mean().astype(block.dtype)

    return replace(recording, fetch=fetch, centred=True)


def _mean(recording: Recording) -> NDArray:
    """Measure the mean of a short recording, or of pieces spread through a long one."""
    n_rows, n_sensors, n_samples = recording.shape
    length = min(n_samples, max(1, _PIECE_VALUES // n_sensors))
    height = max(1, _PIECE_VALUES // (n_sensors * length))
    across, down = -(-n_samples // length), -(-n_rows // height)
    pieces = np.linspace(0, across * down - 1, min(across * down, _PIECES_FOR_A_MEAN))
    total, count = np.zeros(n_sensors), np.zeros(n_sensors)
    for piece in pieces.round().astype(int).tolist():
        row, start = piece // across * height, piece % across * length
        block = recording.fetch(
            slice(row, min(row + height, n_rows)), slice(start, min(start + length, n_samples))
        )
        finite = np.isfinite(block)
        total = total + block.sum(axis=(0, 2), dtype=np.result_type(block, float), where=finite)
        count += finite.sum(axis=(0, 2))
    return (total / np.maximum(count, 1))[:, None]


def _less_running_mean(blocks: Iterable[NDArray]) -> Iterator[NDArray]:
    total, count = np.zeros((1, 1)), 0
    for block in blocks:
        # Rows that are contiguous sum pairwise, which is both faster and exact enough.
        block = np.ascontiguousarray(block)
        total, count = total + block.sum(axis=1, keepdims=True), count + block.shape[1]
        yield block - (total / max(count, 1)).astype(block.dtype)


def pair_iq(block: NDArray, order: str) -> NDArray:
    """Join real channels into complex ones: I, Q, I, Q if "interleaved", or else all I first."""
    if block.dtype.kind == "c":
        raise ValueError("--iq pairs real channels, and these are complex already. Leave it out.")
    if block.shape[1] % 2:
        raise ValueError(
            f"--iq needs an even number of real channels, and there are {block.shape[1]}. If they "
            "are I and Q, one is missing or extra, or the axes are mistaken: give --sensors."
        )
    i, q = (block[:, ::2], block[:, 1::2]) if order == "interleaved" else np.split(block, 2, axis=1)
    return join_parts(i, q)


def join_parts(real: NDArray, imaginary: NDArray) -> NDArray:
    """Return complex values, without the arithmetic that would warn of NaN or infinity."""
    joined = real.astype(np.result_type(real, np.complex64))
    joined.imag = imaginary
    return joined
