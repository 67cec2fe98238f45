"""Detections as text."""

from __future__ import annotations

import json
import sys
from typing import Any

from ..diagnostics import Detections

Row = dict[str, Any]
# Each field's name in CSV, its heading in a table, and its format there. New fields go last, since
# programs read the others by their places.
_FIELDS = {
    "angles": ("angle", "angles in degrees", "z7.2f"),
    "confidence": ("confidence", "", ".0%"),
    "elevations": ("elevation", "elevations", "z6.2f"),
    "bearings": ("bearing", "bearings", "z6.2f"),
    "power_db": ("power_db", "power (dB)", "z5.1f"),
    "band": ("band", "band (Hz)", ".10g"),
    "time": ("time", "time (s)", ".6g"),
    "margins": ("margin", "margins", "5.2f"),
    "ids": ("id", "ids", "d"),
    "utc": ("utc", "UTC", ""),
    "flags": ("flags", "flags", ""),
}
_ONE_CELL = ("time", "utc", "flags")


class Printer:
    """Writes rows as "table", "json" or "csv". The first row settles the columns."""

    def __init__(self, style: str) -> None:
        self._style = style
        self._widths: dict[str, int] = {}

    def write(self, found: Detections) -> None:
        """Write rows at once, after the heading if they are the first."""
        rows, lines = found.to_rows(), []
        if self._style != "json" and not self._widths:
            widths = dict.fromkeys(_ONE_CELL, 1) | {"band": 2}
            n_sources = found.angles.shape[1]
            self._widths = {f: int(widths.get(f) or n_sources) for f in _FIELDS if f in rows[0]}
            lines.append(self._csv_heading() if self._style == "csv" else self._table_heading())
        line: Any = json.dumps if self._style == "json" else getattr(self, f"_{self._style}_line")
        sys.stdout.write("\n".join([*lines, *map(line, rows)]) + "\n")
        sys.stdout.flush()

    def _csv_heading(self) -> str:
        names = ["scene", "count"]
        for field, width in self._widths.items():
            ends = ("low", "high") if field == "band" else range(1, width + 1)
            names += [field] if field in _ONE_CELL else [f"{_FIELDS[field][0]}_{e}" for e in ends]
        return ",".join(names)

    def _csv_line(self, row: Row) -> str:
        cells = [row["scene"], row["count"]]
        for field, width in self._widths.items():
            values = [" ".join(row[field])] if field == "flags" else _values(row, field)
            cells += [*values, *[None] * (width - len(values))]
        return ",".join("" if cell is None else str(cell) for cell in cells)

    def _table_heading(self) -> str:
        first, *others = filter(None, (_FIELDS[field][1] for field in self._widths))
        first += " (confidence)" * ("confidence" in self._widths)
        return "  |  ".join([f"scene  sources  {first}", *others])

    def _table_line(self, row: Row) -> str:
        shown = {
            field: ["-" if v is None else format(v, _FIELDS[field][2]) for v in _values(row, field)]
            for field in self._widths
        }
        angles = shown.pop("angles")
        if sure := shown.pop("confidence", None):
            angles = [f"{angle} ({p})" for angle, p in zip(angles, sure, strict=True)]
        first = f"{row['scene']:5d}  {row['count']:7d}  {'  '.join(angles) or 'no source'}"
        cells = ((" to " if field == "band" else "  ").join(v) or "-" for field, v in shown.items())
        return "  |  ".join([first, *cells])


def _values(row: Row, field: str) -> list[Any]:
    values = row.get(field, [])
    return values if isinstance(values, list) else [values]
