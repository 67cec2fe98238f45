"""From flags to an estimator for IQ data."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone

from .. import classical, neural
from ..arrays import SensorArray, drop_sensors, resized
from ._flags import refuse, sector_grid
from ._input import Input, describe_array

_CLASSICAL: dict[str, Any] = {
    "mvdr": classical.MVDREstimator,
    "bartlett": classical.BartlettEstimator,
    "music": classical.MUSICEstimator,
    "root-music": classical.RootMUSICEstimator,
    "esprit": classical.ESPRITEstimator,
    "sbl": classical.SBLEstimator,
    "ml": classical.MLEstimator,
}
_SOUND_ONLY = ("evidence",)
METHODS = (*neural.PRETRAINED, *_CLASSICAL, *_SOUND_ONLY)
_ANY_ARRAY_SENSORS = range(3, 65)
_MAX_KEPT = 32


class Estimators:
    """Makes an estimator for each geometry, as the carrier or the usable channels change."""

    def __init__(self, options: argparse.Namespace, source: Input) -> None:
        if options.method in _SOUND_ONLY:
            raise ValueError(f"--method {options.method} is for sound, and this is IQ data.")
        self._options = options
        stated = (options.spacing, options.channels, source.recording.spacing)
        self._stated = any(v is not None for v in (*stated, source.positions, source.wavelengths))
        self._kept: dict[tuple[SensorArray, bytes], tuple[Any, str]] = {}

    def fitted(self, array: SensorArray, kept: NDArray, X: NDArray) -> tuple[Any, str]:
        """Return the estimator for the kept channels' scenes ``X``, and a description of it."""
        key = (array, kept.tobytes())
        if key not in self._kept:
            if len(self._kept) == _MAX_KEPT:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = self._make(array, kept, X)
        return self._kept[key]

    @staticmethod
    def precomputed(estimator: Any, covariance: NDArray, n_snapshots: int) -> Any:
        """Return a classical estimator's twin, which takes a covariance."""
        twin = clone(estimator).set_params(covariance="precomputed", n_snapshots=n_snapshots)
        return twin.fit(covariance)

    def _make(self, array: SensorArray, kept: NDArray, X: NDArray) -> tuple[Any, str]:
        options = self._options
        if (options.model or options.method in neural.PRETRAINED) and not self._stated:
            # With no word on the geometry, a saved network keeps the one that it was trained for.
            array = resized(self._network(options.method).array_, array.n_sensors)
        if not kept.all():
            array = drop_sensors(array, np.flatnonzero(~kept))
        params: dict[str, Any] = {"array": array, "max_sources": max(8, options.sources or 0)}
        if options.grid:
            params["grid"] = sector_grid(array, options.grid)
        if options.elevation is not None:
            params["elevation"] = options.elevation
        method = None if options.model else options.method or self._default(array)
        if method in _CLASSICAL:
            counted = ", counting by MDL" if options.sources is None else ""
            return self._classical(method, params).fit(X), (
                f"{method}{counted}, for {describe_array(array)}"
            )
        refuse(options, "a network", "covariance", "subarray")
        if options.threshold is not None:
            params["threshold"] = options.threshold
        network = self._network(method, **params)
        return network, f"{method or options.model} network, for {describe_array(array)}"

    def _default(self, array: SensorArray) -> str:
        options = self._options
        name = neural.choose_pretrained(array, options.elevation)
        fits = name != "any-array" or array.n_sensors in _ANY_ARRAY_SENSORS
        classical_flags = options.covariance or options.subarray
        return name if fits and name in neural.PRETRAINED and not classical_flags else "music"

    def _network(self, name: str | None, **params: Any) -> Any:
        if name is None:
            return neural.load(self._options.model, **params)
        return neural.load_pretrained(name, **params)

    def _classical(self, method: str, params: dict[str, Any]) -> Any:
        options, estimator = self._options, _CLASSICAL[method]()
        lacking = {"elevation", "grid"} - set(estimator.get_params())
        refuse(options, f"--method {method}", "threshold", *lacking)
        if options.covariance:
            params["covariance"] = options.covariance
        if options.subarray is not None:
            params |= {"subarray_size": options.subarray, "forward_backward": True}
        n_sources = "mdl" if options.sources is None else options.sources
        return estimator.set_params(n_sources=n_sources, n_jobs=-1, **params)
