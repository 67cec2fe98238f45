"""The numeric columns of a text table, read within limits."""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._cells import TIME, find_decimal, is_missing, is_number, parse, parse_plain
from ._lines import TOO_LARGE, Line, Row, count_lines
from ._text import SURVEYED_COLUMNS, open_sheet

MAX_TEXT_BYTES, MAX_TEXT_LINES, MAX_TEXT_VALUES = 256 * 2**20, 10_000_000, 50_000_000
_SURVEYED_ROWS = 200
_NEARLY_A_NUMBER = re.compile(r"\s*[(+-]*\d*[.,]\d")


class Table(NamedTuple):
    """Real or complex values of shape (n_rows, n_columns), and the columns' names if any."""

    values: NDArray
    names: list[str] | None


def _check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(f"it passes the limit for text, {limit:,} {what}. {TOO_LARGE}")


def read_table(path: Path, decimal: str | None) -> Table:
    """Read the numeric columns of a text file, past its titles, comments and blank lines."""
    _check_limit(-(-path.stat().st_size // 2**20), MAX_TEXT_BYTES // 2**20, "MiB")
    _check_limit(n_lines := count_lines(path), MAX_TEXT_LINES, "lines")
    sheet = open_sheet(path, decimal)
    rows, names = sheet.rows(next(sheet.pieces)), sheet.names
    if _numbers_the_columns(rows[0][1]) and (
        rest := rows[1:] or sheet.rows(next(sheet.pieces, []))
    ):
        rows, names = rest, [cell.strip() for cell in rows[0][1]]
    kept, width = _numeric_columns(rows, names)
    _check_limit((n_lines - rows[0][0]) * len(kept), MAX_TEXT_VALUES, "values")

    def parsed(rows: list[Row]) -> NDArray:
        nonlocal decimal
        cells = _cells(rows, kept, width)
        decimal = decimal or find_decimal(cells, sheet.delimiter)
        return _values(cells, [number for number, _ in rows], decimal or ".")

    blocks = [parsed(rows)]
    n_values = blocks[0].size
    for lines in sheet.pieces:
        is_plain = decimal == "." and len(kept) == width and blocks[-1].dtype.kind == "f"
        block = _loaded(lines, sheet.delimiter, width) if is_plain else None
        blocks.append(parsed(sheet.rows(lines)) if block is None else block)
        _check_limit(n_values := n_values + blocks[-1].size, MAX_TEXT_VALUES, "values")
    if len(names) == kept[-1] and not kept[0] and sheet.delimiter == " ":
        # R and pandas print no name over their index.
        names = ["", *names]
    last = names[kept[-1] : kept[-1] + 2]
    if len(last) == 2 and last[1] and len({re.sub(r"\d+", "", name) for name in last}) == 1:
        warnings.warn(f"In {path}, column {last[1][:40]!r} has no numbers.", stacklevel=2)
    named = len(names) > kept[-1] and names[kept[-1]]
    return Table(np.concatenate(blocks), [names[i] for i in kept] if named else None)


def _loaded(lines: list[Line], delimiter: str, width: int) -> NDArray | None:
    """Return rows of plain real numbers by NumPy's parser, which is several times as fast."""
    texts, separator = [line for _, line in lines], None if delimiter == " " else delimiter
    try:
        block = np.loadtxt(texts, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return block if block.shape == (len(lines), width) else None


def _numbers_the_columns(cells: list[str]) -> bool:
    """Whether a row is a heading such as pandas's 0, 1, 2, or "time", 1, 2, 3."""
    is_labelled = not is_number(cells[0])
    filled = [cell.strip() for cell in cells[is_labelled:] if cell.strip()]
    counts = (map(str, range(start, start + len(filled))) for start in range(1 + is_labelled))
    return len(filled) > 1 and not TIME.match(cells[0]) and any(filled == [*c] for c in counts)


def _filled_width(cells: list[str]) -> int:
    return next((len(cells) - n for n, cell in enumerate(reversed(cells)) if cell.strip()), 0)


def _numeric_columns(rows: list[Row], names: list[str]) -> tuple[list[int], int]:
    """Return the columns of numbers, and how many columns there are with those of text."""
    width = max(_filled_width(cells) for _, cells in rows)
    surveyed = rows[:: -(-len(rows) // _SURVEYED_ROWS)]
    kept, empty = [], []
    for index in range(min(width, SURVEYED_COLUMNS)):
        filled = [row[index] for _, row in surveyed if index < len(row) and row[index].strip()]
        present = [cell for cell in filled if not is_missing(cell)]
        # A column of numbers that are misspelt is refused, not dropped as a column of remarks.
        n_numbers = sum(
            is_number(cell) or bool(_NEARLY_A_NUMBER.match(cell) and not TIME.match(cell))
            for cell in present
        )
        if filled and 2 * n_numbers >= len(present):
            kept.append(index)
        elif not any(index < len(row) and row[index].strip() for _, row in rows):
            empty.append(index)
    kept += range(SURVEYED_COLUMNS, width)
    if not kept:
        raise ValueError("it has no column of numbers. Check that it is the right file.")
    if interior := [index for index in empty if kept[0] < index < kept[-1]]:
        raise ValueError(f"column {interior[0] + 1} is empty. Remove it, or fill it.")
    return kept, max(width, _filled_width(names) if kept[-1] + 1 < width else 0)


def _cells(rows: list[Row], kept: list[int], width: int) -> list[str]:
    """Return the cells of the kept columns, row after row."""
    needed = kept[-1] + 1
    for number, cells in rows:
        if len(cells) != width and (len(cells) < needed or any(map(is_number, cells[width:]))):
            raise ValueError(
                f"line {number} has {_filled_width(cells)} values where others have {width}, so "
                "it is truncated or not data. Mend or remove that line."
            )
    if needed - kept[0] == len(kept):
        return list(itertools.chain.from_iterable(cells[kept[0] : needed] for _, cells in rows))
    return [cells[index] for _, cells in rows for index in kept]


def _values(cells: list[str], numbers: Sequence[int], decimal: str) -> NDArray:
    """Return a row of values for each line. Only the few cells near an odd one go slowly."""
    if (values := parse_plain(cells, decimal)) is None:
        parts = []
        for start in range(0, len(cells), 64):
            some = cells[start : start + 64]
            if (part := parse_plain(some, decimal)) is None:
                parsed = [parse(cell, decimal) for cell in some]
                if None in parsed:
                    place = start + parsed.index(None)
                    raise ValueError(
                        f"line {numbers[place * len(numbers) // len(cells)]} holds "
                        f"{cells[place].strip()[:40]!r}, not a number. Mend it."
                    )
                part = np.array(parsed)
            parts.append(part)
        values = np.concatenate(parts)
    return values.reshape(len(numbers), -1)
