"""Choosing the estimator, and laying it out for each geometry."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone

from .._wording import either, option
from ..arrays import ULA, SensorArray, is_plain_ula, resized
from ..arrays._measured import MeasuredArray
from ..base import DirectionEstimator
from ._geometry import Geometry, part_of
from ._settings import CLASSICAL, NETWORKS, Settings, is_trained

_ANY_ARRAY_SENSORS = range(3, 65)
_MOST_KEPT = 32


class Estimators(dict[Any, tuple[DirectionEstimator, str]]):
    """Fitted estimators with their names, by geometry. Use must leave a pickle as it was."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def remember(self, key: Any, entry: tuple[DirectionEstimator, str]) -> None:
        """Keep this one as the latest, in bounded memory."""
        self.pop(key, None)
        if len(self) >= _MOST_KEPT:
            del self[next(iter(self))]
        self[key] = entry


def own_array(estimator: Any, geometry: Geometry, n_stored: int) -> SensorArray | None:
    """Return the geometry that an estimator was given or trained for, of the channels in use."""
    trained, channels = is_trained(estimator), geometry.channels
    array = estimator.array_ if trained else getattr(estimator, "array", None)
    if array is None:
        return None
    if channels != list(range(n_stored)):
        if array == ULA(array.n_sensors):
            # The default line is the recording's, so the choice of channels sets its spacing.
            return None
        if array.n_sensors == len(channels):
            return array
        array = resized(array, n_stored) if trained else array
        if array.n_sensors == n_stored and (part := part_of(array, channels)):
            return part
        if not is_plain_ula(array):
            raise ValueError(
                f"The estimator's array has {array.n_sensors} sensors, and it is not clear which "
                f"the {option('channels')} are. Give their {either('array', '--positions')}."
            )
    return resized(array, len(channels)) if trained else array


def _search_params(finder: Settings, array: SensorArray, threshold: float | None) -> dict[str, Any]:
    names = ("elevation", "grid", "threshold", "max_sources", "covariance", "subarray_size")
    params = {name: value for name in names if (value := getattr(finder, name)) is not None}
    if finder.tracker and not finder._is_counted and threshold == 0.5:
        from ..tracking import WEAK_THRESHOLD

        # Weak detections keep a track alive.
        params.setdefault("threshold", WEAK_THRESHOLD)
    if (finder.n_sources or 0) > getattr(finder.estimator, "max_sources", 8):
        params.setdefault("max_sources", finder.n_sources)
    if np.shape(finder.grid) == (2,):
        low, high = params["grid"]
        # A sector whose end is below its start crosses 180 degrees.
        high += 360 * (high < 0 < low and np.ptp(array.field_of_view) == 360)
        if not 0 < high - low <= 360:
            raise ValueError(
                f"{either('A grid of two takes (low, high)', '--grid takes LOW HIGH')} in degrees, "
                "rising, and at most 360 apart."
            )
        params["grid"] = array.default_grid((low, high))
    return params


def narrowband_estimator(
    finder: Settings, method: Any, array: SensorArray, X: NDArray, y: Any = None
) -> tuple[DirectionEstimator, str]:
    """Return a method, given by its name or as an estimator, fitted for IQ from this array."""
    from .. import neural

    if method is None:
        method = neural.choose_pretrained(array, finder.elevation)
        too_few_or_many = method == "any-array" and array.n_sensors not in _ANY_ARRAY_SENSORS
        if too_few_or_many or finder.covariance or finder.subarray_size:
            method = "music"
    threshold = 0.5 if method in NETWORKS else getattr(method, "threshold", None)
    params = {"array": array} | _search_params(finder, array, threshold)
    if method == "evidence" or hasattr(method, "sample_rate"):
        raise ValueError(f"That {option('estimator')} is for sound, and this is IQ data.")
    if method in NETWORKS or hasattr(method, "fit_simulator"):
        finder._refuse("a network", "covariance", "subarray_size")
    if method in NETWORKS:
        return neural.load_pretrained(method, **params), f"{method} network"
    if is_trained(method):
        (network := method._shallow_copy())._adapt(params)
        return network, f"{method._kind} network"
    if isinstance(method, str):
        from .. import classical

        name, estimator = method, getattr(classical, CLASSICAL[method])(n_jobs=-1)
    else:
        name, estimator = type(method).__name__, clone(method)
    if y is None and getattr(estimator, "epochs", 0) != 0:
        raise ValueError(
            f"This {name} is not trained. Call fit(X, y), or pass one from skdoa.load_pretrained."
        )
    accepted = estimator.get_params(deep=False)
    finder._refuse(either(name, f"--method {name}"), *sorted(params.keys() - accepted.keys()))
    if "subarray_size" in params and isinstance(method, str):
        params["forward_backward"] = True
    if finder.n_sources is not None and "n_sources" in accepted:
        params["n_sources"] = finder.n_sources
    by_mdl = getattr(estimator.set_params(**params), "n_sources", None) == "mdl"
    return estimator.fit(X, y), name + ", counting by MDL" * by_mdl


def wideband_estimator(
    finder: Settings, method: Any, geometry: Geometry, X: NDArray, background: NDArray | None
) -> tuple[DirectionEstimator, str]:
    """Return a method, given by its name or as an estimator, fitted for real waveforms."""
    from ..wideband import METHODS, WidebandEstimator

    if isinstance(method, WidebandEstimator):
        estimator = clone(method)
    else:
        estimator = WidebandEstimator(method=method or "evidence", n_sources="auto")
    measured = geometry.array if isinstance(geometry.array, MeasuredArray) else None
    stated = {
        "positions": measured or geometry.metres,
        "sample_rate": geometry.recording.sample_rate,
        "speed": finder.speed or (measured and measured.speed),
        "band": finder.band,
        "n_sources": finder.n_sources,
        "channels": geometry.channels,
        "background": background,
    }
    estimator.set_params(**{name: value for name, value in stated.items() if value is not None})
    if estimator.positions is None or estimator.sample_rate is None:
        missing = option("positions" if estimator.positions is None else "sample_rate")
        raise ValueError(
            f"These {X.shape[1]} real-valued channels cannot tell left from right at one "
            f"frequency. Give {missing} for the wideband method, or "
            f"{either('I + 1j * Q', '--iq')} if they are I and Q."
        )
    if isinstance(finder.band, str):
        raise ValueError("A scan does not apply to real-valued data. Leave it out.")
    finder._refuse("real-valued data", "covariance", "subarray_size", "frequency")
    if estimator.method not in METHODS:
        raise ValueError(
            f"That {option('estimator')} needs IQ data. For real-valued data choose one of "
            f"{', '.join(METHODS)}."
        )
    if finder.n_sources is not None:
        finder._refuse(f"sound whose {option('n_sources')} are given", "threshold")
    threshold = estimator.threshold if estimator.method == "evidence" else None
    metres = SensorArray(getattr(estimator.positions, "positions", estimator.positions))
    estimator.set_params(**_search_params(finder, metres, threshold)).fit(X)
    low, high = estimator.frequencies_[[0, -1]]
    return estimator, (
        f"wideband {estimator.method} at {estimator.speed:g} m/s, {low:.0f} to {high:.0f} Hz"
    )
