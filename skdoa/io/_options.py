"""What a user can say about a file that the file does not say itself."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Hints:
    """The keyword arguments of `read`."""

    n_sensors: int | None = None
    sensor_axis: int | None = None
    variable: str | None = None
    dtype: str | None = None
    iq: str | None = None
    decimal: str | None = None
    real: bool = False
