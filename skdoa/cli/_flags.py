"""Reading the values of flags."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import SensorArray


def finite(text: str) -> float:
    """Read a finite number."""
    if not math.isfinite(number := float(text)):
        raise ValueError(text)
    return number


class Elevation(argparse.Action):
    """Stores what an estimator's ``elevation`` takes: True, a number, or a range."""

    def __call__(self, parser: Any, options: Any, values: Any, flag: str | None = None) -> None:
        try:
            ends = tuple(map(finite, values))
        except ValueError:
            parser.error("--elevation takes degrees or nothing, so name the file before it")
        if len(ends) > 2:
            parser.error("--elevation takes nothing, one number, or LOW HIGH")
        options.elevation = ends if len(ends) == 2 else ends[0] if ends else True


def refuse(options: argparse.Namespace, case: str, *flags: str) -> None:
    """Refuse each of these flags that was given, since it would be ignored."""
    for flag in flags:
        value = getattr(options, flag)
        if value is not None and value is not False:
            raise ValueError(f"--{flag.replace('_', '-')} does not apply to {case}. Leave it out.")


def sector_grid(array: SensorArray, ends: Sequence[float]) -> NDArray:
    """Return the azimuths for --grid. A sector whose end is below its start crosses 180 degrees."""
    low, high = ends
    crosses = high < 0 < low and np.ptp(array.field_of_view) == 360
    if not 0 < high + 360 * crosses - low <= 360:
        raise ValueError("--grid takes LOW HIGH in degrees, rising, and at most 360 apart.")
    return array.default_grid((low, high + 360 * crosses))
