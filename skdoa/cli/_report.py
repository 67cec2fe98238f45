"""An estimate's results, as text."""

from __future__ import annotations

import json
import math
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..io import SceneBatch

Row = dict[str, Any]
# What a row may hold for each source, with its name in CSV and its heading in a table.
_LISTS = {
    "elevations": ("elevation", "elevations"),
    "bearings": ("bearing", "bearings"),
    "power_db": ("power_db", "power (dB)"),
}


def make_rows(
    batch: SceneBatch, found: Any, bands: NDArray | None, heading: float | None
) -> list[Row]:
    """Return a row for each scene, from an estimator's detections."""
    two_angles = found.angles.ndim == 3
    azimuths = found.angles[..., 0] if two_angles else found.angles
    counts = (~np.isnan(azimuths)).sum(axis=1).tolist()

    def present(values: NDArray, digits: int = 3) -> list[list[float | None]]:
        # Adding 0 turns -0.0 into 0.0, and JSON has no infinity.
        rounded = (values.astype(float).round(digits) + 0).tolist()
        return [
            [value if math.isfinite(value) else None for value in row[:count]]
            for row, count in zip(rounded, counts, strict=True)
        ]

    columns = {"scene": batch.numbers.tolist(), "angles": present(azimuths), "count": counts}
    if found.confidence is not None:
        columns["confidence"] = present(found.confidence)
    if two_angles:
        columns["elevations"] = present(found.angles[..., 1])
    if heading is not None:
        columns["bearings"] = present((heading - azimuths).round(3) % 360)
    columns["power_db"] = present(found.power_db, 1)
    if bands is not None:
        digits = max(0, 3 - math.floor(math.log10(np.ptp(bands, axis=1).min())))
        columns["band"] = bands.round(digits).tolist()
    if batch.times is not None:
        columns["time"] = batch.times.round(9).tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


class Printer:
    """Writes rows as "table", "json" or "csv". The first row settles the columns."""

    def __init__(self, style: str, max_sources: int) -> None:
        self._style, self._width = style, max_sources
        self._fields: list[str] = []

    def write(self, rows: list[Row]) -> None:
        """Write rows at once, after the heading if they are the first."""
        if not rows:
            return
        lines: list[str] = []
        if self._style == "json":
            lines += map(json.dumps, rows)
        else:
            if not self._fields:
                later = ("confidence", *_LISTS, "band", "time")
                self._fields = ["angles", *(name for name in later if name in rows[0])]
                lines.append(self._csv_heading() if self._style == "csv" else self._table_heading())
            lines += map(self._csv_line if self._style == "csv" else self._table_line, rows)
        sys.stdout.write("\n".join(lines) + "\n")
        sys.stdout.flush()

    def _csv_heading(self) -> str:
        stems = {"angles": "angle", "confidence": "confidence"} | {
            k: v[0] for k, v in _LISTS.items()
        }
        names = ["scene", "count"]
        for field in self._fields:
            if field in stems:
                names += [f"{stems[field]}_{i + 1}" for i in range(self._width)]
            else:
                names += ["band_low", "band_high"] if field == "band" else [field]
        return ",".join(names)

    def _csv_line(self, row: Row) -> str:
        cells = [row["scene"], row["count"]]
        for field in self._fields:
            values = [row.get(field)] if field == "time" else row.get(field, [])
            width = {"time": 1, "band": 2}.get(field, self._width)
            cells += [*values, *[None] * (width - len(values))]
        return ",".join("" if cell is None else str(cell) for cell in cells)

    def _table_heading(self) -> str:
        titles = {k: v[1] for k, v in _LISTS.items()} | {"band": "band (Hz)", "time": "time (s)"}
        first = "scene  sources  angles in degrees" + " (confidence)" * (
            "confidence" in self._fields
        )
        return "  |  ".join([first, *(titles[name] for name in self._fields if name in titles)])

    def _table_line(self, row: Row) -> str:
        shown = [f"{angle:z7.2f}" for angle in row["angles"]]
        if "confidence" in row:
            shown = [f"{text} ({p:.0%})" for text, p in zip(shown, row["confidence"], strict=True)]
        cells = [f"{row['scene']:5d}  {row['count']:7d}  {'  '.join(shown) or 'no source'}"]
        for field in self._fields:
            if field in _LISTS:
                style = "z5.1f" if field == "power_db" else "z6.2f"
                values = ("-" if v is None else format(v, style) for v in row.get(field, []))
                cells.append("  ".join(values) or "-")
            elif field == "band":
                cells.append("{:.10g} to {:.10g}".format(*row["band"]))
            elif field == "time":
                cells.append(f"{row['time']:.6g}" if "time" in row else "-")
        return "  |  ".join(cells)
