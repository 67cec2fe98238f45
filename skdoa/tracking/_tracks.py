"""What a tracker returns."""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._validation import azimuth_order, take_sources
from ..diagnostics import Detections


class _Columns(NamedTuple):
    angles: NDArray
    ids: NDArray
    margin: NDArray
    rate: NDArray


class Tracks(_Columns):
    """The active tracks of each scene, oldest first, and padded with NaN.

    It unpacks as ``(angles, ids, margin, rate)``.

    Attributes
    ----------
    angles : ndarray of shape (n_scenes, width) or (n_scenes, width, 2)
        Degrees, in the form of the detections.
    ids : int ndarray of shape (n_scenes, width)
        Identities, counted from 0 and never given twice. Padded with -1.
    margin : ndarray of shape (n_scenes, width)
        Degrees within which the source lies nine times in ten.
    rate : ndarray shaped as ``angles``
        Degrees a second.
    confidence : ndarray of shape (n_scenes, width)
        The probability that the source is on.
    power_db : ndarray of shape (n_scenes, width)
        That of its latest detection.
    band : ndarray of shape (n_scenes, width, 2)
        The mean edges of its detections' bands, in hertz; NaN if they state none.
    time : ndarray of shape (n_scenes,)
        Seconds.
    """

    confidence: NDArray
    power_db: NDArray
    band: NDArray
    time: NDArray

    def __new__(
        cls, angles: NDArray, ids: NDArray, margin: NDArray, rate: NDArray, **others: NDArray
    ) -> Self:
        self = super().__new__(cls, angles, ids, margin, rate)
        vars(self).update(others)
        return self

    def _replace(self, **changes: Any) -> Self:  # type: ignore[misc]
        return type(self)(**self._asdict() | vars(self) | changes)

    def follow(self, identity: int) -> NDArray:
        """Return one track's angles in each scene, NaN where it is not active."""
        rows, columns = np.nonzero((self.ids == identity) & (self.ids >= 0))
        path = np.full((len(self.ids), *self.angles.shape[2:]), np.nan)
        path[rows] = self.angles[rows, columns]
        return path

    def to_detections(self, found: Detections) -> Detections:
        """Return the tracked scenes ``found`` with the tracks, by azimuth, for their sources.

        Each scene keeps its flags, time and channels. Its band becomes its oldest track's, which
        holds steady. Tracks beyond the width of ``found`` are left out, the least confident first.
        """
        surest = np.argsort(-self.confidence, axis=1)[:, : found.angles.shape[1]]
        order = take_sources(surest, azimuth_order(take_sources(self.angles, surest)))
        names = "angles", "ids", "margin", "confidence", "power_db"
        columns = {name: take_sources(getattr(self, name), order) for name in names}
        if found.band is not None:
            known = np.isfinite(self.band[:, 0])
            columns["band"] = np.where(known, self.band[:, 0], found.band)
        return found._replace(**columns)
