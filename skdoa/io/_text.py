"""Delimited text, as people and spreadsheets save it, read into numbers."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._files import check_size

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!")
_MISSING = {"", "na", "n/a", "null", "none", *_SPREADSHEET_ERRORS}
_COMMENT = re.compile(rf"\s*(?!{'|'.join(map(re.escape, _SPREADSHEET_ERRORS))})(#|%|//|```)", re.I)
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
_TIME = re.compile(r"^\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d)")


class Table(NamedTuple):
    """Complex values of shape (n_rows, n_columns), and what the text said about each column."""

    values: NDArray
    names: list[str] | None
    is_complex: NDArray


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding)
    head = raw[:4096]
    if head.count(0) > len(head) // 4:
        return raw.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Only titles and names can differ between code pages; the digits are the same in all.
        return raw.decode("latin-1")


def _parse(cell: str, decimal: str) -> complex | float | None:
    """Return the number that a cell spells, NaN if it is blank, and None if it is text."""
    if decimal == ".":
        try:
            return float(cell)
        except ValueError:
            pass
    text = cell.strip().lower().removeprefix("'").removeprefix("=").strip('"')
    if text in _MISSING:
        return np.nan
    text = _GROUPED[decimal].sub(lambda match: re.sub(r"\D", "", match[0]), text)
    if ("," if decimal == "." else ".") in text or not re.search(r"\d|nan|inf", text):
        return None
    text = re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", text.replace(",", "."))
    text = _LEADING_UNIT.sub(r"\1\2j", _SIGNED_PART.sub(r"\1", text)).replace("+-", "-")
    text = re.sub(r"\*?[ij](\)?)$", r"j\1", text)
    try:
        return complex(text) if "j" in text else float(text)
    except ValueError:
        return None


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # MATLAB prints "1 + 2i" with spaces that are not separators.
        return re.sub(r" ([+-]) ", r"\1", line).split()
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def _is_number(cell: str) -> bool:
    return cell.lower() not in _MISSING and any(_parse(cell, mark) is not None for mark in ".,")


def _find_delimiter(lines: list[str]) -> str:
    sample = lines[len(lines) // 2 :][:20]
    for delimiter in ";\t|":
        if sum(delimiter in line for line in sample) > len(sample) / 2:
            return delimiter

    def numeric_share(delimiter: str) -> float:
        cells = [cell for line in sample for cell in _split(line, delimiter) if cell]
        return sum(map(_is_number, cells)) / max(1, len(cells))

    return max(", ", key=numeric_share)


def _find_decimal(cells: list[str], delimiter: str) -> str:
    text = "\n".join(cell for cell in cells if not _TIME.match(cell))
    if "," not in text and (delimiter != ";" or "." not in text):
        return "."
    shown = [mark for mark in ".," if _SHOWS_DECIMAL[mark].search(text)]
    if len(shown) == 1:
        return shown[0]
    if not shown and (both := re.search(r"\d([.,])\d{3}(?!\1)([.,])\d", text)):
        return both[2]
    if shown:
        raise ValueError("it mixes decimal points and decimal commas. Save it with one kind.")
    example = next(cell for cell in text.splitlines() if "," in cell or "." in cell)
    raise ValueError(
        f"{example!r} could have a decimal mark or a thousands mark. Say which character is the "
        "decimal mark with --decimal."
    )


def read_table(path: Path, decimal: str | None) -> Table:
    """Read the numeric columns of a text file, past its titles, comments and blank lines."""
    check_size(16 * path.stat().st_size, "Its text")
    text = unicodedata.normalize("NFKC", _decode(path.read_bytes()))
    text = re.sub("[\u2212\u2013]", "-", re.sub("[\ufeff\u200b\x1a]", "", text)).replace(
        "\u2019", "'"
    )
    if "\0" in text:
        raise ValueError("it is not text. If it is raw IQ, give --dtype.")
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;|"')]
    data = [line for _, line in lines if not _COMMENT.match(line)]
    delimiter = _find_delimiter(data)

    rows: list[tuple[int, list[str]]] = []
    heading: list[str] = []
    for number, line in lines:
        comment = _COMMENT.match(line)
        cells = _split(line[comment.end() if comment else 0 :], delimiter)
        if rows and (comment or cells == heading):
            continue
        if not comment and (rows or _starts_data(cells)):
            rows.append((number, cells))
        elif (len(cells) >= len(heading) or not comment) and not _are_units(cells, heading):
            heading = cells
    if not rows:
        raise ValueError("it has no rows of numbers.")
    return _to_table(rows, heading, delimiter, decimal)


def _are_units(cells: list[str], heading: list[str]) -> bool:
    """Whether a row repeats itself under a heading of as many different names."""
    return len(set(cells)) < len(cells) == len(set(heading))


def _starts_data(cells: list[str]) -> bool:
    """Whether a row is numbers, after at most a label such as a time or a sensor's name."""
    filled = [cell for cell in cells if cell.lower() not in _MISSING]
    numeric = [_is_number(cell) or bool(_TIME.match(cell)) for cell in filled]
    if not any(map(_is_number, filled)):
        return False
    return all(numeric) or sum(numeric) > max(1, len(numeric) / 2)


def _to_table(
    rows: list[tuple[int, list[str]]], heading: list[str], delimiter: str, decimal: str | None
) -> Table:
    width = max(
        max((i + 1 for i, cell in enumerate(cells) if cell), default=0) for _, cells in rows
    )
    for number, cells in rows:
        if len(cells) < width:
            raise ValueError(
                f"line {number} has {len(cells)} values where others have {width}, so it is "
                "truncated or not data. Mend or remove that line."
            )
    # pandas heads unnamed columns 0, 1, 2...
    first = [cell for cell in rows[0][1] if cell]
    if len(rows) > 1 and len(first) > 1 and first == list(map(str, range(len(first)))):
        heading, rows = rows[0][1], rows[1:]
    kept = [i for i in range(width) if any(_is_number(cells[i]) for _, cells in rows)]
    if interior := [i for i in range(kept[0], kept[-1]) if not any(cells[i] for _, cells in rows)]:
        raise ValueError(f"column {interior[0] + 1} is empty. Remove it, or fill it.")
    decimal = decimal or _find_decimal([cells[i] for _, cells in rows for i in kept], delimiter)

    values, is_complex = np.empty((len(rows), len(kept)), complex), np.zeros(len(kept), bool)
    for row, (number, cells) in enumerate(rows):
        for column, index in enumerate(kept):
            value = _parse(cells[index], decimal)
            if value is None:
                raise ValueError(
                    f"line {number} holds {cells[index][:40]!r}, not a number. Mend it."
                )
            values[row, column] = value
            is_complex[column] |= isinstance(value, complex)
    named = len(heading) >= width and sum(bool(heading[i]) for i in kept) >= len(kept) - 1
    named = named and any(heading[i] for i in kept[-1:])
    return Table(values, [heading[i] for i in kept] if named else None, is_complex)
