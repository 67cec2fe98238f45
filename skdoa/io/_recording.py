"""A recording that stays on disk, or in its pipe, until its samples are asked for."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from .._files import check_size
from .._validation import chunks
from ._framing import (
    SceneBatch,
    Segment,
    check_framing,
    check_scene_size,
    finite_batch,
    frame,
    frame_segments,
    gather_batches,
    join_batches,
)

_BATCH_VALUES = 2**20
MAX_SCENE_VALUES = 2**28
# A pipe may never end, so waiting for all of it is given up early.
_MAX_UNCUT_PIPE_VALUES = 2**25


def cannot_fetch(*_: slice) -> NoReturn:
    """Stand in for ``fetch`` where samples come only in order."""
    raise ValueError(
        "A pipe or a filtered recording is read in order. Use segments() or batches()."
    )


@dataclass(frozen=True)
class Recording:
    """Multi-channel samples, fetched only when asked for. `read` makes one.

    Attributes
    ----------
    shape : (n_segments, n_sensors, n_samples)
        A continuous recording is one segment, and a 3-D array has one for each of its scenes.
        Where the length is not known, it is (1, n_sensors, 0).
    is_complex : bool
        Whether the samples are I and Q.
    description : str
        How the file was read.
    sample_rate, frequency : float or None
        The sample rate and the carrier in hertz, where the file states one for all its segments.
        For a pipe they are its first segment's.
    spacing : float or None
        In wavelengths, where the file states it.
    positions, wavelengths : ndarray of shape (n_sensors, 3) or None
        The sensors' places, in metres or in wavelengths, where the file states them.
    unused_geometry : str or None
        A variable beside the samples that seems to give the geometry, but in no known unit.
    continuous : bool
        Whether the samples are a stream in time, and not an array of scenes or chirps.
    full_scale : float or None
        The largest size of I or Q that a whole-number sample type holds, in the units delivered.
    centred : bool
        Whether the samples were unsigned, and so have lost each channel's measured mean.
    notes : list of str
        What else a user should know, such as frames passed over. It grows as a pipe is read.
    cuts : tuple of Segment
        The segments of a file that lists its own. They lie end to end in ``shape``.
    is_live : bool
        Whether it is a pipe, which can be read only once.
    """

    fetch: Callable[[slice, slice], NDArray]
    shape: tuple[int, int, int]
    is_complex: bool
    description: str
    sample_rate: float | None = None
    frequency: float | None = None
    spacing: float | None = None
    positions: NDArray | None = field(default=None, compare=False)
    wavelengths: NDArray | None = field(default=None, compare=False)
    unused_geometry: str | None = None
    continuous: bool = True
    full_scale: float | None = None
    centred: bool = False
    notes: list[str] = field(default_factory=list, compare=False)
    cuts: tuple[Segment, ...] = field(default=(), repr=False)
    is_live: bool = False
    stream: Callable[[], Iterator[Segment]] | None = field(default=None, repr=False)

    @property
    def n_sensors(self) -> int:
        """Number of channels."""
        return self.shape[1]

    @property
    def n_samples(self) -> int:
        """Samples in each channel: the last axis of ``shape``."""
        return self.shape[2]

    @property
    def has_length(self) -> bool:
        """Whether the length is known, and ``fetch`` can reach any sample."""
        return self.stream is None

    def segments(self) -> Iterator[Segment]:
        """Go through the segments, each of which streams its samples in blocks."""
        if self.stream is not None:
            yield from map(self._completed, self.stream())
            return
        for cut, row, start, length in self._spans():
            blocks = self._blocks(row, start, length)
            yield self._completed(replace(cut, blocks=blocks, n_samples=length))

    def filter(self, function: Callable[[Segment], Segment], **changes: Any) -> Recording:
        """Return the recording with ``function`` applied to each segment as it is reached.

        The function may wrap the segment's blocks in a generator that keeps state, and change its
        rate. ``changes`` are new values for the recording's own attributes.
        """
        streamed: dict[str, Any] = {
            "fetch": cannot_fetch,
            "shape": (1, self.n_sensors, 0),
            "stream": lambda: map(function, self.segments()),
        }
        return replace(self, **(streamed | changes))

    def map(self, function: Callable[[NDArray], NDArray]) -> Recording:
        """Return the recording with ``function`` applied to each 3-D block as it is fetched."""
        if self.has_length:
            first = function(self.fetch(slice(0, 1), slice(0, 1)))
            mapped = replace(self, fetch=lambda rows, samples: function(self.fetch(rows, samples)))
        else:
            first = function(np.ones((1, self.n_sensors, 1), "c8" if self.is_complex else "f4"))
            mapped = self.filter(
                lambda part: replace(part, blocks=(function(x[None])[0] for x in part.blocks))
            )
        shape = (self.shape[0], first.shape[1], self.n_samples)
        return replace(mapped, shape=shape, is_complex=first.dtype.kind == "c")

    def select(self, channels: slice | Sequence[int]) -> Recording:
        """Return the recording with only these channels, in this order."""
        n_channels = self.n_sensors
        ends = (channels.start, channels.stop) if isinstance(channels, slice) else channels
        last = n_channels - (not isinstance(channels, slice))
        if any(end is not None and not -n_channels <= end <= last for end in ends):
            raise ValueError(
                f"The recording has only {n_channels} channels, numbered 0 to {n_channels - 1}. "
                "Choose --channels among those."
            )
        chosen = np.arange(n_channels)[channels if isinstance(channels, slice) else list(channels)]
        if len(set(chosen)) != len(chosen) or not len(chosen):
            raise ValueError("--channels must name at least one channel, and none twice.")

        def narrowed(holder: Any) -> Any:
            if holder.positions is None:
                return holder
            return replace(holder, positions=holder.positions[chosen])

        picked = self.map(lambda block: block[:, chosen])
        if self.wavelengths is not None:
            picked = replace(picked, wavelengths=self.wavelengths[chosen])
        return narrowed(picked._relabelled(narrowed))

    def stating(self, **facts: Any) -> Recording:
        """Return the recording with another ``sample_rate``, ``frequency`` or ``positions``.

        They replace what the file says of each segment. A value of None changes nothing.
        """
        stated = {name: value for name, value in facts.items() if value is not None}
        return replace(self._relabelled(lambda part: replace(part, **stated)), **stated)

    def to_array(self) -> NDArray:
        """Read everything, as (n_segments, n_sensors, n_samples), which is the layout of ``X``."""
        if self.has_length:
            check_size(8 * self.shape[0] * self.n_sensors * self.n_samples, "The recording")
            return self.fetch(slice(0, self.shape[0]), slice(0, self.n_samples))
        rows, n_bytes = [], 0
        for segment in self.segments():
            blocks = []
            for block in segment.blocks:
                check_size(n_bytes := n_bytes + 2 * block.nbytes, "The recording")
                blocks.append(block)
            rows += [np.concatenate(blocks, axis=1)] if blocks else []
        even = len({row.shape for row in rows}) == 1
        return np.stack(rows) if even else np.concatenate(rows, axis=1)[None]

    def n_scenes(self, n_snapshots: int | None = None, hop: int | None = None) -> int | None:
        """Return how many scenes `scenes` gives, skipped ones included; None if not yet known."""
        if not self.has_length:
            check_framing(None, n_snapshots, hop)
            return None
        lengths = [span[3] for span in self._spans()] if self.cuts else [self.n_samples]
        check_framing(max(lengths), n_snapshots, hop)
        counts = [(n - (n_snapshots or n)) // (hop or n_snapshots or 1) + 1 for n in lengths]
        return sum(max(0, count) for count in counts) * (1 if self.cuts else self.shape[0])

    def batches(
        self,
        n_snapshots: int | None = None,
        hop: int | None = None,
        *,
        max_values: int = MAX_SCENE_VALUES,
    ) -> Iterator[SceneBatch]:
        """Stream the scenes in batches of a few megabytes; from a pipe, as soon as they end.

        Parameters
        ----------
        n_snapshots : int, optional
            Samples in a scene. By default each segment is one scene. Samples that do not fill a
            segment's last scene are left out.
        hop : int, optional
            Samples from one scene's start to the next. By default ``n_snapshots``.
        max_values : int, default=2**28
            A scene with more sensors times snapshots is refused.
        """
        self.n_scenes(n_snapshots, hop)
        check_scene_size(self.n_sensors, n_snapshots or 1, max_values)
        if self.has_length and not self.cuts:
            length = n_snapshots or self.n_samples
            check_scene_size(self.n_sensors, length, max_values)
            yield from self._fetched_batches(length, hop or length)
            return
        if self.is_live:
            max_values = min(max_values, _MAX_UNCUT_PIPE_VALUES)
        batches = frame_segments(self.segments(), n_snapshots, hop, max_values, _BATCH_VALUES)
        yield from batches if self.is_live else gather_batches(batches, _BATCH_VALUES)

    def scenes(self, n_snapshots: int | None = None, hop: int | None = None) -> SceneBatch:
        """Return all of `batches` at once, with a warning if any scene was skipped."""
        if n_snapshots:
            n_scenes = self.n_scenes(n_snapshots, hop) or 0
            check_size(8 * n_scenes * self.n_sensors * n_snapshots, "These scenes")
        else:
            check_size(8 * self.shape[0] * self.n_sensors * self.n_samples, "These scenes")
        batches, n_values = [], 0
        for batch in self.batches(n_snapshots, hop):
            check_size(8 * (n_values := n_values + batch.X.size), "These scenes")
            batches.append(batch)
        if len({batch.X.shape[2] for batch in batches}) > 1:
            raise ValueError("The segments differ in length. Give n_snapshots, or use batches().")
        if not all(batch.segment.is_tuned_like(batches[0].segment) for batch in batches):
            warnings.warn(
                "These scenes differ in carrier, rate or geometry, so no one array fits them all. "
                "Use batches(), and each batch's segment.",
                stacklevel=2,
            )
        whole = join_batches(batches)
        if len(whole.skipped):
            warnings.warn(
                f"Skipped {len(whole.skipped)} scenes with NaN or infinity, first scene "
                f"{whole.skipped[0]}.",
                stacklevel=2,
            )
        return whole

    def _spans(self) -> Iterator[tuple[Segment, int, int, int]]:
        """Give each segment with its row of ``shape``, its start in that row, and its length."""
        n_rows, _, width = self.shape
        if not self.cuts:
            time = 0.0 if n_rows == 1 else None
            yield from ((Segment(number=row, time=time), row, 0, width) for row in range(n_rows))
        place = 0
        for cut in self.cuts:
            row, start = divmod(place, width)
            if row < n_rows:
                yield cut, row, start, min(cut.n_samples or 0, width - start)
            place += cut.n_samples or 0

    def _blocks(self, row: int, start: int, length: int) -> Iterator[NDArray]:
        for part in chunks(length, self.n_sensors, _BATCH_VALUES):
            yield self.fetch(slice(row, row + 1), slice(start + part.start, start + part.stop))[0]

    def _completed(self, segment: Segment) -> Segment:
        missing = {
            name: getattr(self, name)
            for name in ("sample_rate", "frequency", "positions")
            if getattr(segment, name) is None
        }
        return replace(segment, **missing)

    def _relabelled(self, function: Callable[[Segment], Segment]) -> Recording:
        stream = self.stream
        return replace(
            self,
            cuts=tuple(map(function, self.cuts)),
            stream=None if stream is None else lambda: map(function, stream()),
        )

    def _fetched_batches(self, length: int, hop: int) -> Iterator[SceneBatch]:
        """Fetch many rows at once, and nothing that lies between two batches."""
        per_row, done = (self.n_samples - length) // hop + 1, 0
        cost = self.n_sensors * max(length, hop)
        first = self._completed(replace(next(self._spans())[0], n_samples=self.n_samples))
        for rows in chunks(self.shape[0], cost * per_row, _BATCH_VALUES):
            for part in chunks(per_row, cost, _BATCH_VALUES):
                block = self.fetch(rows, slice(part.start * hop, (part.stop - 1) * hop + length))
                scenes = frame(block, length, hop)
                times = first.time_at(np.arange(part.start, part.stop) * hop)
                yield finite_batch(scenes, done, times, replace(first, number=rows.start))
                done += len(scenes)
