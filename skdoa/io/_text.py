"""Where a text table's titles and heading end, and its rows begin."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ._cells import TIME, is_missing, is_number
from ._lines import COMMENT, Line, Row, find_delimiter, read_lines, split

# The layout is judged from this many of the first lines and columns.
_FEWEST_LINES, _MOST_LINES, SURVEYED_COLUMNS = 4, 2000, 64
_SMALL_WORDS = {"the", "is", "are", "of", "and", "with", "from", "for", "in"}
_UNIT = re.compile(r"[(\[].*[)\]]|[mkμn]?[msv]|cm|in|ft|(milli|centi)?met(re|er)s?|inch(es)?|feet")


class Sheet(NamedTuple):
    """A table as text. ``names`` and ``units`` are empty where it has no such row."""

    titles: list[str]
    names: list[str]
    units: list[str]
    delimiter: str
    pieces: Iterator[list[Line]]

    def rows(self, lines: Iterable[Line]) -> list[Row]:
        """Split lines into cells."""
        return [(number, split(line, self.delimiter)) for number, line in lines]


def words(name: str) -> list[str]:
    """Split a name such as "Ch10_imagPart" into its words and numbers."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def open_sheet(
    path: Path, decimal: str | None, is_value: Callable[[str], bool] = is_number
) -> Sheet:
    """Find a table's heading, and stream its rows, past comments and repeated headings."""
    later, head = read_lines(path), list[Line]()
    for piece in later:
        head += piece
        n_rows = sum(not COMMENT.match(line) for _, line in head)
        if n_rows >= _FEWEST_LINES:
            break
        head = head if n_rows else head[-_MOST_LINES:]
    delimiter = find_delimiter(head, decimal, is_value)
    start, columns = _first_row(head, delimiter, is_value)
    titles, names, units = _heading([line for _, line in head[:start]], delimiter, columns)
    repeats = {line for _, line in head[:start]}
    pieces = (
        [line for line in piece if line[1] not in repeats and not COMMENT.match(line[1])]
        for piece in itertools.chain(_small_pieces(head[start:]), later)
    )
    return Sheet(titles, names, units, delimiter, filter(None, pieces))


def _small_pieces(lines: list[Line]) -> Iterator[list[Line]]:
    """Keep very long lines apart, since their cells take many times their memory."""
    if max(len(line) for _, line in lines) < 2**20:
        yield lines
    else:
        yield from ([line] for line in lines)


def _first_row(
    lines: list[Line], delimiter: str, is_value: Callable[[str], bool]
) -> tuple[int, list[int]]:
    """Return the place of the first row of data, and the columns that hold numbers."""

    def kinds(line: str) -> str:
        """Spell a row with n for a number, t for text, and a space for a missing value."""
        cells = split(line[: 100 * SURVEYED_COLUMNS], delimiter)[:SURVEYED_COLUMNS]
        if all(_UNIT.fullmatch(cell) or cell == "-" for cell in map(str.strip, cells) if cell):
            return "".join("n" if is_value(cell) else "t" for cell in cells)
        return "".join(" " if is_missing(c) else "n" if is_value(c) else "t" for c in cells)

    rows = [(place, line) for place, (_, line) in enumerate(lines) if not COMMENT.match(line)]
    del rows[_MOST_LINES:]
    last = (row for _, line in reversed(rows) if "n" in (row := kinds(line)))
    body = list(itertools.islice(last, min(30, (len(rows) + 1) // 2)))
    counts = Counter(column for row in body for column, kind in enumerate(row) if kind == "n")
    if not counts:
        raise ValueError("it has no rows of numbers. Check that it is the right file.")
    columns = sorted(column for column, n in counts.items() if 2 * n > max(counts.values()))

    above: list[tuple[int, str]] = []
    for place, line in rows:
        row = kinds(line).ljust(SURVEYED_COLUMNS)
        above.append((place, "".join(row[column] for column in columns)))
        if set(above[-1][1]) == {"n"}:
            break
    # A row with a blank or a slip is still a row: only a heading or a "name, value" line is not.
    has_heading = any(set(row) == {"t"} for _, row in above)
    start = above[-1][0]
    for place, row in reversed(above[:-1]):
        cells = split(lines[place][1][: 100 * SURVEYED_COLUMNS], delimiter)
        is_title = len(cells) <= columns[0] and not TIME.match(cells[0])
        is_name = row[0] == "t" and not re.search(r"\d", cells[columns[0]])
        is_setting = is_name and 2 * row.count("n") <= len(row)
        if (is_title and not has_heading) or ("t" in row and "n" not in row):
            break
        if is_setting and (not has_heading or row.count("n") < row.count("t") or " " in row):
            break
        start = place
    return start, columns


def _heading(
    lines: list[str], delimiter: str, columns: list[int]
) -> tuple[list[str], list[str], list[str]]:
    """Divide the lines above the data into titles, the columns' names, and their units."""
    found: list[tuple[str, list[str], bool]] = []
    for line in lines:
        comment = COMMENT.match(line)
        # "#,x,y" heads an index column, and "# x,y" is NumPy's heading.
        text = line[comment.end() :] if comment else line
        if delimiter == " ":
            text = re.sub(r"(?<=\w) +(?=[(\[])", "", text)
            text = text.replace(",", " ") if comment else text
        cells = [cell.strip().strip('"') for cell in split(text, delimiter)]
        if delimiter == " " and _is_prose(cells, columns[-1] + 1):
            continue
        filled = sum(
            column < len(cells) and any(map(str.isalnum, cells[column])) for column in columns
        )
        is_remark = comment and found and not (found[-1][2] or _are_units(cells, found[-1][1]))
        if len(cells) > columns[-1] and filled >= max(1, len(columns) - 1) and not is_remark:
            found.append((line, cells, bool(comment)))
    if not found:
        return lines, [], []
    n_rows = 2 if len(found) > 1 and _are_units(found[-1][1], found[-2][1]) else 1
    used = found[-n_rows:]
    titles = [line for line in lines if line not in [own for own, _, _ in used]]
    return titles, used[0][1], used[1][1] if n_rows == 2 else []


def _is_prose(cells: list[str], width: int) -> bool:
    """Whether words fall over the columns by chance, as in "microphone positions x y z"."""
    over, beyond = ({cell.lower() for cell in part} for part in (cells[:width], cells[width:]))
    return bool((over & _SMALL_WORDS and over != {"in"}) or beyond & {"x", "y"})


def _are_units(cells: list[str], names: list[str]) -> bool:
    """Whether a row under the names is known units, or repeats itself where they do not."""
    filled, named = [cell for cell in cells if cell.strip("-")], list(filter(None, names))
    if all(_UNIT.fullmatch(cell.lower()) for cell in filled):
        return True
    is_iq = {"i", "q"} <= {cell.lower() for cell in filled}
    return not is_iq and len(set(filled)) < len(filled) <= len(named) == len(set(named))
