"""From a capture file to scenes: readers and framing."""

import importlib
from typing import Any

from ._framing import Framer, SceneBatch, Segment, frame
from ._geometry import array_from_metres, array_from_wavelengths
from ._matrices import DATASET_VERSION, read_variables
from ._positions import Geometry, read_geometry, read_positions
from ._read import read
from ._recording import Recording

__all__ = [
    "DATASET_VERSION",
    "Calibrator",
    "Framer",
    "Geometry",
    "Recording",
    "SceneBatch",
    "Segment",
    "array_from_metres",
    "array_from_wavelengths",
    "frame",
    "read",
    "read_geometry",
    "read_positions",
    "read_variables",
]


def __getattr__(name: str) -> Any:
    # A released path to a transformer, whose own package imports this one.
    if name == "Calibrator":
        return importlib.import_module("skdoa.preprocessing").Calibrator
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
