"""A text file in any encoding, a piece at a time, as rows of cells."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ._cells import SPREADSHEET_ERRORS

Line = tuple[int, str]
Row = tuple[int, list[str]]

_PIECE = 2**18
_MAX_LINE_CHARACTERS, _MAX_LINE_CELLS = 2**26, 2**21
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\ufeff": "", "\u200b": ""}
_ERRORS = "|".join(map(re.escape, SPREADSHEET_ERRORS))
COMMENT = re.compile(rf"\s*(?!{_ERRORS})(#|%|//|```)", re.I)
_LATE_COMMENT = re.compile(rf"(?<=[\d)ij])\s+(?!{_ERRORS})(#|%|//) .*", re.I)
_OPEN_QUOTE = re.compile(r'(^|[,;\t]) *"[^"]*$')
_MOST_LINES_IN_A_CELL = 5
TOO_LARGE = "Split it, or store it as .npy or raw samples, which are streamed."


def _pieces_of_bytes(path: Path) -> Iterator[bytes]:
    with open(path, "rb") as file:
        yield from iter(lambda: file.read(_PIECE), b"")


def count_lines(path: Path) -> int:
    """Count a file's lines quickly, whichever ending they have."""
    counts = [(piece.count(b"\n"), piece.count(b"\r")) for piece in _pieces_of_bytes(path)]
    return max(map(sum, zip(*counts, strict=True)))


def _encoding(path: Path) -> str:
    with open(path, "rb") as file:
        head = file.read(4096)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook or an archive, not text. Save the sheet as CSV.")
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        for _ in codecs.iterdecode(_pieces_of_bytes(path), "utf-8"):
            pass
    except UnicodeDecodeError:
        # Only titles and names can differ between code pages; the digits are the same in all.
        return "cp1252"
    return "utf-8"


def read_lines(path: Path) -> Iterator[list[Line]]:
    """Give the lines that are not blank, with their numbers, some thousands at a time."""
    done = 0
    with open(path, encoding=_encoding(path), errors="replace") as file:
        while text := file.read(_PIECE):
            rest = file.readline(_MAX_LINE_CHARACTERS)
            if len(rest) == _MAX_LINE_CHARACTERS:
                raise ValueError(
                    f"a line is longer than the limit of {_MAX_LINE_CHARACTERS // 2**20} MiB. "
                    f"{TOO_LARGE}"
                )
            text = _plain(text + rest)
            lines = text.splitlines()
            if '"' in text:
                _join_quoted(lines)
            yield [line for line in enumerate(lines, done + 1) if line[1].strip(' \t,;|"')]
            done += len(lines)


def _plain(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        for odd, usual in _LOOKALIKES.items():
            text = text.replace(odd, usual)
    if "\0" in text:
        raise ValueError(
            "it holds a zero byte, so it is damaged or not text. Save it again as CSV; raw samples "
            "need an extension such as .cf32."
        )
    return text.replace("\x1a", "")


def _join_quoted(lines: list[str]) -> None:
    """Join the lines of a cell that has several. A stray quote must not swallow rows."""
    for start, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            later = lines[start + 1 : start + _MOST_LINES_IN_A_CELL]
            count = next((n for n, other in enumerate(later, 1) if other.count('"') % 2), 0)
            if count and not _OPEN_QUOTE.search(later[count - 1]):
                lines[start : start + count + 1] = [" ".join([line, *later[:count]]), *[""] * count]


def split(line: str, delimiter: str) -> list[str]:
    """Return a line's cells, which may have spaces around them."""
    if "#" in line or "%" in line or "/" in line:
        line = _LATE_COMMENT.sub("", line)
    if len(line) > _MAX_LINE_CELLS and line.count(delimiter) > _MAX_LINE_CELLS:
        raise ValueError(f"a line has more than the limit of {_MAX_LINE_CELLS} values. {TOO_LARGE}")
    if delimiter == " ":
        # MATLAB prints "1 + 2i" with spaces that are not separators.
        line = line.replace(" + ", "+").replace(" - ", "-")
        return re.findall(r'"[^"]*"|\S+', line) if '"' in line else line.split()
    if '"' in line:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.split(delimiter)


def find_delimiter(
    lines: Sequence[Line], decimal: str | None, is_value: Callable[[str], bool]
) -> str:
    """Return what separates the cells: a space stands for any run of white space."""
    data = [line[:2000] for _, line in lines if not COMMENT.match(line)]
    sample = data[len(data) // 2 :][:20]

    def numeric_share(delimiter: str) -> float:
        cells = [cell for line in sample for cell in split(line, delimiter) if cell.strip()]
        return sum(map(is_value, cells)) / max(1, len(cells))

    for delimiter in ";\t|":
        marked = [line for line in sample if delimiter in line.replace(",\t", ",").strip()]
        if len(marked) > len(sample) / 2 and numeric_share(delimiter):
            return delimiter
    # No one writes the pair 0, 5 as 0,05.
    if all(re.fullmatch(r"\s*[+-]?\d+(,\d+)?\s*", line) for line in sample) and (
        decimal == "," or any(re.search(r",0\d", line) for line in data)
    ):
        return " "
    return max(", ", key=numeric_share)
