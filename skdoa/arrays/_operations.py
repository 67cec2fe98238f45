"""Checking, choosing and cutting down geometries."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._wording import either
from ._geometries import ULA, SensorArray
from ._response import by_angle


def is_plain_ula(array: Any) -> TypeGuard[ULA]:
    """Whether this is a `ULA` with an ideal line's steering, as the fast methods assume."""
    return isinstance(array, ULA) and array.is_ideal


def require_ula(array: SensorArray, method: str) -> ULA:
    """Refuse any geometry but an ideal uniform linear array."""
    if not is_plain_ula(array):
        own = " with its own steering" if isinstance(array, ULA) else ""
        found = either(f"but got a {type(array).__name__}{own}", "and this is another geometry")
        raise ValueError(
            f"{method} needs a uniform linear array (ULA), {found}. "
            "MUSIC, MVDR, Bartlett, SBL and maximum likelihood take any geometry."
        )
    return array


def stated_sensors(array: Any) -> int | None:
    """Check an ``array`` parameter, and return its sensor count if it has one."""
    if array is None:
        return None
    if not isinstance(array, SensorArray):
        raise ValueError(
            "array must be None, ULA(...), UCA(...), URA(...) or SensorArray(positions), got "
            f"{array!r}."
        )
    return array.n_sensors


def resized(array: SensorArray, n_sensors: int) -> SensorArray:
    """Return the array to assume for this many sensors, given the one that a network knows."""
    if array.n_sensors == n_sensors:
        return array
    return ULA(n_sensors, array.spacing) if is_plain_ula(array) else ULA(n_sensors)


def resolve_array(stated: Any, n_sensors: int, known: SensorArray | None = None) -> SensorArray:
    """Return the stated array; failing that the one known from training; else a plain `ULA`."""
    if stated_sensors(stated):
        return stated
    return ULA(n_sensors) if known is None else resized(known, n_sensors)


def drop_sensors(array: SensorArray, sensors: ArrayLike) -> SensorArray:
    """Return the array without some of its sensors.

    Parameters
    ----------
    array : SensorArray
        Its own steering, if it has one, is kept.
    sensors : array-like of int
        Indices from 0, as for ``np.delete(X, sensors, axis=-2)``.

    Returns
    -------
    SensorArray
        A `ULA` where what is left of one is evenly spaced.

    Examples
    --------
    >>> from skdoa.arrays import ULA, drop_sensors
    >>> drop_sensors(ULA(5, 0.4), [0])
    ULA(n_sensors=4, spacing=0.4)
    """
    try:
        kept = np.delete(np.arange(array.n_sensors), np.ravel(sensors).tolist())
    except IndexError:
        raise ValueError(
            f"sensors must be indices below {array.n_sensors}, got {sensors!r}."
        ) from None
    if len(kept) == array.n_sensors:
        return array
    if len(kept) < 2:
        raise ValueError(f"That leaves {len(kept)} of the sensors, but a direction needs 2.")
    if not array.is_ideal:
        # An array that can cut itself down, as a measured one does, keeps its class.
        return array._subset(kept) if hasattr(array, "_subset") else _Subarray(array, kept)
    if isinstance(array, ULA) and not np.diff(kept, 2).any():
        return ULA(len(kept), array.spacing * int(kept[1] - kept[0]))
    return SensorArray(array.positions[kept])


class _Subarray(SensorArray):
    """Some sensors of an array that has its own steering."""

    def __init__(self, whole: SensorArray, kept: NDArray) -> None:
        super().__init__(whole.positions[kept])
        self.whole, self._kept = whole, kept

    def steering(self, angles: ArrayLike, elevation: ArrayLike | None = None) -> NDArray:
        direction = (angles,) if elevation is None else (angles, elevation)
        return self.whole.steering(*direction)[..., self._kept, :]

    def response(self, vectors: ArrayLike, frequency: ArrayLike = 1.0) -> NDArray:
        return self.whole.response(vectors, frequency)[..., self._kept, :]

    def response_slopes(
        self, vectors: ArrayLike, tangents: ArrayLike, frequency: ArrayLike = 1.0
    ) -> NDArray:
        return self.whole.response_slopes(vectors, tangents, frequency)[..., self._kept, :, :]

    def covers(self, vectors: ArrayLike) -> NDArray:
        return self.whole.covers(vectors)

    @property
    def response_error(self) -> float:  # type: ignore[override]
        return self.whole.response_error

    @property
    def _source(self) -> SensorArray:
        return self.whole._source


class _AskedByAngle(SensorArray):
    def __init__(self, array: SensorArray, to_angles: Callable[[NDArray], tuple]) -> None:
        super().__init__(array.positions)
        self._array, self._to_angles = array, to_angles

    def response(self, vectors: ArrayLike, frequency: ArrayLike = 1.0) -> NDArray:
        return by_angle(self._array.steering, np.asarray(vectors), self._to_angles).astype(complex)


def asked_by(array: SensorArray, to_angles: Callable[[NDArray], tuple]) -> SensorArray:
    """Return the array, such that a `steering` of its own gets the arguments ``to_angles(u)``.

    A user's table may run from 0° to 360°, or from -180° to 180°, as their grid does.
    """
    if array.is_ideal:
        # A subclass may use the name `response` for something else.
        return SensorArray(array.positions)
    return _AskedByAngle(array, to_angles) if array._is_written_by_angle else array


def lag_sums(matrices: NDArray) -> NDArray:
    """Return ``c`` such that ``a^H M a = Re(c @ a)``, for Hermitian ``M`` and a ULA's ``a``."""
    n_scenes, size, _ = matrices.shape
    # With rows one longer than they are read back, each diagonal lines up in a column.
    skewed = np.zeros((n_scenes, size * (2 * size + 1)), matrices.dtype)
    skewed[:, :-size].reshape(n_scenes, size, 2 * size)[:, :, :size] = matrices
    sums = skewed.reshape(n_scenes, size, 2 * size + 1)[:, :, :size].sum(axis=1)
    sums[:, 1:] *= 2
    return sums
