"""Sensor positions, and the steering vectors that they give."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._sphere import unit_vectors
from .._validation import MAX_GRID_POINTS, MAX_SENSORS, check_number
from ._response import (
    at_frequency,
    central_differences,
    is_response,
    phasors,
    response_from,
    sample_response,
    steering_from,
)


class AmbiguityWarning(UserWarning):
    """The array cannot tell some of the directions in question apart."""


class SensorArray:
    """Sensors at arbitrary positions.

    For measured patterns or coupling, a subclass writes one of `response`, `steering` and
    `path_lengths`, with the same arguments, and the first two follow from it. Every method then
    uses that, or refuses the array if it needs an ideal line.

    Parameters
    ----------
    positions : array-like of shape (n_sensors,), (n_sensors, 2) or (n_sensors, 3)
        x, y and optionally z, in wavelengths. A single coordinate is y.

    Examples
    --------
    >>> from skdoa import SensorArray
    >>> SensorArray([[0, 0], [0.4, 0], [0, 0.4]]).field_of_view
    (-180.0, 180.0)
    """

    #: The relative RMS error of the response, as far as the array itself knows of one.
    response_error: float = 0.0

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if not is_response(cls.response):
            return
        # Each derived method is tied to this class's own, so that super() works at any depth.
        hooks = {"response", "steering", "path_lengths"}
        author = next(base for base in cls.__mro__ if hooks & set(vars(base)))
        written = hooks & set(vars(author))
        if written == {"response"}:
            cls.steering = steering_from(cls.response)  # type: ignore[method-assign]
        elif "response" not in written:
            is_path = cls.steering is SensorArray.steering
            method = cls.path_lengths if is_path else cls.steering
            cls.response = response_from(method, is_path)  # type: ignore[method-assign]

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
        if not np.ptp(given, axis=0).any():
            raise ValueError("All sensors share one x and y and z, so they measure no direction.")
        given.flags.writeable = False
        self._positions = given

    @property
    def positions(self) -> NDArray:
        """Sensor positions in wavelengths, of shape (n_sensors, 2) or (n_sensors, 3)."""
        return self._positions

    @property
    def xyz(self) -> NDArray:
        """The positions with z, which is 0 where none was given, of shape (n_sensors, 3)."""
        xyz = np.zeros((self.n_sensors, 3))
        xyz[:, : self._positions.shape[1]] = self._positions
        return xyz

    @property
    def n_sensors(self) -> int:
        """Number of sensors, the paper's L."""
        return len(self._positions)

    @property
    def aperture(self) -> float:
        """Diameter of the array about its centre, in wavelengths."""
        return _diameter(self._positions)

    @property
    def field_of_view(self) -> tuple[float, float]:
        """Lowest and highest azimuth, in degrees, of the sector that the array tells apart."""
        if not np.ptp(self._positions[:, :2], axis=0).any():
            raise ValueError("All sensors share one x and y, so they cannot measure azimuth.")
        centred = self._positions[:, :2] - self._positions[:, :2].mean(axis=0)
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

    @property
    def is_ideal(self) -> bool:
        """Whether the response is that of plane waves at the positions, and nothing else."""
        return not (self._overrides("steering") or self._overrides("path_lengths"))

    @property
    def _drawn(self) -> SensorArray:
        """The array as drawn: this one, unless its response was measured."""
        return self

    def _overrides(self, name: str) -> bool:
        return getattr(getattr(self, name), "__func__", None) is not getattr(SensorArray, name)

    @property
    def _source(self) -> SensorArray:
        """The array whose methods give the response."""
        return self

    @property
    def _is_written_by_angle(self) -> bool:
        return not (self.is_ideal or hasattr(self._source.steering, "is_derived"))

    def response(self, vectors: ArrayLike, frequency: ArrayLike = 1.0) -> NDArray:
        """Return the steering vectors ``exp(+2j * pi * frequency * p @ u)`` of unit vectors.

        Parameters
        ----------
        vectors : array-like of shape (..., n, 3)
            Towards the sources.
        frequency : array-like, default=1.0
            Multiplies the positions, and broadcasts against the leading axes. With positions in
            seconds of travel, it is in hertz.

        Returns
        -------
        ndarray of shape (..., n_sensors, n)
        """
        return phasors(at_frequency(self._phases(np.asarray(vectors)), frequency))

    def response_slopes(
        self, vectors: ArrayLike, tangents: ArrayLike, frequency: ArrayLike = 1.0
    ) -> NDArray:
        """Return the derivatives of `response`: exact if `is_ideal`, else by central differences.

        Parameters
        ----------
        vectors : array-like of shape (..., n, 3)
            Unit vectors.
        tangents : array-like of shape (..., n, n_tangents, 3)
            How each vector changes with each coordinate.
        frequency : array-like, default=1.0
            As for `response`.

        Returns
        -------
        ndarray of shape (..., n_sensors, n, n_tangents)
        """
        vectors, tangents = np.asarray(vectors, dtype=float), np.asarray(tangents, dtype=float)
        if not self.is_ideal:
            return central_differences(self, vectors, tangents, frequency)
        return self._plane_slopes(self.response(vectors, frequency), tangents, frequency)

    def _phases(self, vectors: NDArray) -> NDArray:
        width = self._positions.shape[1]
        return (2 * np.pi * self._positions) @ vectors[..., :width].mT

    def _plane_slopes(self, response: NDArray, tangents: NDArray, frequency: ArrayLike) -> NDArray:
        *leading, n, n_tangents, _ = tangents.shape
        rates = at_frequency(self._phases(tangents.reshape(*leading, n * n_tangents, 3)), frequency)
        return (1j * response)[..., None] * rates.reshape(*rates.shape[:-1], n, n_tangents)

    def covers(self, vectors: ArrayLike) -> NDArray:
        """Mark the unit vectors (..., 3) at which the response is known: all, unless measured."""
        return np.ones(np.shape(vectors)[:-1], bool)

    def steering(self, angles: ArrayLike, elevation: ArrayLike | None = None) -> NDArray:
        """Return the steering vectors ``exp(+2j * pi * p @ u)``.

        Parameters
        ----------
        angles : array-like of shape (..., n_angles)
            Azimuths in degrees.
        elevation : array-like, optional
            Degrees, broadcast against ``angles``. By default 0.

        Returns
        -------
        ndarray of shape (..., n_sensors, n_angles)
        """
        # A subclass's own `path_lengths` may take no elevation.
        direction = (angles,) if elevation is None else (angles, elevation)
        return np.exp(2j * np.pi * self.path_lengths(*direction))

    def path_lengths(self, angles: ArrayLike, elevation: ArrayLike | None = None) -> NDArray:
        """Return by how many wavelengths each sensor leads the origin, shaped as `steering`."""
        vectors = unit_vectors(np.atleast_1d(angles), elevation)
        return self._positions @ vectors[..., : self._positions.shape[1]].swapaxes(-1, -2)

    def default_grid(self, sector: tuple[float, float] | None = None) -> NDArray:
        """Return degrees over a sector, by default the field of view.

        There are six or more to a beamwidth, and they are at most 1° apart.
        """
        low, high = sector or self.field_of_view
        needed = 6 * _diameter(self._positions[:, :2]) / np.degrees(1)
        per_degree = next((n for n in (1, 2, 4, 5, 10, 20) if n >= needed), int(np.ceil(needed)))
        n_steps = max(2 * int(np.ceil((high - low) * per_degree / 2 - 1e-9)), 16)
        if n_steps >= MAX_GRID_POINTS:
            raise ValueError(
                f"An aperture of {self.aperture:.0f} wavelengths needs over {MAX_GRID_POINTS} "
                "grid points. Check that positions are in wavelengths, or pass a narrower grid."
            )
        grid = np.linspace(low, high, n_steps + 1)
        return grid[:-1] if high - low == 360 else grid

    def _arguments(self) -> dict[str, Any]:
        return {"positions": self._positions.tolist()}

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, SensorArray) and np.array_equal(self.xyz, other.xyz)):
            return False
        if self is other or (self.is_ideal and other.is_ideal):
            return True
        return all(
            np.allclose(ours, theirs, rtol=1e-12, atol=0, equal_nan=True)
            for ours, theirs in zip(self._behaviour(), other._behaviour(), strict=True)
        )

    def _behaviour(self) -> tuple[Any, ...]:
        """Return all that tells apart arrays with the same positions."""
        turn, rise = np.meshgrid(np.arange(-180, 180), np.arange(-80, 90, 10))
        covered = self.covers(unit_vectors(turn.ravel(), rise.ravel()))
        return self.response_error, covered, sample_response(self)

    def __hash__(self) -> int:
        return hash(tuple(self.xyz.flat))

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


class URA(SensorArray):
    """Uniform rectangular array in the x-y plane.

    Sensor ``i * n_y + j`` lies at ``(i, j) * spacing``, so that the sensor axis reshapes to
    ``(n_x, n_y)``.

    Parameters
    ----------
    n_x, n_y : int
        Number of sensors along x and along y.
    spacing : float, default=0.5
        Distance between neighbours, in wavelengths.

    Examples
    --------
    >>> from skdoa import URA
    >>> URA(4, 3).steering([0, 70], elevation=45).shape
    (12, 2)
    """

    def __init__(self, n_x: int, n_y: int, spacing: float = 0.5) -> None:
        check_number(n_x, "n_x", 1, MAX_SENSORS, whole=True)
        check_number(n_y, "n_y", 1, MAX_SENSORS, whole=True)
        check_number(int(n_x) * int(n_y), "n_x * n_y", 2, MAX_SENSORS, whole=True)
        check_number(spacing, "spacing", 0, above=True)
        super().__init__(spacing * np.indices((n_x, n_y)).reshape(2, -1).T)
        self._shape, self._spacing = (int(n_x), int(n_y)), float(spacing)

    @property
    def n_x(self) -> int:
        """Number of sensors along x."""
        return self._shape[0]

    @property
    def n_y(self) -> int:
        """Number of sensors along y."""
        return self._shape[1]

    @property
    def spacing(self) -> float:
        """Distance between neighbours, in wavelengths."""
        return self._spacing

    def _arguments(self) -> dict[str, Any]:
        return {"n_x": self.n_x, "n_y": self.n_y, "spacing": self.spacing}


def _diameter(positions: NDArray) -> float:
    return 2 * float(np.linalg.norm(positions - positions.mean(axis=0), axis=1).max())


def _unaliased_angle(spacing: float) -> float:
    return 90.0 if spacing <= 0.5 + 1e-9 else float(np.degrees(np.arcsin(0.5 / spacing)))


def has_own_steering(array: SensorArray) -> bool:
    """Whether the steering is other than what the positions alone give: not `is_ideal`."""
    return not array.is_ideal
