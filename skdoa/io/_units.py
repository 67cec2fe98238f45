"""Units of length, as a table of positions names them."""

from __future__ import annotations

import re
from typing import NamedTuple

from ._text import words


class Unit(NamedTuple):
    """A size in metres, or in wavelengths."""

    size: float
    in_wavelengths: bool = False


METRE = Unit(1.0)
_METRIC = {"": ("m", 1.0), "milli": ("mm", 1e-3), "centi": ("cm", 1e-2), "deci": ("dm", 0.1)}
_METRIC |= {"kilo": ("km", 1e3), "micro": ("μm", 1e-6)}
_UNITS = {
    **{
        name: Unit(size)
        for prefix, (symbol, size) in _METRIC.items()
        for name in (symbol, f"{prefix}metre", f"{prefix}meter")
    },
    **dict.fromkeys(("um", "micron"), Unit(1e-6)),
    **dict.fromkeys(("in", "inch", "inches"), Unit(0.0254)),
    **dict.fromkeys(("ft", "foot", "feet"), Unit(0.3048)),
    **dict.fromkeys(("yd", "yard"), Unit(0.9144)),
    **dict.fromkeys(("mil", "thou"), Unit(2.54e-5)),
    **dict.fromkeys(("wavelength", "lambda", "λ", "wl", "wvl"), Unit(1.0, in_wavelengths=True)),
}
_IN_A_TITLE = re.compile(
    r"(?:\bunits?\W+(?:(?:are|is|of|in)\s+)*|\bin\s+(?:units of\s+)?|[(\[])"
    r"((?:half\W)?[^\W\d_]+(?:/2)?)",
    re.I,
)
_AFTER_A_NUMBER = re.compile(r"(.*\d\.?) *([^\W\d_]+|\")")


def _lookup(word: str) -> Unit | None:
    return _UNITS.get(word) or (
        _UNITS.get(word[:-1]) if len(word) > 3 and word[-1] == "s" else None
    )


def unit_in(name: str) -> Unit | None:
    """Return the unit in a name such as "x (in)", "y_mm" or "z in feet"."""
    parts = words(re.sub(r"(?i)^([xyz])(?=[cm]?m$)", r"\1 ", name).replace('"', " in"))
    unit = next(filter(None, map(_lookup, reversed(parts))), None)
    if unit and unit.in_wavelengths and ("half" in parts or parts[-1] == "2"):
        return Unit(0.5, in_wavelengths=True)
    return unit


def only_unit(cell: str) -> Unit | None:
    """Return the unit that a cell names, if it holds nothing else."""
    return _lookup(cell.strip(" ()[]").lower())


def units_in_title(title: str) -> set[Unit]:
    """Return the units in phrases such as "units: mm" or "in inches", but not in "42 mm ring"."""
    return set(filter(None, map(unit_in, _IN_A_TITLE.findall(title))))


def split_unit(cell: str) -> tuple[str, Unit | None]:
    """Divide a cell such as "12.5 mm" into its number and its unit."""
    match = _AFTER_A_NUMBER.fullmatch(cell.strip()[:100])
    unit = match and unit_in(match[2])
    return (match[1], unit) if match and unit else (cell, None)
