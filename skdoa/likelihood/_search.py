"""A search for the highest maximum of a likelihood, among its many local ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._validation import chunks
from ._descent import Criterion, Point, descend
from ._projection import Projection
from ._scan import Scan
from ._stochastic import uncorrelated

# Rivals are only taken far enough to rank them. Tolerances are of a whole scene's log-likelihood.
_TRIAL_STEPS, _TRIAL_TOLERANCE = 8, 0.1
_FINAL_STEPS, _FINAL_TOLERANCE = 40, 1e-4
_MAX_EXCHANGES, _MOST_REMOVALS = 6, 8


class Fits(NamedTuple):
    """Rival fits with one number of sources. ``scene`` says whose each is."""

    scene: NDArray
    directions: NDArray
    levels: NDArray
    cost: NDArray

    @classmethod
    def at(cls, scene: NDArray, directions: NDArray) -> Fits:
        """Return starts without levels."""
        return cls(scene, directions, np.empty((len(scene), 0)), np.full(len(scene), np.inf))

    def take(self, rows: NDArray | slice) -> Fits:
        """Return some of the fits."""
        return Fits(*(part[rows] for part in self))

    def best(self, n_kept: int = 1) -> Fits:
        """Return each scene's best distinct fits, in the order of the scenes."""
        ranked = self.take(np.lexsort((self.cost, self.scene)))
        repeated = np.zeros(len(ranked.scene), bool)
        repeated[1:] = np.linalg.norm(np.diff(ranked.directions.sum(axis=1), axis=0), axis=1) < 0.01
        repeated[1:] &= np.diff(ranked.scene) == 0
        ranked = ranked.take(~repeated)
        place = np.arange(len(ranked.scene)) - np.searchsorted(ranked.scene, ranked.scene)
        return ranked.take(place < n_kept)


def join(*fits: Fits) -> Fits:
    """Return the fits in one list."""
    return Fits(*map(np.concatenate, zip(*fits, strict=True)))


class Search(NamedTuple):
    """Fits of one criterion to covariances of unit trace, whose `Scan.beams` are given."""

    scan: Scan
    criterion: Criterion
    covariance: NDArray
    beams: NDArray
    n_snapshots: NDArray

    @property
    def has_levels(self) -> bool:
        """Whether the sources' powers are parameters, beside their directions."""
        return self.criterion is uncorrelated

    def build(self, scenes: NDArray, n_sources: int, n_rivals: int, n_peaks: int) -> Fits:
        """Add sources one by one, trying ``n_peaks`` places for each in each of the rival fits."""
        fits = Fits.at(scenes, np.empty((len(scenes), 0, 3)))
        for _ in range(n_sources):
            fits = self._add(fits, n_peaks).best(n_rivals)
        return self.converge(self._exchange(fits.best(), min(n_peaks, 4)))

    def scatter(self, scenes: NDArray, n_sources: int, n_starts: int) -> Fits:
        """Start from many arbitrary directions, the same for every scene.

        Coherent sources can cancel in a beam, and then no scan leads to them.
        """
        drawn = np.random.default_rng(n_starts).choice(self.scan.points, (n_starts, n_sources))
        fits = Fits.at(scenes.repeat(n_starts), np.tile(drawn, (len(scenes), 1, 1)))
        fits = self._polish(fits, _TRIAL_STEPS, 5 * _TRIAL_TOLERANCE).best(n_starts // 4)
        return self.converge(self._exchange(self._polish(fits).best(), 2))

    def converge(self, fits: Fits) -> Fits:
        """Take each fit to its nearest maximum."""
        return self._polish(fits, _FINAL_STEPS, _FINAL_TOLERANCE)

    def split(self, fits: Fits) -> tuple[NDArray, Projection]:
        """Return the fits' steering, and how it splits their covariances."""
        n_fits, n_sources = fits.directions.shape[:2]
        steering = np.empty((n_fits, self.covariance.shape[1], n_sources), complex)
        if fits.directions.size:  # An array's own steering need not take an empty list.
            steering = self.scan.space.steering(fits.directions)
        loading = np.exp(-fits.levels) if self.has_levels else 0.0
        return steering, Projection.of(steering, self.covariance[fits.scene], loading)

    def _polish(
        self, fits: Fits, max_steps: int = _TRIAL_STEPS, tolerance: float = _TRIAL_TOLERANCE
    ) -> Fits:
        def descended(part: Fits) -> Fits:
            start, covariance = Point(part.directions, part.levels), self.covariance[part.scene]
            least = tolerance / self.n_snapshots[part.scene]
            end, cost = descend(
                self.scan.space, self.criterion, covariance, start, max_steps, least
            )
            return Fits(part.scene, *end, cost)

        size = (self.covariance.shape[1] + 3 * fits.directions.shape[1]) ** 2
        return join(*(descended(fits.take(rows)) for rows in chunks(len(fits.scene), size)))

    def _exchange(self, fits: Fits, n_peaks: int) -> Fits:
        """Try a source fewer and then one more, and the reverse, until neither helps."""
        n_sources, settled = fits.directions.shape[1], []
        if n_sources == 1:
            return fits
        for _ in range(_MAX_EXCHANGES):
            rivals = [fits, self._add(self._remove(fits, _MOST_REMOVALS), n_peaks)]
            if self.has_levels or n_sources + 1 < self.covariance.shape[1]:
                rivals.append(self._remove(self._add(fits, n_peaks).best(), 2))
            winners = join(*rivals).best()
            improved = (fits.cost - winners.cost) * self.n_snapshots[
                fits.scene
            ] > 5 * _TRIAL_TOLERANCE
            settled.append(winners.take(~improved))
            fits = winners.take(improved)
            if not improved.any():
                break
        return join(fits, *settled).best()

    def _add(self, fits: Fits, n_peaks: int) -> Fits:
        """Return each fit with one more source, from each of the best places for it."""
        size = len(self.scan.points) * (fits.directions.shape[1] + 1) + self.covariance[0].size
        parts = (self._seeded(fits.take(rows), n_peaks) for rows in chunks(len(fits.scene), size))
        return self._polish(join(*parts))

    def _seeded(self, fits: Fits, n_peaks: int) -> Fits:
        steering, split = self.split(fits)
        left, gain = self.scan.leftovers(self.beams[fits.scene], steering, split)
        rows, peaks = np.arange(len(left)).repeat(n_peaks), self.scan.peaks(left, n_peaks).ravel()
        scene, directions, levels, cost = fits.take(rows)
        if self.has_levels:
            excess = left[rows, peaks] * steering.shape[1] / split.residual[rows] - 1
            levels = np.column_stack([levels, np.log(np.maximum(excess, 0.05) / gain[rows, peaks])])
        return Fits(scene, np.hstack([directions, self.scan.points[peaks, None]]), levels, cost)

    def _remove(self, fits: Fits, n_choices: int) -> Fits:
        """Return each fit without each of the sources that it would miss least."""
        n_fits, n_sources = fits.directions.shape[:2]
        others = np.nonzero(~np.eye(n_sources, dtype=bool))[1].reshape(n_sources, -1)
        fewer = Fits.at(fits.scene.repeat(n_sources), np.concatenate(fits.directions[:, others]))
        if self.has_levels:
            fewer = fewer._replace(levels=np.concatenate(fits.levels[:, others]))
        if n_choices < n_sources:
            cost = self._polish(fewer, max_steps=0).cost.reshape(n_fits, n_sources)
            kept = cost.argsort(axis=1)[:, :n_choices] + n_sources * np.arange(n_fits)[:, None]
            fewer = fewer.take(kept.ravel())
        return self._polish(fewer, _TRIAL_STEPS // 2)
