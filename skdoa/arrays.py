"""Array geometries and their steering vectors.

Positions are in wavelengths. Azimuth runs from +x towards +y, and a ULA lies along +y, so its
azimuth is the angle from broadside.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._validation import MAX_GRID_POINTS, MAX_SENSORS, check_number

__all__ = ["UCA", "ULA", "AmbiguityWarning", "SensorArray"]


class AmbiguityWarning(UserWarning):
    """The array cannot tell some of the directions in question apart."""


class SensorArray:
    """Sensors at arbitrary positions.

    Parameters
    ----------
    positions : array-like of shape (n_sensors,), (n_sensors, 2) or (n_sensors, 3)
        x, y and optionally z, in wavelengths. A single coordinate is y. Sources are taken to
        lie in the x-y plane, so z has no effect.

    Examples
    --------
    >>> from skdoa import SensorArray
    >>> SensorArray([[0, 0], [0.4, 0], [0, 0.4]]).field_of_view
    (-180.0, 180.0)
    """

    def __init__(self, positions: ArrayLike) -> None:
        given = np.array(positions, dtype=float)
        if given.ndim == 1:
            given = np.column_stack([np.zeros_like(given), given])
        if given.ndim != 2 or given.shape[1] not in (2, 3) or not np.isfinite(given).all():
            raise ValueError(
                "positions must be finite, with x, y and optionally z in a row for each sensor; "
                f"got shape {given.shape}."
            )
        check_number(len(given), "The number of sensors", 2, MAX_SENSORS, whole=True)
        if not np.ptp(given[:, :2], axis=0).any():
            raise ValueError("All sensors share one x and y, so they cannot measure azimuth.")
        given.flags.writeable = False
        self._positions = given

    @property
    def positions(self) -> NDArray:
        """Sensor positions in wavelengths, of shape (n_sensors, 2) or (n_sensors, 3)."""
        return self._positions

    @property
    def n_sensors(self) -> int:
        """Number of sensors, the paper's L."""
        return len(self._positions)

    @property
    def aperture(self) -> float:
        """Diameter of the array about its centre, in wavelengths."""
        return 2 * float(np.hypot(*self._centred().T).max())

    @property
    def field_of_view(self) -> tuple[float, float]:
        """Lowest and highest azimuth, in degrees, of the sector that the array tells apart."""
        centred = self._centred()
        _, extent, axes = np.linalg.svd(centred, full_matrices=False)
        if extent[1] > 1e-6 * extent[0]:
            return (-180.0, 180.0)
        # A line cannot tell front from back, and a wide regular one folds its edges inwards.
        broadside = round(np.degrees(np.arctan2(axes[0, 1], axes[0, 0])) - 90, 6)
        broadside = (broadside + 89) % 180 - 89
        gaps = np.diff(np.unique((centred @ axes[0]).round(9)))
        on_lattice = np.allclose(gaps / gaps.min(), np.rint(gaps / gaps.min()), atol=1e-6)
        half = _unaliased_angle(gaps.min()) if on_lattice else 90.0
        return (float(broadside - half), float(broadside + half))

    def steering(self, angles: ArrayLike) -> NDArray:
        """Return the steering vectors ``exp(+2j * pi * p @ u)``.

        Parameters
        ----------
        angles : array-like of shape (..., n_angles)
            Azimuths in degrees.

        Returns
        -------
        ndarray of shape (..., n_sensors, n_angles)
        """
        return np.exp(2j * np.pi * self.path_lengths(angles))

    def path_lengths(self, angles: ArrayLike) -> NDArray:
        """Return by how many wavelengths each sensor leads the origin, shaped as `steering`."""
        radians = np.radians(np.atleast_1d(np.asarray(angles, dtype=float)))
        return self._positions[:, :2] @ np.stack([np.cos(radians), np.sin(radians)], axis=-2)

    def default_grid(self, sector: tuple[float, float] | None = None) -> NDArray:
        """Return degrees over a sector, by default the field of view.

        There are six or more to a beamwidth, and they are at most 1° apart.
        """
        low, high = sector or self.field_of_view
        needed = 6 * self.aperture / np.degrees(1)
        per_degree = next((n for n in (1, 2, 4, 5, 10, 20) if n >= needed), int(np.ceil(needed)))
        n_steps = max(2 * int(np.ceil((high - low) * per_degree / 2 - 1e-9)), 16)
        if n_steps >= MAX_GRID_POINTS:
            raise ValueError(
                f"An aperture of {self.aperture:.0f} wavelengths needs over {MAX_GRID_POINTS} "
                "grid points. Check that positions are in wavelengths, or pass a narrower grid."
            )
        grid = np.linspace(low, high, n_steps + 1)
        return grid[:-1] if high - low == 360 else grid

    def _centred(self) -> NDArray:
        return self._positions[:, :2] - self._positions[:, :2].mean(axis=0)

    def _arguments(self) -> dict[str, Any]:
        return {"positions": self._positions.tolist()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SensorArray) and np.array_equal(self.positions, other.positions)

    def __hash__(self) -> int:
        return hash(tuple(self._positions.flat))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"


class ULA(SensorArray):
    """Uniform linear array, with ``a_n = exp(+2j * pi * spacing * n * sin(theta))``.

    Parameters
    ----------
    n_sensors : int
        Number of sensors.
    spacing : float, default=0.5
        Distance between neighbours, in wavelengths.

    Examples
    --------
    >>> from skdoa import ULA
    >>> ULA(8, spacing=1.0).steering([0, 10]).shape
    (8, 2)
    """

    def __init__(self, n_sensors: int, spacing: float = 0.5) -> None:
        check_number(n_sensors, "n_sensors", 2, MAX_SENSORS, whole=True)
        check_number(spacing, "spacing", 0, above=True)
        super().__init__(spacing * np.arange(n_sensors))
        self._spacing = float(spacing)

    @property
    def spacing(self) -> float:
        """Distance between neighbours, in wavelengths."""
        return self._spacing

    @property
    def field_of_view(self) -> tuple[float, float]:
        """Lowest and highest angle, in degrees, of the sector that the array tells apart."""
        half = _unaliased_angle(self.spacing)
        return (-half, half)

    def to_frequency(self, angles: ArrayLike) -> NDArray:
        """Convert degrees to spatial frequency, in cycles per sensor."""
        return self.spacing * np.sin(np.radians(angles))

    def to_angle(self, frequency: NDArray, grid: NDArray) -> tuple[NDArray, NDArray]:
        """Convert cycles per sensor to degrees between the ends of ``grid``.

        Of a frequency's aliases, the one nearest the middle of that sector is taken. If it lies
        outside, the angle is the nearer end, and the second result says by how many cycles.
        """
        low, high = self.to_frequency(grid[[0, -1]])
        middle = (low + high) / 2
        unfolded = middle + (frequency - middle + 0.5) % 1 - 0.5
        inside = np.minimum(np.maximum(unfolded, low), high)
        return np.degrees(np.arcsin(inside / self.spacing)), np.abs(unfolded - inside)

    def _arguments(self) -> dict[str, Any]:
        return {"n_sensors": self.n_sensors, "spacing": self.spacing}


class UCA(SensorArray):
    """Uniform circular array. Sensor 0 lies on +x, and the index runs towards +y.

    Parameters
    ----------
    n_sensors : int
        Number of sensors.
    radius : float
        Radius in wavelengths.
    """

    def __init__(self, n_sensors: int, radius: float) -> None:
        check_number(n_sensors, "n_sensors", 3, MAX_SENSORS, whole=True)
        check_number(radius, "radius", 0, above=True)
        turn = 2 * np.pi * np.arange(n_sensors) / n_sensors
        super().__init__(radius * np.column_stack([np.cos(turn), np.sin(turn)]))
        self._radius = float(radius)

    @property
    def radius(self) -> float:
        """Radius in wavelengths."""
        return self._radius

    def _arguments(self) -> dict[str, Any]:
        return {"n_sensors": self.n_sensors, "radius": self.radius}


def _unaliased_angle(spacing: float) -> float:
    return 90.0 if spacing <= 0.5 + 1e-9 else float(np.degrees(np.arcsin(0.5 / spacing)))


def lag_sums(matrices: NDArray) -> NDArray:
    """Return ``c`` such that ``a^H M a = Re(c @ a)``, for Hermitian ``M`` and a ULA's ``a``."""
    n_scenes, size, _ = matrices.shape
    # With rows one longer than they are read back, each diagonal lines up in a column.
    skewed = np.zeros((n_scenes, size * (2 * size + 1)), matrices.dtype)
    skewed[:, :-size].reshape(n_scenes, size, 2 * size)[:, :, :size] = matrices
    sums = skewed.reshape(n_scenes, size, 2 * size + 1)[:, :, :size].sum(axis=1)
    sums[:, 1:] *= 2
    return sums


def array_to_json(array: SensorArray) -> dict[str, Any]:
    """Describe a geometry in plain types."""
    return {"geometry": type(array).__name__, **array._arguments()}


def array_from_json(description: dict[str, Any]) -> SensorArray:
    """Rebuild what `array_to_json` described."""
    arguments = dict(description)
    geometries: dict[str, Any] = {"ULA": ULA, "UCA": UCA, "SensorArray": SensorArray}
    return geometries[arguments.pop("geometry")](**arguments)


def stated_sensors(array: Any) -> int | None:
    """Check an ``array`` parameter, and return its sensor count if it has one."""
    if array is None:
        return None
    if not isinstance(array, SensorArray):
        raise ValueError(
            f"array must be None, ULA(...), UCA(...) or SensorArray(positions), got {array!r}."
        )
    return array.n_sensors


def resized(array: SensorArray, n_sensors: int) -> SensorArray:
    """Return the array to assume for this many sensors, given the one that a network knows."""
    if isinstance(array, ULA):
        return ULA(n_sensors, array.spacing)
    return array if array.n_sensors == n_sensors else ULA(n_sensors)


def require_ula(array: SensorArray, method: str) -> ULA:
    """Refuse any geometry but a uniform linear array."""
    if not isinstance(array, ULA):
        raise ValueError(
            f"{method} needs a uniform linear array (ULA), but got a {type(array).__name__}. "
            "MUSIC, MVDR, Bartlett and SBL take any geometry."
        )
    return array
