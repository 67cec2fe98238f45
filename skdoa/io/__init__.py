"""From a capture file to scenes: readers and framing."""

import importlib
from typing import Any

from ._read import read
from ._recording import Recording, SceneBatch, frame
from ._tables import read_positions

__all__ = ["Calibrator", "Recording", "SceneBatch", "frame", "read", "read_positions"]


def __getattr__(name: str) -> Any:
    # A released path to a transformer, whose own package imports this one.
    if name == "Calibrator":
        return importlib.import_module("skdoa.preprocessing").Calibrator
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
