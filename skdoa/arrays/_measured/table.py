"""A response as plane waves, a coupling matrix and a pattern that cubic splines interpolate."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._sphere import unit_vectors
from ..._validation import chunks
from .._response import at_frequency, phasors
from .circle import Circle

# The cubic B-spline's four weights, and their derivatives, as polynomials in the fraction.
_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_WEIGHTS = np.hstack([_SPLINE, np.roll(_SPLINE * np.arange(4)[:, None], -1, axis=0)])
_TAPS = np.arange(4)


def nodes(bandwidth: float, elevation: float | None) -> NDArray:
    """Return the unit vectors (n_rows, n_columns, 3) at which to tabulate a pattern.

    A scatterer ``r`` wavelengths off gives harmonics up to about ``2 pi r + 3``. The spline errs by
    2% of a harmonic with 4 nodes to its period, and by 0.1% with 8.
    """
    n_columns = int(2 * np.pi * bandwidth + 4) * (4 if elevation is None else 8)
    rise = np.linspace(-90, 90, n_columns // 2 + 1) if elevation is None else np.array([elevation])
    return unit_vectors(np.arange(n_columns) * 360 / n_columns, rise[:, None])


@dataclass(frozen=True, eq=False)
class Table:
    """The response ``pattern(u) * a(u)[channels] + coupling @ a(u)``, scaled to an RMS of 1.

    Attributes
    ----------
    positions : ndarray of shape (n_elements, 3)
        Of the plane wave ``a``. An element whose channel is not in use still couples.
    channels : ndarray of shape (n_sensors,)
        The elements in use.
    frequencies : ndarray of shape (n_frequencies,)
        Factors on the positions, between which the pattern is interpolated linearly.
    pattern : ndarray of shape (n_rows, n_columns, n_frequencies, n_sensors)
        At `nodes`. Away from a lone row, it fades to its mean with the cosine of the elevation.
    coupling : ndarray of shape (n_sensors, n_elements), or None
    elevation : float or None
        That of a lone row, in degrees.
    """

    positions: NDArray
    channels: NDArray
    frequencies: NDArray
    pattern: NDArray
    coupling: NDArray | None
    elevation: float | None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def select(self, kept: NDArray) -> Table:
        """Return the table of some channels."""
        coupling = None if self.coupling is None else self.coupling[kept]
        pattern, channels = self.pattern[..., kept], self.channels[kept]
        return replace(self, channels=channels, pattern=pattern, coupling=coupling)

    @cached_property
    def _mean(self) -> NDArray:
        return self.pattern.mean(axis=(0, 1), dtype=complex).ravel()

    @cached_property
    def _coefficients(self) -> NDArray:
        """The splines' coefficients for the pattern less its mean, padded by one and two nodes."""
        n_rows, n_columns = self.pattern.shape[:2]
        values = self.pattern.reshape(n_rows, n_columns, -1) - self._mean
        if n_rows > 1:
            # Going on over the pole comes down the far side, so elevation is periodic too.
            values = np.vstack([values, np.roll(values[-2:0:-1], n_columns // 2, axis=1)])
            values = _prefilter(values, 0).take(np.arange(-1, n_rows + 2), axis=0, mode="wrap")
        values = _prefilter(values, 1).take(np.arange(-1, n_columns + 3), axis=1, mode="wrap")
        return np.ascontiguousarray(values).reshape(-1, values.shape[2]).view(float)

    def _interpolate(self, vectors: NDArray, slopes: bool) -> NDArray:
        """Return the pattern at vectors (n, 3), as (n, 1, ...) or with its gradient (n, 4, ...)."""
        n_rows, n_columns = self.pattern.shape[:2]
        x, y, z = vectors.T
        # Azimuth has no slope at a pole, so a vector there is moved off it.
        x = np.where(x * x + y * y > 1e-8, x, 1e-4) if slopes else x
        level = np.hypot(x, y)
        rate = n_columns / (2 * np.pi)
        index, across = _weights(np.arctan2(y, x) * rate % n_columns)
        if n_rows == 1:
            widest = max(np.cos(np.radians(self.elevation or 0)), 1e-9)
            fade = np.minimum(level / widest, 1)[:, None]
            weights = across[:, :4] * fade
            if slopes:
                turning = across[:, 4:] * fade
                rising = across[:, :4] * (-z / widest * (level < widest))[:, None]
        else:
            rows, up = _weights((np.arctan2(z, level) + np.pi / 2) * rate)
            index = (rows[:, :, None] * (n_columns + 4) + index[:, None]).reshape(-1, 16)
            weights = _outer(up[:, :4], across[:, :4])
            if slopes:
                turning, rising = _outer(up[:, :4], across[:, 4:]), _outer(up[:, 4:], across[:, :4])
                rising *= rate
        weights = weights[:, None]
        if slopes:
            east = np.stack([-y, x, 0 * z], axis=1) * (rate / level**2)[:, None]
            north = np.stack([-x * z / level, -y * z / level, level], axis=1)
            gradient = east[..., None] * turning[:, None] + north[..., None] * rising[:, None]
            weights = np.concatenate([weights, gradient], axis=1)
        table = self._coefficients
        out = np.empty((*weights.shape[:2], table.shape[1]))
        for part in chunks(len(out), index.shape[1] * table.shape[1], 2**16):
            np.matmul(weights[part], table.take(index[part], axis=0, mode="clip"), out=out[part])
        values = out.view(complex)
        values[:, 0] += self._mean
        return values

    def _at_frequency(self, values: NDArray, frequency: ArrayLike) -> NDArray:
        """Turn values (..., m, n_frequencies * n_sensors) into (..., m, n_sensors)."""
        knots, n_sensors = self.frequencies, len(self.channels)
        if len(knots) == 1:
            return values
        place = np.interp(np.abs(frequency), knots, np.arange(len(knots)))
        weights = np.maximum(1 - np.abs(np.asarray(place)[..., None] - np.arange(len(knots))), 0)
        values = values.reshape(*values.shape[:-1], len(knots), n_sensors).swapaxes(-2, -3)
        flat = np.ascontiguousarray(values).reshape(*values.shape[:-2], -1).view(float)
        mixed = weights @ flat if flat.ndim == 2 else (weights[..., None, :] @ flat)[..., 0, :]
        return mixed.view(complex).reshape(*mixed.shape[:-1], -1, n_sensors)

    def _phases(self, vectors: NDArray, frequency: ArrayLike) -> NDArray:
        return at_frequency(vectors @ (2 * np.pi * self.positions.T), frequency)

    def _mix(self, waves: NDArray, pattern: NDArray) -> NDArray:
        """Return the raw response to plane waves of shape (..., n_elements)."""
        raw = pattern * waves[..., self._in_use]
        if self.coupling is not None:
            raw += (waves.reshape(-1, waves.shape[-1]) @ self.coupling.T).reshape(raw.shape)
        return raw

    @cached_property
    def _in_use(self) -> NDArray | slice:
        every = np.array_equal(self.channels, np.arange(len(self.positions)))
        return slice(None) if every else self.channels

    @cached_property
    def _circle(self) -> Circle | None:
        if self.elevation is None or len(self.frequencies) > 1 or abs(self.elevation) > 89:
            return None
        reach = np.hypot(*self.positions[:, :2].T).max()
        n = Circle.size(2 * np.pi * reach + self.pattern.shape[1] / 8, len(self.channels))
        return Circle(self._response, self._slopes, self.elevation, n) if n else None

    def _circle_for(self, vectors: NDArray, frequency: ArrayLike) -> Circle | None:
        circle = self._circle if isinstance(frequency, float) and frequency == 1 else None
        return circle if circle and circle.holds(vectors) else None

    def response(self, vectors: NDArray, frequency: ArrayLike) -> NDArray:
        """Return `SensorArray.response`."""
        circle = self._circle_for(vectors, frequency)
        return circle.response(vectors) if circle else self._response(vectors, frequency)

    def slopes(self, vectors: NDArray, tangents: NDArray, frequency: ArrayLike) -> NDArray:
        """Return `SensorArray.response_slopes`."""
        if (circle := self._circle_for(vectors, frequency)) and not tangents[..., 2].any():
            return circle.slopes(vectors, tangents)
        return self._slopes(vectors, tangents, frequency)

    def _response(self, vectors: NDArray, frequency: ArrayLike = 1.0) -> NDArray:
        pattern = self._interpolate(vectors.reshape(-1, 3), slopes=False)
        pattern = pattern.reshape(*vectors.shape[:-1], pattern.shape[-1])
        waves = phasors(self._phases(vectors, frequency))
        raw = self._mix(waves, self._at_frequency(pattern, frequency))
        raw *= _inverse_size(raw)
        return np.ascontiguousarray(raw.swapaxes(-1, -2))

    def _slopes(self, vectors: NDArray, tangents: NDArray, frequency: ArrayLike = 1.0) -> NDArray:
        vectors = np.broadcast_to(vectors, (*tangents.shape[:-2], 3))
        *leading, n, n_tangents, _ = tangents.shape
        local = self._interpolate(vectors.reshape(-1, 3), slopes=True)
        along = (tangents.reshape(-1, n_tangents, 3) @ local[:, 1:].view(float)).view(complex)
        both = np.concatenate([local[:, :1], along], axis=1)
        both = both.reshape(*leading, n * (1 + n_tangents), both.shape[-1])
        both = self._at_frequency(both, frequency)
        both = both.reshape(*both.shape[:-2], n, 1 + n_tangents, len(self.channels))
        pattern, along = both[..., :1, :], both[..., 1:, :]

        waves = phasors(self._phases(vectors, frequency))[..., None, :]
        rates = self._phases(tangents.reshape(*leading, n * n_tangents, 3), frequency)
        turning = 1j * waves * rates.reshape(*rates.shape[:-2], n, n_tangents, rates.shape[-1])
        raw = self._mix(waves, pattern)
        slopes = self._mix(turning, pattern) + along * waves[..., self._in_use]
        scale = _inverse_size(raw)
        slopes -= raw * (scale**2 * (raw.conj() * slopes).real.mean(axis=-1, keepdims=True))
        return np.moveaxis(slopes * scale, -1, -3)


def _inverse_size(raw: NDArray) -> NDArray:
    parts = np.ascontiguousarray(raw).view(float)
    return np.sqrt(raw.shape[-1] / (np.einsum("...i,...i->...", parts, parts) + 1e-300))[..., None]


def _weights(places: NDArray) -> tuple[NDArray, NDArray]:
    """Return the four nodes round each place; and their weights, then the weights' slopes."""
    # An absent source's NaN stays in the weights.
    first = np.floor(np.fmax(places, 0))
    powers = np.empty((4, len(places)))
    powers[0], powers[1] = 1, places - first
    np.multiply(powers[1], powers[1], out=powers[2])
    np.multiply(powers[2], powers[1], out=powers[3])
    return first.astype(np.intp)[:, None] + _TAPS, powers.T @ _WEIGHTS


def _outer(first: NDArray, second: NDArray) -> NDArray:
    return (first[:, :, None] * second[:, None]).reshape(-1, 16)


def _prefilter(values: NDArray, axis: int) -> NDArray:
    """Return the coefficients of the periodic cubic B-spline through values."""
    gain = (2 + np.cos(2 * np.pi * np.fft.fftfreq(values.shape[axis]))) / 3
    spectrum = np.fft.fft(values, axis=axis) / gain.reshape(-1, *[1] * (values.ndim - 1 - axis))
    return np.fft.ifft(spectrum, axis=axis)
