"""Tables of sensor positions."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._files import FilePath
from ._errors import reading
from ._tables import _UNITS, _words
from ._text import read_table


class Geometry(NamedTuple):
    """Sensor positions, in metres unless ``in_wavelengths``."""

    positions: NDArray
    in_wavelengths: bool


def read_geometry(path: FilePath, *, decimal: str | None = None) -> Geometry:
    """Read a text table of sensor positions."""
    return Geometry(read_positions(path, decimal=decimal), False)


def read_positions(path: FilePath, *, decimal: str | None = None) -> NDArray:
    """Read a text table of sensor positions.

    Parameters
    ----------
    path : str or path
        One row for each sensor: x, y and optionally z, in metres. With a header, the columns
        named x, y and z are used, in mm or cm where a name says so. A bare single column is y.
    decimal : {".", ","}, optional
        The decimal mark, where the file leaves it ambiguous.

    Returns
    -------
    ndarray of shape (n_sensors, 2) or (n_sensors, 3)
        Metres.
    """
    with reading(Path(path)):
        values, names, is_complex = read_table(Path(path), decimal)
        if is_complex.any() or not np.isfinite(values).all():
            raise ValueError("positions must be real numbers, with none missing.")
        axes = {}
        for words, column in zip(map(_words, names or []), values.real.T, strict=False):
            if axis := next((word for word in words if word in ("x", "y", "z")), None):
                axes[axis] = column * next((_UNITS[word] for word in words if word in _UNITS), 1)
        if not axes:
            if values.shape[1] > 3:
                raise ValueError("it needs a row of x, y and optionally z for each sensor.")
            axes = dict(zip("xyz" if values.shape[1] > 1 else "y", values.real.T, strict=False))
        wanted = "xyz" if "z" in axes else "xy"
        return np.column_stack([axes.get(axis, np.zeros(len(values))) for axis in wanted])
