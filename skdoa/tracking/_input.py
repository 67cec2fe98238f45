"""Any estimator's detections, checked and turned into measurements."""

from __future__ import annotations

from math import cos, radians, sin
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._sphere import unit_vectors
from .._validation import check_angles
from ._filter import RADIUS
from ._track import Band, Measurement

MARGIN_SIGMAS = {1: 1.645, 2: 2.146}
"""The Gaussian standard deviations, along each axis, in a 90% margin of one angle and of two."""

# Degrees, for a detection that states no margin. Each track then learns its own.
_USUAL_DEVIATION = 2.5
_MOST_DETECTIONS = 256


class Scenes(NamedTuple):
    """Detections as plain Python values, with a row for each scene."""

    n_angles: int
    width: int
    have_margins: bool
    times: NDArray | None
    numbers: NDArray
    bands: list[Band | None]
    headings: list[float | None]
    past_180: list[bool]
    values: NDArray
    ends: list[int]

    def measurements(self, index: int, heading: float) -> list[Measurement]:
        """Return a scene's detections, in a frame that does not turn with the array."""
        c, s = cos(radians(heading)), sin(radians(heading))
        rows = self.values[self.ends[index] : self.ends[index + 1]].tolist()
        return [
            Measurement((c * x + s * y, c * y - s * x, z), variance, odds or None, power_db)
            for x, y, z, variance, odds, power_db in rows
        ]


def read_scenes(detections: Any, times: ArrayLike | None) -> Scenes:
    """Check detections and their times, before any of them changes a tracker."""
    is_triple = isinstance(detections, tuple) and len(detections) == 3
    if hasattr(detections, "angles"):
        given = [getattr(detections, name, None) for name in ("angles", "confidence", "power_db")]
    else:
        given = list(detections) if is_triple else [check_angles(detections, name="detections")]
    angles = np.asarray(given[0], dtype=float)
    if angles.ndim != 2 and angles.shape[2:] != (2,):
        raise ValueError(
            "The detections' angles must be (n_scenes, width), or (n_scenes, width, 2) with "
            f"elevations, but have shape {angles.shape}."
        )
    if angles.size:
        check_angles(angles, name="detections")
    azimuths = angles if angles.ndim == 2 else angles[..., 0]
    present, n_scenes = ~np.isnan(azimuths), len(angles)
    if (counts := present.sum(axis=1)).max(initial=0) > _MOST_DETECTIONS:
        raise ValueError(
            f"A scene has {counts.max()} detections, and the limit is {_MOST_DETECTIONS}. Check "
            "that the angles have a row for each scene."
        )
    stated = getattr(detections, "margin", None)
    confidence, power_db = (*given[1:], None, None)[:2]
    confidence = _column(confidence, "confidence", present.shape, 0, 1 + 1e-6)[present]
    margin = _column(stated, "margin", present.shape, 0)[present]
    deviation = np.clip(margin, 1e-3, 180) / MARGIN_SIGMAS[angles.ndim - 1]
    # No detection is certain. Odds of 0 stand for no confidence.
    confidence = np.nan_to_num(np.clip(confidence, 0.01, 0.995))
    vectors = unit_vectors(*np.atleast_2d(angles[present].T))
    values = [
        RADIUS * vectors,
        np.nan_to_num(deviation, nan=_USUAL_DEVIATION) ** 2,
        confidence / (1 - confidence),
        _column(power_db, "power_db", present.shape)[present],
    ]
    bands = _column(getattr(detections, "band", None), "band", (n_scenes, 2)).tolist()
    headings = _column(getattr(detections, "heading", None), "heading", (n_scenes,), -1e9, 1e9)
    # A scan repeats a scene's number for each band.
    steps = np.diff(getattr(detections, "scene", np.arange(n_scenes)), prepend=0) != 0
    return Scenes(
        n_angles=angles.ndim - 1,
        width=max(angles.shape[1], 1),
        have_margins=stated is not None,
        times=_times(times, getattr(detections, "time", None), n_scenes),
        numbers=steps.cumsum(),
        bands=[(low, high) if 0 < high - low < np.inf else None for low, high in bands],
        headings=[None if h != h else h for h in headings.tolist()],
        past_180=[bool(past) for past in (azimuths > 180).sum(axis=1)],
        values=np.column_stack(values),
        ends=[0, *counts.cumsum().tolist()],
    )


def _column(
    values: Any, name: str, shape: tuple[int, ...], low: float = -np.inf, high: float = np.inf
) -> NDArray:
    if values is None:
        return np.full(shape, np.nan)
    column = np.asarray(values, dtype=float)
    if column.shape != shape:
        raise ValueError(f"The detections' {name} must have shape {shape}, but has {column.shape}.")
    if ((column < low) | (column > high)).any():
        raise ValueError(f"The detections' {name} must lie from {low:g} to {high:.3g}, or be NaN.")
    return column


def _times(times: ArrayLike | None, own: NDArray | None, n_scenes: int) -> NDArray | None:
    if times is None and (own is None or np.isnan(own).all()):
        return None
    given = np.atleast_1d(np.asarray(own if times is None else times))
    if given.dtype.kind not in "iuf" or given.shape != (n_scenes,) or not np.isfinite(given).all():
        raise ValueError(
            f"times must be finite seconds, one for each of the {n_scenes} scenes; got "
            f"{given.dtype} of shape {given.shape}."
        )
    seconds = given.astype(float)
    if (falls := np.flatnonzero(np.diff(seconds) < 0)).size:
        raise ValueError(f"times must never fall, but do after scene {falls[0]}. Sort the scenes.")
    return seconds
