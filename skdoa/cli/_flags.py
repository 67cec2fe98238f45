"""Reading the values of flags."""

from __future__ import annotations

import argparse
import math
from typing import Any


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
