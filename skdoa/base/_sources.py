"""Small operations on each scene's list of sources."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._validation import (
    azimuth_order,
    take_sources,
)
from ..diagnostics import Detections


def sorted_detections(angles: NDArray, confidence: NDArray | None) -> Detections:
    """Return sources by ascending azimuth, with their powers yet to be measured."""
    order = azimuth_order(angles)
    confidence = None if confidence is None else take_sources(confidence, order)
    return Detections(take_sources(angles, order), confidence, np.full(order.shape, np.nan))


def keep_strongest(values: NDArray, counts: NDArray, width: int) -> NDArray:
    """Keep the first ``counts`` entries of each row, and pad with NaN to ``width``."""
    kept = np.full((len(values), width, *values.shape[2:]), np.nan)
    shared = min(width, values.shape[1])
    kept[:, :shared] = values[:, :shared]
    kept[np.arange(width) >= counts[:, None]] = np.nan
    return kept
