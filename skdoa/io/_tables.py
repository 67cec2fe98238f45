"""What the columns of a text table mean: samples, or sensor positions."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ._layout import from_array
from ._options import Hints
from ._recording import Recording
from ._samples import join_parts
from ._text import Table, read_table

_PARTS = {"i": 0, "re": 0, "real": 0, "q": 1, "im": 1, "imag": 1, "imaginary": 1}
_BOOKKEEPING = {
    "",
    "t",
    "n",
    "k",
    "no",
    "id",
    "idx",
    "index",
    "row",
    "time",
    "timestamp",
    "sample",
    "snapshot",
    "unnamed",
}
_UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001}


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _is_bookkeeping(name: str, values: NDArray) -> bool:
    words = _words(name) or [""]
    counts_up = bool((np.diff(values.real[np.isfinite(values)]) >= 0).all())
    return words[0] in _BOOKKEEPING and counts_up and not set(words) & set(_PARTS)


def _without_bookkeeping(table: Table) -> Table:
    if table.names is None:
        # A real first column that only rises, beside complex ones, is a time or an index.
        rises = (np.diff(table.values[:, 0].real) > 0).all() and len(table.values) > 2
        dropped = int(rises and not table.is_complex[0] and table.is_complex[1:].any())
        return Table(table.values[:, dropped:], None, table.is_complex[dropped:])
    kept = [
        i
        for i, name in enumerate(table.names)
        if table.is_complex[i] or not _is_bookkeeping(name, table.values[:, i])
    ]
    return Table(table.values[:, kept], [table.names[i] for i in kept], table.is_complex[kept])


def _pair_by_name(names: list[str]) -> list[list[int]] | None:
    """Return the I columns and the Q columns, if the header marks them."""
    columns: tuple[dict[tuple, int], dict[tuple, int]] = ({}, {})
    unmarked = []
    for index, name in enumerate(names):
        words = _words(name)
        marks = [word for word in words if word in _PARTS]
        if not marks:
            unmarked.append(name)
            continue
        own, channel = columns[_PARTS[marks[-1]]], tuple(w for w in words if w not in _PARTS)
        own[channel, sum(key[0] == channel for key in own)] = index
    if not any(columns):
        return None
    if unmarked or set(columns[0]) != set(columns[1]):
        stray = f"column {unmarked[0]!r} is neither I nor Q" if unmarked else "an I or Q is missing"
        raise ValueError(f"{stray}. Keep an I and a Q column for each channel, and a time at most.")
    # Spreadsheets sort "ch10" before "ch2", so numbered channels go by their numbers.
    order = sorted(columns[0], key=lambda key: [int(w) for w in key[0] if w.isdecimal()])
    return [[part[key] for key in order] for part in columns]


def read_csv(path: Path, hints: Hints) -> Recording:
    """Read complex literals, named I and Q columns, or real columns."""
    values, names, is_complex = _without_bookkeeping(read_table(path, hints.decimal))
    by_column = Hints(sensor_axis=1)
    if is_complex.any():
        stated = hints.sensor_axis is not None or hints.n_sensors in values.shape
        # Named columns are channels; bare ones follow the rule for bare arrays.
        named = names and not all(name.isdecimal() for name in names)
        return from_array(values, by_column if named and not stated else hints, "complex text")
    values = values.real
    if names and not hints.iq and (pairs := _pair_by_name(names)):
        samples = join_parts(values[:, pairs[0]], values[:, pairs[1]])
        return from_array(samples, by_column, "text with named I and Q columns")
    if hints.iq and hints.sensor_axis == 0:
        raise ValueError("--iq pairs columns, one row a sample. Leave out --sensor-axis.")
    if hints.iq:
        return from_array(values, by_column, "real text")
    if hints.real:
        return from_array(values, by_column if names else hints, "real text")
    raise ValueError(
        f"its {values.shape[1]} real columns have no I and Q names. Give --iq interleaved "
        "(I, Q, I, Q) or --iq split (all I first), or --sample-rate for real waveforms."
    )
