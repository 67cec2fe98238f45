"""An array's response by unit vector and its steering by angle, each in terms of the other."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._sphere import azimuth_elevation, unit_vectors

# Radians. A central difference then errs by under 1e-8 on an array 20 wavelengths across.
_STEP = 1e-6


def phasors(phase: NDArray) -> NDArray:
    """Return ``exp(1j * phase)``."""
    if phase.size <= 128:
        return np.exp(1j * phase)
    # NumPy vectorises the tangent, and not the sine or cosine, so this is several times faster.
    tangent, values = np.tan(0.5 * phase), np.empty(phase.shape, complex)
    twice_squared_cosine = 2.0 / (1.0 + tangent * tangent)
    values.real, values.imag = twice_squared_cosine - 1.0, twice_squared_cosine * tangent
    return values


def line_response(frequency: NDArray, n_sensors: int) -> NDArray:
    """Return a ULA's (..., n_sensors, n) steering for cycles per sensor (..., n), 0 for NaN."""
    steering = phasors(np.arange(n_sensors)[:, None] * (2 * np.pi * frequency)[..., None, :])
    np.copyto(steering, 0, where=np.isnan(frequency)[..., None, :])
    return steering


def at_frequency(values: NDArray, frequency: ArrayLike) -> NDArray:
    """Scale values (..., n_sensors, n) by frequencies that broadcast against the leading axes."""
    if isinstance(frequency, float) and frequency == 1:
        return values
    return values * np.asarray(frequency, dtype=float)[..., None, None]


def by_angle(
    function: Callable[..., NDArray], vectors: NDArray, to_angles: Callable[[NDArray], tuple]
) -> NDArray:
    """Evaluate a function of degrees in one flat list, which is all that a subclass may take."""
    flat = np.asarray(function(*to_angles(vectors.reshape(-1, 3))))
    return np.moveaxis(flat.reshape(len(flat), *vectors.shape[:-1]), 0, -2)


def central_differences(
    array: Any, vectors: NDArray, tangents: NDArray, frequency: ArrayLike
) -> NDArray:
    """Return `SensorArray.response_slopes` from the response alone."""
    lengths = np.linalg.norm(tangents, axis=-1)
    steps = _STEP * tangents / np.where(lengths > 0, lengths, 1)[..., None]
    ends = vectors[..., None, None, :] + np.stack([steps, -steps], axis=-2)
    ends /= np.linalg.norm(ends, axis=-1, keepdims=True)
    values = array.response(ends.reshape(*ends.shape[:-4], -1, 3), frequency)
    values = values.reshape(*values.shape[:-1], *ends.shape[-4:-1])
    return (values[..., 0] - values[..., 1]) * lengths[..., None, :, :] / (2 * _STEP)


def is_response(method: Any) -> bool:
    """Whether this is `SensorArray.response` overridden, and not a user's other use of the name."""
    names = list(inspect.signature(method).parameters) if inspect.isfunction(method) else []
    return "vectors" in names or names[2:3] == ["frequency"]


def steering_from(response: Callable[..., NDArray]) -> Callable[..., NDArray]:
    """Return the ``steering`` method of a class that wrote ``response``."""

    def steering(self: Any, angles: ArrayLike, elevation: ArrayLike | None = None) -> NDArray:
        """Return `response` at azimuths and elevations in degrees."""
        return response(self, unit_vectors(np.atleast_1d(angles), elevation))

    steering.is_derived = True  # type: ignore[attr-defined]
    return steering


def response_from(method: Callable[..., NDArray], is_path: bool) -> Callable[..., NDArray]:
    """Return the ``response`` method of a class that wrote ``steering`` or ``path_lengths``."""

    def response(self: Any, vectors: ArrayLike, frequency: ArrayLike = 1.0) -> NDArray:
        """Return `steering` at unit vectors."""

        def to_angles(flat: NDArray) -> tuple:
            if not (np.abs(flat[:, 2]) > 0).any():
                return (azimuth_elevation(flat)[:, 0],)
            require_elevation(self)
            return tuple(azimuth_elevation(flat).T)

        values = by_angle(method.__get__(self), np.asarray(vectors, dtype=float), to_angles)
        if is_path:
            return np.exp(2j * np.pi * at_frequency(values, frequency))
        if np.any(np.not_equal(frequency, 1)):
            raise ValueError(
                f"{type(self).__name__}.steering holds at one frequency. For others, write "
                "response(self, vectors, frequency=1.0) in its place."
            )
        return at_frequency(values, frequency).astype(complex)

    return response


def require_elevation(array: Any) -> None:
    """Refuse an array whose own steering knows only azimuth."""
    array = array._source
    # An inherited `steering` passes the elevation on to `path_lengths`.
    own = "steering" if array._overrides("steering") else "path_lengths"
    try:
        inspect.signature(getattr(array, own)).bind(0.0, 0.0)
    except TypeError:
        raise ValueError(
            f"{type(array).__name__}.{own} takes no elevation. Write it as "
            f"{own}(self, angles, elevation=None), or leave elevation unset."
        ) from None


def sample_response(array: Any) -> NDArray:
    """Return the steering every 0.25° of azimuth and every 3° over the sphere, to compare arrays.

    Azimuths run on to 360°, since a table may. The result is NaN where the array refuses.
    """
    turn, rise = np.meshgrid(np.arange(-179.3, 180, 3), np.arange(-88.5, 90, 3))
    horizon = _where_defined(array, np.arange(-180, 360, 0.25)[None], 4)
    return np.hstack([horizon, _where_defined(array, np.array([turn.ravel(), rise.ravel()]), 30)])


def _where_defined(array: Any, angles: NDArray, fewest: int) -> NDArray:
    try:
        return np.asarray(array.steering(*angles), dtype=complex)
    except (ValueError, TypeError, LookupError, NotImplementedError):
        if angles.shape[1] <= fewest:
            return np.full((array.n_sensors, angles.shape[1]), np.nan, complex)
    return np.hstack([_where_defined(array, part, fewest) for part in np.array_split(angles, 4, 1)])
