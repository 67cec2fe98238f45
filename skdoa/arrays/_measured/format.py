"""A measured response in JSON's types. Large arrays are base64 of little-endian numbers."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._validation import check_number
from .review import SweepErrors
from .table import Table

FORMAT, VERSION = "skdoa measured array", 1


def check_version(content: Any) -> None:
    """Refuse another kind of file, or a later version of this one."""
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError("it holds no measured array")
    if content["format_version"] > VERSION:
        raise ValueError("a newer skdoa wrote it, so upgrade skdoa")


def _pack(values: NDArray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def _unpack(text: str, dtype: str, shape: Any) -> NDArray:
    return _finite(np.frombuffer(base64.b64decode(text, validate=True), dtype).reshape(shape))


def _finite(values: NDArray) -> NDArray:
    if not np.isfinite(values).all():
        raise ValueError("it holds NaN or infinity")
    return values


def table_to_json(table: Table) -> dict[str, Any]:
    """Describe a table."""
    return {
        "positions": table.positions.tolist(),
        "channels": table.channels.tolist(),
        "frequencies": table.frequencies.tolist(),
        "elevation": table.elevation,
        "nodes": list(table.pattern.shape[:2]),
        "pattern": _pack(table.pattern, "<c8"),
        "coupling": None if table.coupling is None else _pack(table.coupling, "<c16"),
    }


def table_from_json(content: dict[str, Any], n_sensors: int) -> Table:
    """Rebuild a table, or refuse one whose parts do not agree."""
    positions = _finite(np.array(content["positions"], float).reshape(-1, 3))
    channels = np.array(content["channels"], int).reshape(n_sensors)
    frequencies = _finite(np.array(content["frequencies"], float).ravel())
    (n_rows, n_columns), elevation = content["nodes"], content["elevation"]
    check_number(elevation, "its elevation", -90, 90, optional=True)
    pattern = _unpack(content["pattern"], "<c8", (n_rows, n_columns, len(frequencies), n_sensors))
    coupling = content["coupling"]
    if coupling is not None:
        coupling = _unpack(coupling, "<c16", (n_sensors, len(positions)))
    if not (
        ((channels >= 0) & (channels < len(positions))).all()
        and (np.diff(frequencies, prepend=0) > 0).all()
        and n_columns >= 4
        and n_columns % 2 == 0
        and n_rows == (n_columns // 2 + 1 if elevation is None else 1)
        and pattern.any()
    ):
        raise ValueError("the parts of its table do not agree")
    return Table(positions, channels, frequencies, pattern, coupling, elevation)


def errors_to_json(errors: SweepErrors) -> dict[str, Any]:
    """Describe a sweep's errors, with null for NaN."""
    rows = np.column_stack(errors).tolist()
    return {"rows": [[None if np.isnan(value) else value for value in row] for row in rows]}


def errors_from_json(content: dict[str, Any]) -> SweepErrors:
    """Rebuild a sweep's errors."""
    rows = np.array(content["rows"], float).reshape(-1, 5)
    return SweepErrors(rows[:, :2], rows[:, 2], rows[:, 3], rows[:, 4] == 1)


def holes_from_json(content: list[list[float]]) -> NDArray:
    """Rebuild the holes in a sweep's coverage."""
    return _finite(np.array(content, float).reshape(-1, 4))
