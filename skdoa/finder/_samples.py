"""The samples of a stream, held until its scenes have been judged, and cut into bands."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..io import Segment

# A band's filter reaches this many output samples each way, and the output has this much room.
_FILTER_REACH, _OVERSAMPLING = 16, 1.25


@dataclass
class HeldSegment:
    """A segment's recent samples. Indices count from the start of the whole recording."""

    segment: Segment
    start: int
    first_scene: int
    stop: int
    ended: bool = False
    total: NDArray | float = 0.0
    _blocks: deque[tuple[int, NDArray]] = field(default_factory=deque)

    def append(self, block: NDArray) -> None:
        """Take the next samples. NaN and infinity become silence."""
        if not (finite := np.isfinite(block).all(axis=0)).all():
            block = np.where(finite, block, 0)
        self._blocks.append((self.stop, block))
        self.stop += block.shape[1]
        self.total = self.total + block.sum(
            axis=1, keepdims=True, dtype=np.result_type(block, float)
        )

    def read(self, start: int, stop: int, remove_dc: bool) -> NDArray:
        """Return samples, with zeros outside the segment."""
        model = self._blocks[0][1]
        samples = np.zeros((len(model), stop - start), model.dtype)
        for first, block in self._blocks:
            low, high = max(first, start), min(first + block.shape[1], stop)
            if low < high:
                offset = self.total / (self.stop - self.start) if remove_dc else 0
                samples[:, low - start : high - start] = (
                    block[:, low - first : high - first] - offset
                )
        return samples

    def forget(self, before: int) -> None:
        """Let go of the blocks that end before this index."""
        while len(self._blocks) > 1 and self._blocks[1][0] <= before:
            self._blocks.popleft()


class Tap:
    """Keeps the samples that a pipeline reads, since a live source cannot be read twice."""

    def __init__(self, length: int | None, hop: int | None) -> None:
        self.segments: deque[HeldSegment] = deque()
        self.n_samples = self._n_scenes = 0
        self._length, self._hop = length, hop

    def n_scenes(self, held: HeldSegment) -> int:
        """Return how many scenes a segment's samples fill so far."""
        size = held.stop - held.start
        if self._length is None:
            return int(size > 0)
        return max((size - self._length) // (self._hop or self._length) + 1, 0)

    def __call__(self, segment: Segment) -> Segment:
        def blocks() -> Iterator[NDArray]:
            held = HeldSegment(segment, self.n_samples, self._n_scenes, self.n_samples)
            self.segments.append(held)
            for block in segment.blocks:
                held.append(block)
                self.n_samples = held.stop
                yield block
            held.ended = True
            self._n_scenes += self.n_scenes(held)

        return replace(segment, blocks=blocks())


class Channel(NamedTuple):
    """A band, moved to 0 Hz and decimated. Its frequencies are in cycles a sample."""

    centre: float = 0.0
    width: float = 1.0
    decimation: int = 1

    @classmethod
    def of(cls, low: float, high: float) -> Channel:
        """Return the channel between two edges."""
        return cls((low + high) / 2, high - low, max(int(1 / (_OVERSAMPLING * (high - low))), 1))

    @property
    def reach(self) -> int:
        """The samples that `select` uses up at each end."""
        return 0 if self.width >= 1 else _FILTER_REACH * self.decimation

    def select(self, scenes: NDArray, starts: NDArray) -> NDArray:
        """Filter and decimate scenes that start at these indices, with one phase for them all."""
        if not self.reach:
            return scenes
        from scipy.signal import upfirdn

        turns = -2j * np.pi * (self.centre * starts % 1)
        within = np.exp(-2j * np.pi * self.centre * np.arange(scenes.shape[2])).astype(scenes.dtype)
        taps = _low_pass(self.reach, self.width).astype(scenes.real.dtype)
        filtered = upfirdn(taps, scenes * within, down=self.decimation)
        length = -((2 * self.reach - scenes.shape[2]) // self.decimation)
        return filtered[..., 2 * _FILTER_REACH :][..., :length] * np.exp(turns)[:, None, None]


@lru_cache(maxsize=16)
def _low_pass(reach: int, width: float) -> NDArray:
    from scipy.signal import firwin

    # Half gain lies a tenth beyond the band's edge, so that the band itself is nearly flat.
    return firwin(2 * reach + 1, min(1.1 * width, 0.999), window=("kaiser", 7.0))
