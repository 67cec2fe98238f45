"""Right azimuths for sources out of the array's plane, when no flag said where to look."""

from __future__ import annotations

import argparse
import copy
import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base import Detections
from ..directions._elevated import OVERHEAD, ElevationWarning
from ..neural import AnyArrayEstimator


def detect(options: argparse.Namespace, estimator: Any, X: NDArray) -> tuple[Detections, bool]:
    """Return the detections, and whether a search of elevation replaced the estimator's own."""
    chosen = options.method or options.model or options.grid or options.elevation is not None
    if chosen or not isinstance(estimator, AnyArrayEstimator):
        return estimator.detect(X, options.sources), False
    with warnings.catch_warnings(record=True, action="always") as doubts:
        found = estimator.detect(X, options.sources)
    if any(doubt.category is ElevationWarning for doubt in doubts):
        with warnings.catch_warnings(record=True, action="always") as remaining:
            in_sky = _with_elevation(estimator).detect(X, options.sources)
        if not (np.abs(in_sky.angles[..., 1]) > OVERHEAD).any():
            warnings.warn(
                "A direction out of the x-y plane fits clearly better, so elevation was searched "
                "too. Give --elevation to see it. If the sources are level, check the geometry and "
                "calibrate the array.",
                stacklevel=1,
            )
            _repeat(remaining)
            return in_sky._replace(angles=in_sky.angles[..., 0]), True
    _repeat(doubts)
    return found, False


@lru_cache(maxsize=4)
def _with_elevation(estimator: AnyArrayEstimator) -> AnyArrayEstimator:
    return copy.copy(estimator).set_params(elevation=True)


def _repeat(caught: list[warnings.WarningMessage]) -> None:
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
