"""Runs of samples, and cutting them into scenes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import check_number, chunks


@dataclass(frozen=True, eq=False)
class Segment:
    """A run of samples with one tuning: a whole file, a receiver's frame, or an array's scene.

    Attributes
    ----------
    blocks : iterable of ndarray of shape (n_sensors, n)
        The samples, in order. They can be gone through once.
    number : int
        The segment's place in its recording.
    n_samples : int or None
        Samples in each channel, where that is known beforehand.
    sample_rate, frequency : float or None
        The sample rate and the carrier in hertz.
    time : float or None
        Seconds from the recording's first sample to this segment's.
    utc : float or None
        The same moment in seconds since 1970, where the file states it.
    positions : ndarray of shape (n_sensors, 3) or None
        In metres, where the file states them.
    heading : float or None
        The compass heading of +x in degrees, where the file states it.
    gaps : tuple of (float, float)
        Where the receiver lost samples: the seconds recorded until then, and the seconds lost.
    tilt : (float, float)
        The stated elevation of boresight and the rotation about it, in degrees. The file's own
        ``positions`` are already turned by them, so that z is up.
    """

    blocks: Iterable[NDArray] = field(default=(), repr=False)
    number: int = 0
    n_samples: int | None = None
    sample_rate: float | None = None
    frequency: float | None = None
    time: float | None = None
    utc: float | None = None
    positions: NDArray | None = None
    heading: float | None = None
    gaps: tuple[tuple[float, float], ...] = ()
    tilt: tuple[float, float] = (0.0, 0.0)

    def time_at(self, indices: ArrayLike) -> NDArray | None:
        """Return the seconds from the recording's start to these samples, if that is known."""
        if self.time is None or not self.sample_rate:
            return None
        seconds = np.asarray(indices) / self.sample_rate
        if self.gaps:
            places, lost = np.transpose(self.gaps)
            seconds = seconds + np.r_[0, lost.cumsum()][places.searchsorted(seconds, "right")]
        return self.time + seconds

    def is_tuned_like(self, other: Segment) -> bool:
        """Return whether the two share their carrier, rate and geometry."""
        return self._tuning() == other._tuning()

    def _tuning(self) -> tuple:
        places = None if self.positions is None else self.positions.tobytes()
        return self.frequency, self.sample_rate, self.heading, places


class _Scenes(NamedTuple):
    numbers: NDArray
    X: NDArray
    skipped: NDArray


class SceneBatch(_Scenes):
    """Consecutive scenes of a recording. It unpacks as ``numbers, X, skipped``.

    Attributes
    ----------
    numbers : ndarray of shape (n_scenes,)
        The places in the recording of the scenes in ``X``.
    X : ndarray of shape (n_scenes, n_sensors, n_snapshots)
        The finite scenes.
    skipped : ndarray
        The places of the scenes with NaN or infinity.
    times : ndarray of shape (n_scenes,) or None
        When each scene in ``X`` starts, in seconds, where that is known.
    segment : Segment
        The first scene's segment, whose carrier, rate and geometry they all share.
    """

    times: NDArray | None = None
    segment: Segment = Segment()

    def __new__(
        cls,
        numbers: NDArray,
        X: NDArray,
        skipped: NDArray,
        times: NDArray | None = None,
        segment: Segment | None = None,
    ) -> SceneBatch:
        batch = super().__new__(cls, numbers, X, skipped)
        batch.times, batch.segment = times, segment or cls.segment
        return batch

    def _replace(self, **changes: Any) -> SceneBatch:  # type: ignore[override]
        return SceneBatch(**{**self._asdict(), **vars(self), **changes})


def finite_batch(
    scenes: NDArray, first: int, times: NDArray | None, segment: Segment
) -> SceneBatch:
    """Copy out the finite scenes, which are numbered from ``first``."""
    numbers, finite = first + np.arange(len(scenes)), np.isfinite(scenes).all(axis=(1, 2))
    times = None if times is None else times[finite]
    return SceneBatch(numbers[finite], scenes[finite], numbers[~finite], times, segment)


def join_batches(batches: list[SceneBatch]) -> SceneBatch:
    """Make one batch of several whose scenes have one shape."""
    if len(batches) == 1:
        return batches[0]
    numbers, X, skipped = map(np.concatenate, zip(*batches, strict=True))
    times = [batch.times for batch in batches if batch.times is not None]
    joined = np.concatenate(times) if len(times) == len(batches) else None
    return SceneBatch(numbers, X, skipped, joined, batches[0].segment)


def gather_batches(batches: Iterable[SceneBatch], budget: int) -> Iterator[SceneBatch]:
    """Join small batches that are alike, since an estimator's every call has a cost."""
    held: list[SceneBatch] = []
    size = 0
    for batch in batches:
        if held and not (
            size + batch.X.size <= budget
            and batch.X.shape[1:] == held[0].X.shape[1:]
            and batch.segment.is_tuned_like(held[0].segment)
        ):
            yield join_batches(held)
            held, size = [], 0
        held.append(batch)
        size += max(batch.X.size, 256)
    if held:
        yield join_batches(held)


def check_framing(n_samples: int | None, n_snapshots: int | None, hop: int | None) -> None:
    """Refuse a scene length or a hop that cannot cut this many samples."""
    check_number(n_snapshots, "The number of snapshots", 1, whole=True, optional=True)
    check_number(hop, "hop", 1, whole=True, optional=True)
    if n_snapshots is None and hop is not None:
        raise ValueError("A hop needs a scene length. Give the number of snapshots too.")
    if n_snapshots is not None and n_samples is not None and n_snapshots > n_samples:
        raise ValueError(
            f"The recording has {n_samples} samples a channel, too few for a scene of "
            f"{n_snapshots}. Ask for fewer snapshots."
        )


def check_scene_size(n_sensors: int, n_snapshots: int, max_values: int) -> None:
    """Refuse a scene that is too large to hold."""
    if n_sensors * n_snapshots > max_values:
        raise ValueError(
            f"A scene of {n_sensors} channels is limited to {max_values // n_sensors} samples, and "
            "this one is longer. Cut the recording into shorter scenes with --snapshots."
        )


def frame(samples: ArrayLike, n_snapshots: int, hop: int | None = None) -> NDArray:
    """Cut a record in memory into scenes.

    Parameters
    ----------
    samples : array-like of shape (n_sensors, n_samples) or (n_segments, n_sensors, n_samples)
        The record. A 2-D one is not copied, and its scenes are a read-only view.
    n_snapshots : int
        Samples in a scene. Those that do not fill a last scene are left out.
    hop : int, optional
        Samples from one scene's start to the next. By default ``n_snapshots``.

    Returns
    -------
    ndarray of shape (n_scenes, n_sensors, n_snapshots)

    Examples
    --------
    >>> import numpy as np
    >>> from skdoa.io import frame
    >>> frame(np.zeros((4, 100), complex), 20, hop=10).shape
    (9, 4, 20)
    """
    record = np.asarray(samples)
    if record.ndim not in (2, 3):
        raise ValueError(f"A record is (n_sensors, n_samples), but got shape {record.shape}.")
    check_framing(record.shape[-1], n_snapshots, hop)
    length = n_snapshots or record.shape[-1]
    windows = np.lib.stride_tricks.sliding_window_view(record, length, axis=-1)
    return windows[..., :: hop or length, :].swapaxes(-2, -3).reshape(-1, record.shape[-2], length)


class Framer:
    """Cut consecutive blocks of any lengths into the scenes that `frame` would give.

    Parameters
    ----------
    n_snapshots : int
        Samples in a scene.
    hop : int, optional
        Samples from one scene's start to the next. By default ``n_snapshots``.

    Attributes
    ----------
    n_scenes, n_samples : int
        How many scenes it has given, and how many samples it has taken.

    Examples
    --------
    >>> import numpy as np
    >>> from skdoa.io import Framer
    >>> framer = Framer(20)
    >>> [len(framer.push(np.zeros((4, n)))) for n in (15, 15, 35)]
    [0, 1, 2]
    """

    def __init__(self, n_snapshots: int, hop: int | None = None) -> None:
        check_framing(None, n_snapshots, hop)
        self.n_snapshots, self.hop = n_snapshots, hop or n_snapshots
        self.n_scenes = self.n_samples = 0
        self._held: list[NDArray] = []

    def push(self, block: NDArray) -> NDArray:
        """Take (n_sensors, n) samples, and return a read-only view of the scenes that they end."""
        start = self.n_scenes * self.hop
        if (wanted := block[:, max(0, start - self.n_samples) :]).size:
            self._held.append(wanted)
        self.n_samples += block.shape[1]
        if self.n_samples < start + self.n_snapshots:
            return np.empty((0, len(block), self.n_snapshots), block.dtype)
        record = self._held[0] if len(self._held) == 1 else np.concatenate(self._held, axis=1)
        scenes = frame(record, self.n_snapshots, self.hop)
        rest = record[:, len(scenes) * self.hop :]
        self._held = [rest] if rest.size else []
        self.n_scenes += len(scenes)
        return scenes


def frame_segments(
    segments: Iterable[Segment],
    n_snapshots: int | None,
    hop: int | None,
    max_values: int,
    budget: int,
) -> Iterator[SceneBatch]:
    """Give each scene as soon as its last block has come. None spans two segments."""
    done = longest = 0
    for segment in segments:
        if n_snapshots is None:
            if (scene := whole_segment(segment, max_values)) is not None:
                yield finite_batch(scene[None], done, segment.time_at([0]), segment)
                done += 1
            continue
        framer = Framer(n_snapshots, hop)
        for block in segment.blocks:
            scenes = framer.push(block)
            starts = np.arange(framer.n_scenes - len(scenes), framer.n_scenes) * framer.hop
            for rows in chunks(len(scenes), len(block) * n_snapshots, budget):
                yield finite_batch(scenes[rows], done, segment.time_at(starts[rows]), segment)
                done += rows.stop - rows.start
        longest = max(longest, framer.n_samples)
    if not done:
        check_framing(longest, n_snapshots or 1, hop)


def whole_segment(segment: Segment, max_values: int) -> NDArray | None:
    """Return all of a segment's samples, or None if it has none."""
    blocks, length = [], 0
    for block in segment.blocks:
        blocks.append(block)
        length += block.shape[1]
        check_scene_size(len(block), max(length, segment.n_samples or 0), max_values)
    if not length:
        return None
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)
