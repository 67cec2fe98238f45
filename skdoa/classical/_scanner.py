"""The quadratic form ``a^H M a`` over directions, which every classical spectrum is made of."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .._validation import chunks
from ..arrays import is_plain_ula, lag_sums
from ..directions import DirectionSpace

# Complex values. A larger table is made block by block at each use, so that memory stays flat.
_LARGEST_TABLE, _BLOCK = 2**22, 2**20


def level_steering(space: DirectionSpace, vectors: NDArray) -> NDArray:
    """Return steering of squared length ``n_sensors``, so that no pattern tilts a spectrum."""
    steering = space.steering(vectors)
    if space.array.is_ideal:
        return steering
    # Where the array is deaf, one sensor alone stands in, which no source resembles.
    steering[..., 0, :] += ~steering.any(axis=-2) & ~np.isnan(vectors[..., 0])
    gain = np.sqrt(np.mean(np.abs(steering) ** 2, axis=-2, keepdims=True))
    return steering / np.where(gain > 0, gain, 1)


def quadratic_form(matrices: NDArray, steering: NDArray) -> NDArray:
    """Return the real part of ``a^H M a`` for each column of ``steering``."""
    return (steering.conj() * (matrices @ steering)).real.sum(axis=-2)


class Scanner:
    """Scans Hermitian matrices (n_scenes, n_sensors, n_sensors) over fixed points of a space."""

    def __init__(self, space: DirectionSpace, points: NDArray) -> None:
        self.space, self.points = space, points
        self.scene_size = self._values_per_point() * len(points)
        n_rows = len(self._tabulate(points[:1]))
        self._parts = list(chunks(len(points), n_rows, _BLOCK))
        small = n_rows * len(points) <= _LARGEST_TABLE
        self._kept = [self._tabulate(points[part]) for part in self._parts] if small else None

    def _values_per_point(self) -> int:
        return self.space.array.n_sensors

    def _tabulate(self, points: NDArray) -> NDArray:
        return level_steering(self.space, points)

    def _tables(self) -> Iterator[tuple[slice, NDArray]]:
        for index, part in enumerate(self._parts):
            yield part, self._kept[index] if self._kept else self._tabulate(self.points[part])

    def steering_blocks(self) -> Iterator[NDArray]:
        """Yield the points' steering, a block of columns at a time."""
        return (table for _, table in self._tables())

    def prepare(self, matrices: NDArray) -> NDArray:
        """Return the form in which `on_points` and `at` take the matrices."""
        return matrices

    def on_points(self, prepared: NDArray) -> NDArray:
        """Return values of shape (n_scenes, n_points)."""
        return np.hstack([quadratic_form(prepared, table) for _, table in self._tables()])

    def at(self, prepared: NDArray, vectors: NDArray) -> NDArray:
        """Return values at each scene's own vectors, of shape (n_scenes, n)."""
        return quadratic_form(prepared, level_steering(self.space, vectors))

    def synthesize(self, powers: NDArray) -> NDArray:
        """Return the covariance of uncorrelated sources with these powers at the points."""
        terms = ((a * powers[:, None, part]) @ a.conj().T for part, a in self._tables())
        return np.asarray(sum(terms))


class _LagScanner(Scanner):
    """For ideal sensors the form is a sum over their distinct separations: one real product."""

    def __init__(self, space: DirectionSpace, points: NDArray, lags: _Lags) -> None:
        self._lags = lags
        super().__init__(space, points)

    def _values_per_point(self) -> int:
        return 1

    def _tabulate(self, points: NDArray) -> NDArray:
        phase = 2 * np.pi * self._lags.separations @ points.T
        return np.stack([np.cos(phase), -np.sin(phase)], axis=1).reshape(-1, len(points))

    def steering_blocks(self) -> Iterator[NDArray]:
        parts = chunks(len(self.points), self.space.array.n_sensors, _BLOCK)
        return (self.space.steering(self.points[part]) for part in parts)

    def _sums(self, prepared: NDArray) -> NDArray:
        return self._lags.sums(prepared)

    def on_points(self, prepared: NDArray) -> NDArray:
        sums = self._sums(prepared).view(float)
        blocks = [sums @ table for _, table in self._tables()]
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    def synthesize(self, powers: NDArray) -> NDArray:
        by_lag = sum(powers[:, part] @ table.T for part, table in self._tables())
        return self._lags.matrices(np.asarray(by_lag).view(complex))


class _ULAScanner(_LagScanner):
    """For a ULA the form is a polynomial in one phase, with ``n_sensors`` coefficients."""

    def prepare(self, matrices: NDArray) -> NDArray:
        return lag_sums(matrices)

    def _sums(self, prepared: NDArray) -> NDArray:
        return prepared

    def at(self, prepared: NDArray, vectors: NDArray) -> NDArray:
        powers = np.empty((*vectors.shape[:2], prepared.shape[1]), complex)
        powers[...] = np.exp(2j * np.pi * self._lags.separations[1, 1] * vectors[..., 1:2])
        powers[..., 0] = 1
        return (np.multiply.accumulate(powers, axis=2) @ prepared[..., None]).real[..., 0]


class _Lags:
    """The distinct separations of pairs of sensors, each in one of its two senses."""

    def __init__(self, xyz: NDArray) -> None:
        self._size = len(xyz)
        first, second = np.triu_indices(self._size)
        gaps = xyz[second] - xyz[first]
        steps = np.rint(gaps * 1e9).astype(np.int64)
        backward = np.sign(steps) @ [4, 2, 1] < 0
        steps[backward], gaps[backward] = -steps[backward], -gaps[backward]
        order = np.lexsort(steps.T)
        opens = np.concatenate([[True], np.diff(steps[order], axis=0).any(axis=1)])
        self._starts, self._lag = np.flatnonzero(opens), opens.cumsum() - 1
        self._rows = np.where(backward, second, first)[order]
        self._columns = np.where(backward, first, second)[order]
        self.separations = gaps[order[opens]]

    def sums(self, matrices: NDArray) -> NDArray:
        """Return ``c`` such that ``a^H M a = Re(c @ exp(2j * pi * separations @ u))``."""
        terms = matrices[:, self._rows, self._columns] * (2 - (self._rows == self._columns))
        return np.ascontiguousarray(np.add.reduceat(terms, self._starts, axis=1), complex)

    def matrices(self, by_lag: NDArray) -> NDArray:
        """Return the Hermitian matrices that hold one value at each separation."""
        matrices = np.empty((len(by_lag), self._size, self._size), complex)
        matrices[:, self._rows, self._columns] = entries = by_lag[:, self._lag]
        matrices[:, self._columns, self._rows] = entries.conj()
        return matrices


def make_scanner(space: DirectionSpace, points: NDArray) -> Scanner:
    """Return the fastest scanner for this geometry."""
    array = space.array
    if not array.is_ideal:
        return Scanner(space, points)
    lags = _Lags(array.xyz)
    if is_plain_ula(array):
        return _ULAScanner(space, points, lags)
    n_lags = len(lags.separations)
    # A lattice has few separations. Other arrays gain only while their table can be kept.
    if n_lags <= 4 * array.n_sensors or 2 * n_lags * len(points) <= _LARGEST_TABLE:
        return _LagScanner(space, points, lags)
    return Scanner(space, points)
