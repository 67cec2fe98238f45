"""Messages in the reader's terms: Python's parameters, or the command's flags."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# Not a context variable, since worker threads must word their errors as the main one does.
_in_command = False
_FLAG_NAMES = {
    "n_sources": "sources",
    "subarray_size": "subarray",
    "calibrator": "calibration",
    "estimator": "method",
    "heading": "compass",
}
_FLAGS = frozenset(
    {"background", "band", "covariance", "elevation", "frequency", "grid", "hop", "remove_dc"}
    | {
        "channels",
        "conjugate",
        "positions",
        "sample_rate",
        "snapshots",
        "speed",
        "threshold",
        *_FLAG_NAMES,
    }
)
# A warning points past these packages, at the line that the user wrote.
_LIBRARIES = frozenset({"skdoa", "sklearn", "joblib", "contextlib", "dataclasses", "functools"})


@contextmanager
def command_line() -> Iterator[None]:
    """Word the messages made in this block for a user of the command."""
    global _in_command
    before, _in_command = _in_command, True
    try:
        yield
    finally:
        _in_command = before


def either(python: str, command: str) -> str:
    """Return the phrase that suits the reader."""
    return command if _in_command else python


def option(name: str) -> str:
    """Return a parameter's name, or in the command the flag that sets it, if there is one."""
    if _in_command and name in _FLAGS:
        return "--" + _FLAG_NAMES.get(name, name).replace("_", "-")
    return name


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, at the line of the user's code that led here."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_back and _package(frame) in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]
