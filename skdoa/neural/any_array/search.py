"""One call's work: leave out faulty channels, judge the scenes in chunks, and pick the sources."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..._parallel import fill_rows
from ..._validation import chunks, take_sources
from ...arrays import SensorArray, drop_sensors
from ...base import keep_strongest
from ...directions import DirectionSpace
from ...likelihood import Manifold
from ...preprocessing import check_channels, describe_faults, usable_channels
from .._network import Forward
from .decoding import Verdicts, decode, nearness
from .features import N_CANDIDATES, Candidates, describe
from .review import CROWDED, DISTORTED, NO_DOUBT, OVERLOOKED, find_doubts, sharpen

SENSOR_RANGE = range(3, 65)

_DOUBTS = {
    OVERLOOKED: "holds a directional signal that the network did not take for a source. If it is "
    "one, give n_sources, or use BartlettEstimator",
    DISTORTED: "holds a strong signal that fits no direction found, so its result cannot be "
    "trusted. Calibrate the array, and check the channels' order, the positions and the elevation",
    CROWDED: f"may hold more than the {N_CANDIDATES - 1} sources that the network can find. "
    "MLEstimator and MUSICEstimator find more",
}


@dataclass(frozen=True)
class _Group:
    """Scenes that have the same sound channels, and the directions that those channels search."""

    rows: NDArray
    channels: NDArray
    space: DirectionSpace
    manifold: Manifold

    def take(self, scenes: NDArray, part: slice) -> NDArray:
        rows = self.rows[part]
        # A long record must not be copied where a view will do.
        taken = scenes[rows[0] : rows[-1] + 1] if np.ptp(rows) < len(rows) else scenes[rows]
        return taken if len(self.channels) == scenes.shape[1] else taken[:, self.channels]


@dataclass(frozen=True, kw_only=True)
class Search:
    """Sources are sought wherever the array hears, and reported inside ``space``."""

    forward: Forward
    feature_version: int
    space: DirectionSpace
    manifold: Manifold
    space_of: Callable[[SensorArray], DirectionSpace]
    threshold: float
    max_sources: int
    n_jobs: int | None
    checked: bool
    _warned: set[str] = field(default_factory=set)

    def detect(self, scenes: NDArray, counts: NDArray | None) -> tuple[NDArray, NDArray]:
        """Return angles and confidences, the surest first."""

        def pick(
            group: _Group, rows: NDArray, candidates: Candidates, verdicts: Verdicts
        ) -> NDArray:
            sure = (verdicts.confidence >= self.threshold).sum(axis=1)
            wanted = sure if counts is None else counts[rows]
            wanted = np.minimum(wanted, min(len(group.channels), N_CANDIDATES) - 1)
            width = max(1, wanted.max())
            vectors = keep_strongest(verdicts.directions, wanted, width)
            vectors = sharpen(group.manifold, candidates, vectors, verdicts.error[:, :width])
            if self.checked:
                # A source that the user's own count or threshold leaves out is not overlooked.
                likely = np.maximum(wanted, (verdicts.confidence >= 0.5).sum(axis=1))
                known = keep_strongest(verdicts.directions, likely, max(1, likely.max()))
                doubts[rows] = find_doubts(group.manifold, candidates, known)
                doubts[rows[(sure >= N_CANDIDATES - 1) & (counts is None)]] = CROWDED
            sources = np.dstack([group.space.confine(vectors), verdicts.confidence[:, :width]])
            inside = ~np.isnan(sources[..., 0])
            sources = take_sources(sources, np.argsort(~inside, axis=1, kind="stable"))
            return keep_strongest(sources, inside.sum(axis=1), self.max_sources)

        doubts = np.full(len(scenes), NO_DOUBT)
        sources = self._fill(np.full((len(scenes), self.max_sources, 4), np.nan), scenes, pick)
        for kind, message in _DOUBTS.items():
            for index in np.flatnonzero(doubts == kind)[:1]:
                self._warn(message, f"Scene {index} {message}")
        return self.space.to_angles(sources[..., :3]), sources[..., 3]

    def spectrum(self, scenes: NDArray, points: NDArray) -> NDArray:
        """Return the probability of a source near each of these unit vectors."""

        def draw(
            group: _Group, rows: NDArray, candidates: Candidates, verdicts: Verdicts
        ) -> NDArray:
            metric, heights = group.manifold.metric, np.zeros((len(rows), len(points)))
            confined = group.space.confine(verdicts.directions)
            centres = np.where(np.isnan(confined), verdicts.directions, confined) @ metric
            widths = np.clip(verdicts.error, nearness(group.manifold) / 2, 0.5)
            places = points @ metric
            for index in range(N_CANDIDATES):
                squared = ((places - centres[:, index, None]) ** 2).sum(axis=2)
                peak = np.exp(-squared / (2 * widths[:, index, None] ** 2))
                np.maximum(heights, verdicts.confidence[:, index, None] * peak, out=heights)
            return heights

        return self._fill(np.zeros((len(scenes), len(points))), scenes, draw)

    def _fill(self, out: NDArray, scenes: NDArray, finish: Callable[..., NDArray]) -> NDArray:
        """Set all but silent scenes' rows to ``finish(group, rows, candidates, verdicts)``."""
        _, n_sensors, n_snapshots = scenes.shape
        for group in self._groups(scenes):

            def judge(part: slice, group: _Group = group) -> NDArray:
                candidates = describe(group.manifold, group.take(scenes, part), self.feature_version)
                verdicts = decode(group.manifold, candidates, self.forward(candidates.inputs))
                return finish(group, group.rows[part], candidates, verdicts)

            # A long record is condensed a block at a time, so its length adds little memory.
            columns = max(n_sensors, min(n_snapshots, 256), n_snapshots // 32)
            size = max(n_sensors * columns, 600, len(group.manifold.points) // 4, out[0].size // 4)
            judged = np.empty((len(group.rows), *out.shape[1:]))
            out[group.rows] = fill_rows(judged, judge, size, self.n_jobs)
        return out

    def _groups(self, scenes: NDArray) -> Iterator[_Group]:
        array, everything = self.space.array, np.arange(scenes.shape[1])
        for span in chunks(len(scenes), scenes[0].size, 2**24):
            heard = scenes[span].any(axis=2)
            usable = np.ones_like(heard)
            if self.checked:
                faults = check_channels(scenes[span], array)
                # Clipping leaves the phases about right.
                faults[faults == "clipped"] = ""
                usable = usable_channels(faults)
            live = np.flatnonzero((heard & usable).any(axis=1))
            patterns, which = np.unique(usable[live], axis=0, return_inverse=True)
            for index, pattern in enumerate(patterns):
                rows = live[which == index]
                space = self.space if pattern.all() else self._without(array, ~pattern)
                channels = everything if space is self.space else everything[pattern]
                if self.checked:
                    self._warn_of_faults(faults[rows], span.start + rows, space is not self.space)
                manifold = self.manifold if space is self.space else Manifold(space.whole)
                yield _Group(span.start + rows, channels, space, manifold)

    def _without(self, array: SensorArray, faulty: NDArray) -> DirectionSpace:
        """Return the space of the other sensors, or the whole array's if they see less."""
        rest = drop_sensors(array, np.flatnonzero(faulty))
        extents = np.linalg.matrix_rank([np.cov(a.xyz.T) for a in (rest, array)], 1e-9)
        return self.space_of(rest) if extents[0] == extents[1] else self.space

    def _warn_of_faults(self, faults: NDArray, rows: NDArray, left_out: bool) -> None:
        for index in np.flatnonzero((faults != "").any(axis=1))[:1]:
            found = f"In scene {rows[index]}, {describe_faults(faults[index])}"
            if left_out:
                self._warn("left out", f"{found}. The result comes from sound channels alone")
            else:
                self._warn(
                    "kept",
                    f"{found}. Too few sound channels are left, so counts and angles may be "
                    "wrong. Check the receiver",
                )

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(f"{message}.", stacklevel=7)
