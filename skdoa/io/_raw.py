"""Raw IQ and raw PCM sound, from a file or a pipe."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ._framing import Segment
from ._options import Hints
from ._pipe import Pipe
from ._recording import Recording, cannot_fetch
from ._samples import SampleType, centred, stored_recording

_IQ = {
    "cf32": ("f", 4),
    "cf64": ("f", 8),
    "ci32": ("i", 4),
    "ci16": ("i", 2),
    "ci8": ("i", 1),
    "cu16": ("u", 2),
    "cu8": ("u", 1),
}
_PCM = {
    "s16": ("i", 2),
    "s24": ("i", 3),
    "s32": ("i", 4),
    "f32": ("f", 4),
    "f64": ("f", 8),
    "s8": ("i", 1),
    "u8": ("u", 1),
    "u16": ("u", 2),
}
_ALIASES = {
    "fc32": "cf32",
    "cfile": "cf32",
    "complex64": "cf32",
    "fc64": "cf64",
    "complex128": "cf64",
    "cs32": "ci32",
    "sc32": "ci32",
    "cs16": "ci16",
    "sc16": "ci16",
    "cs8": "ci8",
    "sc8": "ci8",
}
SUFFIXES = tuple(f".{name}" for name in (*_IQ, *_ALIASES, *_PCM))
_BLOCK_VALUES = 2**20
_BYTES_FOR_ORDER = 3 * 2**16


def _sample_type(spelling: str) -> tuple[SampleType, str, bool]:
    """Return the type, its usual name, and whether the spelling gives a byte order."""
    name, order = spelling.lower().removeprefix("."), None
    for ending, mark in ("le", "<"), ("be", ">"):
        if name.endswith(ending) and name != "cfile":
            name, order = name.removesuffix(ending).rstrip("_-"), mark
            break
    name = _ALIASES.get(name, name)
    if name not in _IQ | _PCM:
        raise ValueError(
            f"--dtype must be one of {', '.join(_IQ)} for IQ, or {', '.join(_PCM)} for sound, with "
            f"_le or _be if you like; got {spelling!r}."
        )
    sample = SampleType(name in _IQ, *(_IQ | _PCM)[name], order or "<", scaled=name in _PCM)
    return sample, name, order is not None


def _count_channels(sample: SampleType, hints: Hints) -> int:
    if hints.n_sensors is None:
        kind = "IQ" if sample.is_complex else "PCM"
        raise ValueError(f"raw {kind} does not say how many channels it has. Give --sensors.")
    return hints.n_sensors * (2 if hints.iq and not sample.is_complex else 1)


def _is_planar(hints: Hints) -> bool:
    if hints.axes not in (None, ("sensor", "snapshot"), ("snapshot", "sensor")):
        raise ValueError(
            "raw samples have no shape, so --axes can only be sensor,snapshot or snapshot,sensor. "
            "Cut scenes with --snapshots."
        )
    return hints.sensor_axis == 0 or hints.axes == ("sensor", "snapshot")


def _describe(sample: SampleType, name: str, planar: bool) -> str:
    name = f"big-endian {name}" if sample.order == ">" else name
    return f"raw {name}, one channel after another" if planar else f"raw interleaved {name}"


def read_raw(path: Path, hints: Hints) -> Recording:
    """Stream a file without a header."""
    sample, name, ordered = _sample_type(hints.dtype or "." + path.name.rpartition(".")[2])
    n_channels, planar = _count_channels(sample, hints), _is_planar(hints)
    if planar and hints.iq:
        raise ValueError(
            "--iq pairs the channels of interleaved PCM. For IQ stored one channel after another, "
            "leave it out and give an IQ --dtype, such as ci16."
        )
    n_samples, left_over = divmod(path.stat().st_size, n_channels * sample.size)
    if left_over:
        raise ValueError(
            f"{left_over} bytes are left over after whole samples of {n_channels} {name} channels, "
            "so it is truncated, or --sensors or --dtype is wrong."
        )
    if not ordered:
        sample = _settle_order(sample, name, _excerpts(path), path.name)
    description = _describe(sample, name, planar)
    recording = stored_recording(
        path, 0, (n_channels, n_samples), sample, description, planar=planar
    )
    return centred(recording) if sample.kind == "u" else recording


def stream_raw(pipe: Pipe, hints: Hints) -> Recording:
    """Stream a pipe without a header."""
    if hints.dtype is None:
        raise ValueError("raw samples do not say their type. Give --dtype, such as cf32 or s16.")
    sample, name, ordered = _sample_type(hints.dtype)
    n_channels = _count_channels(sample, hints)
    if _is_planar(hints):
        raise ValueError(
            "a pipe has no length to divide among channels stored one after another. Save it to a "
            "file, and name that."
        )
    step = n_channels * sample.size

    def blocks() -> Iterator[NDArray]:
        settled, most = sample if ordered else None, step * max(1, _BLOCK_VALUES // n_channels)
        while len(stored := pipe.take(step, most, step)):
            if settled is None and stored.any():
                settled = _settle_order(sample, name, stored[:_BYTES_FOR_ORDER], pipe.name)
            yield (settled or sample).decode(stored).reshape(-1, n_channels).T
        if left_over := len(pipe.peek(step)):
            warnings.warn(
                f"{pipe.name} ended {left_over} bytes into a sample of {n_channels} {name} "
                "channels. Unless it was cut off, --sensors or --dtype is wrong.",
                stacklevel=2,
            )

    def segments() -> Iterator[Segment]:
        pipe.claim()
        yield Segment(blocks(), time=0.0)

    recording = Recording(
        cannot_fetch,
        (1, n_channels, 0),
        sample.is_complex,
        _describe(sample, name, planar=False),
        full_scale=sample.full_scale,
        is_live=True,
        stream=segments,
    )
    return centred(recording) if sample.kind == "u" else recording


def _excerpts(path: Path) -> NDArray:
    """Return bytes from all through a file, since it may open with silence."""
    size, piece = path.stat().st_size, _BYTES_FOR_ORDER // 8
    starts = range(0, size, piece * max(1, size // _BYTES_FOR_ORDER))
    return np.concatenate([np.fromfile(path, np.uint8, piece, offset=start) for start in starts])


def _settle_order(sample: SampleType, name: str, stored: NDArray, origin: str) -> SampleType:
    """Keep to little-endian unless its numbers are impossible, and warn of a hunch."""
    other = replace(sample, order=">")
    if sample.width == 1:
        return sample
    little, big = sample.numbers(stored), other.numbers(stored)
    if sample.kind == "f":
        if _wild_share(little) <= 0.1:
            return sample
        if _wild_share(little) > 0.1 + _wild_share(big):
            return other
        if _wild_share(little) > 0.2:
            warnings.warn(
                f"Read as {name}, {origin} holds absurdly large or small numbers, so it probably "
                "has another sample type. Check --dtype.",
                stacklevel=2,
            )
    elif _looks_swapped(little, big, sample.width):
        warnings.warn(
            f"{origin} was read as little-endian, and looks like noise at full scale. If it is "
            f"big-endian, give --dtype {name}_be; --dtype {name}_le says that it is not.",
            stacklevel=2,
        )
    return sample


def _looks_swapped(little: NDArray, big: NDArray, width: int) -> bool:
    """Whether the numbers fill their range evenly as they are, and are quiet the other way."""
    if len(little) < 64:
        return False
    even = 2 ** (8 * width) / 12**0.5
    # Read backwards, the noisy low byte becomes the high one, and the level leaps.
    loud, quiet = little.std(dtype=float), big.std(dtype=float)
    # Few bits widened to many leave the low byte nearly constant, and so quiet the other way.
    varied = len(np.unique(little % 256)) > 2 and len(np.unique(little >> 8 * width - 8)) > 32
    return bool(varied and 0.9 * even < loud < 1.1 * even and quiet < 0.6 * loud)


def _wild_share(values: NDArray) -> float:
    with np.errstate(invalid="ignore"):
        size = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.mean((size < 1e-22) | (size > 1e22))) if len(size) else 0.0
