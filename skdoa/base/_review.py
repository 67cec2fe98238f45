"""The flags that an estimator raises on its own answer."""

from __future__ import annotations

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._parallel import fill_rows
from .._validation import (
    count_angles,
)
from ..arrays import ULA
from ..diagnostics import Detections
from ..diagnostics._allowances import geometry_of
from ..diagnostics._moments import Moments
from ..diagnostics._residual import Verdict, classify, flag_residual
from ..directions import DirectionSpace, Elevation
from ..directions._ambiguity import find_aliases, find_reversals
from ..directions._elevated import find_elevated
from ._working_channels import WorkingChannels


class Reviewed(WorkingChannels):
    """An estimator that checks its answers against the scenes and the array."""

    grid: ArrayLike | None
    max_sources: int
    elevation: Elevation = None

    def _space_for(self, n_sensors: int) -> DirectionSpace:
        raise NotImplementedError

    @property
    def _fixed_count(self) -> int | None:
        """The parameter ``n_sources``, where the estimator has it and it is a number."""
        count = getattr(self, "n_sources", None)
        return int(count) if isinstance(count, Integral) else None

    def _review(self, scenes: NDArray, found: Detections) -> None:
        """Flag the scenes whose directions the array or the search leaves open to doubt."""
        space, angles = self._space_for(scenes.shape[1]), found.angles
        findings = {"ambiguous": self._aliases(angles)}
        # A ULA has no elevation to find.
        if not isinstance(self.array_._drawn, ULA):
            findings["ambiguous"] |= find_reversals(space, angles)
            findings["elevation"] = find_elevated(space, scenes, angles, self._takes_covariances)
        for word, clauses in findings.items():
            for row, clause in clauses.items():
                found.flag(word, row, clause)
        for row in findings.get("elevation", ()):
            # That is the cause of what the residual test saw.
            found.flags[row] -= {"mismatch", "missed"}
        if not space.array.is_ideal:
            present = ~np.isnan((vectors := space.to_vectors(angles))[..., 0])
            found.flag("uncovered", np.nonzero(present)[0][~space.array.covers(vectors[present])])

    def _test_residual(self, scenes: NDArray, found: Detections, counts: NDArray | None) -> None:
        """Flag the scenes in which the sources leave a plane wave, or fit a wavefront badly."""
        if scenes.dtype.kind != "c":
            return
        space, n_found = self._space_for(scenes.shape[1]), count_angles(found.angles)
        vectors = space.to_vectors(found.angles[:, : max(1, n_found.max())])
        n_snapshots = self._takes_covariances and (getattr(self, "n_snapshots", None) or 100)

        def run(rows: slice) -> NDArray:
            moments = Moments.of(scenes[rows], n_snapshots)
            residual = classify(geometry_of(space), moments, vectors[rows])
            return np.column_stack([residual.verdict, residual.suspect])

        size = scenes.shape[1] * max(scenes.shape[1], min(scenes.shape[2], 4096) // 8)
        results = fill_rows(np.empty((len(scenes), 4)), run, size, getattr(self, "n_jobs", None))
        # What the user's own count leaves out is not missed.
        told = counts is not None or self._fixed_count is not None
        limited = (told | (n_found >= self.max_sources)) & (results[:, 0] == Verdict.MISSED)
        flag_residual(found, space, results[:, 0] * ~limited, results[:, 1:])

    def _aliases(self, angles: NDArray) -> dict[int, str]:
        return find_aliases(self.array_, angles) if self.grid is None and not self.elevation else {}
