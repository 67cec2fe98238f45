"""Numbers as people, spreadsheets, MATLAB and NumPy spell them."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!")
_MISSING = {"", "na", "n/a", "null", "none", "?", "-", "tbd", "unknown", *SPREADSHEET_ERRORS}
_SHOWS_DECIMAL = {
    mark: re.compile(rf"[{mark}](?!\d{{3}}(?![\de]))\d|(?<![\d.,])(0|\d{{4,}})?[{mark}]\d", re.I)
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"(?<![\d.,])[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+(?!\d)")
    for mark, other in (".,", ",.")
}
_SIGNED_PART = re.compile(r"(?<=[\d.fn]) *([+-]) *(?=[^ ]*[ij]\)?$)")
_LEADING_UNIT = re.compile(r"(^|[+-])[ij]\*?([\d.]+(?:e[+-]?\d+)?)$")
_BARE_UNIT = re.compile(r"j(?<![\d.]j)", re.I)
_LONGEST_NUMBER = 200
TIME = re.compile(r"\s*(\d{1,4}([-/.])\d{1,2}\2\d{1,4}(?![\d,])|\d{1,2}:\d\d)")


def is_missing(cell: str) -> bool:
    """Whether a cell is blank, or a word for a missing value."""
    return cell.strip().lower() in _MISSING


def parse(cell: str, decimal: str) -> complex | float | None:
    """Return the number that a cell spells, NaN if it is missing, and None if it is text."""
    if decimal == ".":
        try:
            return float(cell)
        except ValueError:
            pass
    text = cell.strip().lower().removeprefix("'").removeprefix("=").strip('"')
    if text in _MISSING:
        return np.nan
    if len(text) > _LONGEST_NUMBER or not re.search(r"\d|nan|inf", text):
        return None
    text = _GROUPED[decimal].sub(lambda match: re.sub(r"\D", "", match[0]), text)
    if ("," if decimal == "." else ".") in text:
        return None
    text = re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", text.replace(",", "."))
    text = _LEADING_UNIT.sub(r"\1\2j", _SIGNED_PART.sub(r"\1", text)).replace("+-", "-")
    text = re.sub(r"\*?[ij](\)?)$", r"j\1", text)
    try:
        return complex(text) if "j" in text else float(text)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark. "I1" and "j2" are names."""
    if is_missing(cell) or re.fullmatch(r"\s*[ij]\d+\s*", cell, re.I):
        return False
    return any(parse(cell, mark) is not None for mark in ".,")


def parse_plain(cells: Sequence[str], decimal: str) -> NDArray | None:
    """Return many numbers at once, or None if any needs `parse`, which is far slower."""
    if decimal == ".":
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, cells), float, len(cells))
    text = "\n".join(cells)
    if decimal == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    text = text.replace("i", "j").replace("+-", "-").replace(" + ", "+").replace(" - ", "-")
    kind = complex if "j" in text else float
    if not _BARE_UNIT.search(text):
        with contextlib.suppress(ValueError):
            return np.fromiter(map(kind, text.split("\n")), kind, len(cells))
    return None


def find_decimal(cells: Iterable[str], delimiter: str) -> str | None:
    """Return the decimal mark of these numbers, or None if they have none."""
    text = "\n".join(cells)
    if "," not in text and (delimiter != ";" or "." not in text):
        return "." if "." in text else None
    shown = [mark for mark in ".," if _SHOWS_DECIMAL[mark].search(text)]
    if len(shown) == 1:
        return shown[0]
    if not shown and (both := re.search(r"\d([.,])\d{3}(?!\1)([.,])\d", text)):
        return both[2]
    if shown:
        raise ValueError("it mixes decimal points and decimal commas. Save it with one kind.")
    example = next(cell for cell in text.splitlines() if "," in cell or "." in cell)
    raise ValueError(
        f"{example.strip()[:40]!r} could have a decimal mark or a thousands mark. Say which "
        "character is the decimal mark with --decimal."
    )
