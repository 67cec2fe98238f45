"""The quadratic form ``a^H M a`` over directions, of which every spectrum and search is made.

For Hermitian ``M`` it is a sum over pairs of sensors, and so one real matrix product. On an ideal
array, pairs with the same baseline share a term: a line of n sensors has n terms.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._algebra import adjoint, quadratic_form
from .._validation import chunks
from ..arrays import is_plain_ula
from ._space import DirectionSpace

# A larger table is made block by block at each use, so that memory stays flat.
_LARGEST_TABLE, _BLOCK = 2**22, 2**20
# Below this, adding up the pairs of each baseline costs more than the shorter table saves.
_SMALL_TABLE = 2**16


class _Pairs:
    """The pairs of sensors, each in one of its two senses, grouped by their term of the form."""

    def __init__(self, xyz: NDArray, merges: bool) -> None:
        first, second = np.triu_indices(len(xyz))
        opens = np.ones(len(first), bool)
        if merges:
            steps = np.rint((xyz[second] - xyz[first]) * 1e9).astype(np.int64)
            backward = np.sign(steps) @ [4, 2, 1] < 0
            steps[backward] *= -1
            order = np.lexsort(steps.T)
            opens[1:] = np.diff(steps[order], axis=0).any(axis=1)
            first, second = np.where(backward, [second, first], [first, second])[:, order]
        self.first, self.second, self.term = first, second, opens.cumsum() - 1
        self.starts, self.places = np.flatnonzero(opens), first * len(xyz) + second
        self.weights = (2 - (first == second)).astype(np.complex64)

    def sums(self, matrices: NDArray) -> NDArray:
        """Return each term's coefficient. On a line, ``a^H M a = Re(sums @ a)``."""
        entries = matrices.reshape(len(matrices), -1).take(self.places, axis=1) * self.weights
        merged = len(self.starts) < len(self.places)
        return np.add.reduceat(entries, self.starts, axis=1) if merged else entries


class Scanner:
    """Scans Hermitian matrices (n_scenes, n_sensors, n_sensors) over fixed points of a space.

    Parameters
    ----------
    space : DirectionSpace
        The array.
    points : ndarray of shape (n_points, 3)
        Unit vectors.
    """

    _precision: type = np.complex128

    def __init__(self, space: DirectionSpace, points: NDArray) -> None:
        self.space, self.points = space, points

    def __getstate__(self) -> dict[str, Any]:
        return {"space": self.space, "points": self.points}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles also hold tables, in other layouts.
        self.__dict__.update({name: state.get(name) for name in ("space", "points")})

    def steering(self, vectors: NDArray) -> NDArray:
        """Return the steering that is scanned."""
        return self.space.steering(vectors)

    @cached_property
    def _is_line(self) -> bool:
        return is_plain_ula(self.space.array)

    @cached_property
    def _pairs(self) -> _Pairs | None:
        array = self.space.array
        large = array.n_sensors**2 * len(self.points) > 2 * _SMALL_TABLE
        pairs = _Pairs(array.xyz, self._is_line or (array.is_ideal and large))
        # A lattice has few terms. Other arrays gain only while their table can be kept.
        few = len(pairs.starts) <= max(4 * array.n_sensors, _LARGEST_TABLE // len(self.points))
        return pairs if few else None

    @property
    def scene_size(self) -> int:
        """About how many values the scan of one scene takes up."""
        return len(self.points) * (1 if self._pairs else self.space.array.n_sensors)

    def _tabulate(self, vectors: NDArray) -> NDArray:
        assert self._pairs
        steering, starts = self.steering(vectors).T, self._pairs.starts
        terms = (
            steering[:, self._pairs.first[starts]] * steering[:, self._pairs.second[starts]].conj()
        )
        return np.ascontiguousarray(terms, self._precision).view(np.finfo(self._precision).dtype).T

    @cached_property
    def _kept(self) -> dict[bool, list[tuple[slice, NDArray]]]:
        return {}

    def blocks(self, of_pairs: bool = False) -> Iterator[tuple[slice, NDArray]]:
        """Yield runs of points with their steering, or with what each term of the form adds."""
        if of_pairs in self._kept:
            return iter(self._kept[of_pairs])
        pairs = self._pairs if of_pairs else None
        make = self._tabulate if pairs else self.steering
        n_rows = len(pairs.starts) if pairs else self.space.array.n_sensors
        parts = chunks(len(self.points), n_rows, _BLOCK)
        blocks = ((part, np.ascontiguousarray(make(self.points[part]))) for part in parts)
        if n_rows * len(self.points) > _LARGEST_TABLE:
            return blocks
        return iter(self._kept.setdefault(of_pairs, list(blocks)))

    def beams(self, covariance: NDArray) -> NDArray:
        """Return ``a^H M a`` at the points, of shape (n_scenes, n_points)."""
        return self.on_points(self.prepare(covariance))

    def prepare(self, matrices: NDArray) -> NDArray:
        """Return the form in which `on_points` and `at` take the matrices."""
        return self._pairs.sums(matrices) if self._is_line and self._pairs else matrices

    def on_points(self, prepared: NDArray) -> NDArray:
        """Return `beams` of prepared matrices."""
        if not (pairs := self._pairs):
            spans = list(chunks(len(prepared), self.scene_size))
            parts = [
                np.vstack([quadratic_form(prepared[rows], block) for rows in spans])
                for _, block in self.blocks()
            ]
            return np.hstack(parts)
        sums: NDArray = prepared.astype(self._precision, copy=False)
        sums = sums if self._is_line else pairs.sums(sums)
        parts = [sums.view(table.dtype) @ table for _, table in self.blocks(of_pairs=True)]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def at(self, prepared: NDArray, vectors: NDArray) -> NDArray:
        """Return the form at each scene's own vectors (n_scenes, n, 3), which hold no NaN."""
        if self._is_line:
            return (prepared[:, None] @ self.space._responder.response(vectors))[:, 0].real
        return quadratic_form(prepared, self.steering(vectors))

    def synthesize(self, powers: NDArray) -> NDArray:
        """Return the covariance of uncorrelated sources with these powers at the points."""
        if not (pairs := self._pairs):
            return np.asarray(sum((a * powers[:, None, p]) @ adjoint(a) for p, a in self.blocks()))
        by_term = sum(powers[:, part] @ table.T for part, table in self.blocks(of_pairs=True))
        entries = np.asarray(by_term).view(complex)[:, pairs.term]
        matrices = np.empty((len(powers), *[self.space.array.n_sensors] * 2), complex)
        matrices[:, pairs.first, pairs.second] = entries
        matrices[:, pairs.second, pairs.first] = entries.conj()
        return matrices
