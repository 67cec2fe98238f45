"""From an estimator's ``array``, ``grid`` and ``elevation`` to its space of directions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._validation import check_number
from .._wording import either
from ..arrays import SensorArray, require_elevation
from ._arc import Arc
from ._sky import Sky
from ._space import DirectionSpace

Elevation = bool | float | Sequence[float] | None


def check_elevation(elevation: Any) -> bool | float | tuple[float, float] | None:
    """Return an ``elevation`` parameter as None, True, a float or a rising pair of floats."""
    if elevation is None or isinstance(elevation, bool | np.bool_):
        return True if elevation else None
    values = list(elevation) if np.iterable(elevation) else [elevation]
    if isinstance(elevation, str) or (np.iterable(elevation) and len(values) != 2):
        raise ValueError(
            f"elevation must be None, True, degrees, or (low, high) in degrees; got {elevation!r}."
        )
    for value in values:
        check_number(value, "elevation", -90, 90)
    if len(values) == 1:
        return float(values[0])
    if values[0] >= values[1]:
        raise ValueError(
            f"{either('elevation=(low, high)', '--elevation LOW HIGH')} must rise, got "
            f"{elevation!r}. To fix it, give one number."
        )
    return float(values[0]), float(values[1])


def direction_space(
    array: SensorArray,
    grid: ArrayLike | None = None,
    elevation: Elevation = None,
    *,
    aliases: bool = True,
) -> DirectionSpace:
    """Return the directions to search, or refuse a search that the array cannot make.

    Parameters
    ----------
    array : SensorArray
        The geometry.
    grid : array-like of shape (n_grid,) or (n_grid, 2), optional
        Azimuths in degrees; by default the array's field of view. In a search of elevation only
        their ends matter, and azimuths with elevations may be given instead.
    elevation : None, float, (float, float) or True, default=None
        None keeps sources in the x-y plane, and a number fixes their elevation in degrees. A pair
        searches that range. True searches all that the array tells apart: above a horizontal
        array, in front (+x) of an upright one, and the whole sphere for a solid one.
    aliases : bool, default=True
        False is for wideband methods, in which aliases move with frequency and wash out. The
        array, in wavelengths of the highest frequency, then only sets how fine the search is.

    Returns
    -------
    DirectionSpace

    Examples
    --------
    >>> from skdoa import URA
    >>> from skdoa.directions import direction_space
    >>> sky = direction_space(URA(4, 4), elevation=True)
    >>> sky.n_angles, sky.grid.shape[1], sky.elevations
    (2, 2, (0.0, 90.0))
    """
    checked = check_elevation(elevation)
    if checked:
        require_elevation(array)
    if checked is True or isinstance(checked, tuple):
        return Sky(array, grid, checked if isinstance(checked, tuple) else None, aliases)
    return Arc(array, grid, checked or None, aliases)
