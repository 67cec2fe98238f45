"""From stated positions to an array, with a check that its size makes sense."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike

from .._validation import check_number
from ..arrays import ULA, SensorArray

SPEED_OF_LIGHT = 299_792_458.0
# In wavelengths. Below the first, phases differ by under a degree from end to end.
_NO_APERTURE, _SMALL_APERTURE = 0.002, 0.02
# From each sensor to its nearest, in wavelengths. Sparse radio telescopes keep to a few.
_WIDE_GAP, _ABSURD_GAP = 8.0, 100.0


def array_from_wavelengths(positions: ArrayLike) -> SensorArray:
    """Return the array at these positions: a `~skdoa.ULA` if they are evenly spaced along +y.

    Parameters
    ----------
    positions : array-like of shape (n_sensors, 2) or (n_sensors, 3)
        x, y and optionally z, in wavelengths.

    Returns
    -------
    SensorArray
    """
    array = SensorArray(positions)
    steps = np.diff(array.positions, axis=0)
    spacing = float(steps[:, 1].mean())
    steps[:, 1] -= steps[0, 1]
    if round(spacing, 6) > 0 and np.abs(steps).max() <= min(1e-4, 0.01 * spacing) + 1e-5 * spacing:
        return ULA(array.n_sensors, round(spacing, 6))
    return array


def array_from_metres(
    positions: ArrayLike, frequency: float, speed: float | None = None
) -> SensorArray:
    """Return the array that these positions make at a carrier.

    A size that is absurd in wavelengths is refused, and a doubtful one draws a warning. Each names
    the likely slip.

    Parameters
    ----------
    positions : array-like of shape (n_sensors, 2) or (n_sensors, 3)
        x, y and optionally z, in metres.
    frequency : float
        The carrier in hertz.
    speed : float, optional
        The waves' speed in metres a second. By default, light's.

    Returns
    -------
    SensorArray

    Examples
    --------
    >>> from skdoa.io import array_from_metres
    >>> array_from_metres([[0, 0], [0, 0.05], [0, 0.1]], 3000, speed=1500)
    ULA(n_sensors=3, spacing=0.1)
    """
    check_number(frequency, "frequency", 0, above=True)
    check_number(speed, "speed", 0, above=True, optional=True)
    wavelength = (speed or SPEED_OF_LIGHT) / frequency
    points = SensorArray(positions).positions / wavelength
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    aperture = distances.max()
    gap = np.median(np.where(distances > 0, distances, np.inf).min(axis=1))
    size = f"At {frequency:g} Hz the array is {aperture:.3g} wavelengths across"
    if aperture < _SMALL_APERTURE:
        problem = f"{size}, too small to show a direction. {_why_small(aperture, frequency, speed)}"
        refuse = aperture < _NO_APERTURE
    elif gap > _WIDE_GAP:
        problem = (
            f"{size}, with {gap:.3g} between neighbours, so many directions look alike. "
            f"{_why_large(gap, speed)}"
        )
        refuse = gap > _ABSURD_GAP
    else:
        return array_from_wavelengths(points)
    if refuse:
        raise ValueError(problem)
    warnings.warn(problem, stacklevel=2)
    return array_from_wavelengths(points)


def _why_small(aperture: float, frequency: float, speed: float | None) -> str:
    causes = [
        f"for {frequency:g} {unit} give --frequency {frequency:g}e{power}"
        for unit, power in (("kHz", 3), ("MHz", 6), ("GHz", 9))
        if 0.1 <= aperture * 10**power <= 300 and frequency < 1e5
    ]
    advice = f"The carrier is in hertz: {', or '.join(causes)}." if causes else ""
    if speed is None and frequency < 1e7 and 0.1 <= aperture * SPEED_OF_LIGHT / 343 <= 1000:
        advice += " For sound, give --speed: 343 in air, 1500 in water."
    return advice.strip() or (
        "Check that --frequency is the carrier in hertz, not in MHz or the sample rate, and that "
        "the positions are in metres."
    )


def _why_large(gap: float, speed: float | None) -> str:
    unit = "millimetres" if gap > _ABSURD_GAP else "centimetres or inches"
    return (
        f"The positions are probably in {unit}: give them in metres, or name the unit in the "
        f"table's heading. Otherwise check --frequency{' and --speed' if speed else ''}."
    )
