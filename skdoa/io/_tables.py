"""What the columns of a table of samples mean."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._validation import MAX_SENSORS
from ._columns import Table, read_table
from ._layout import from_array, guess_axes
from ._options import Hints
from ._recording import Recording
from ._text import words

_PARTS = {"i": 0, "re": 0, "real": 0, "q": 1, "im": 1, "imag": 1, "imaginary": 1}
_BOOKKEEPING = {
    *("", "t", "n", "k", "no", "id", "idx", "index", "row"),
    *("time", "timestamp", "sample", "snapshot", "unnamed"),
}
# With fewer values than these, samples could step evenly, or only rise, by chance.
_FEWEST_EVEN_STEPS, _FEWEST_RISES = 4, 16


def _steps(values: NDArray) -> NDArray:
    some = values[: 2**16].real
    return np.diff(some[np.isfinite(some)])


def _is_counter(values: NDArray) -> bool:
    """Whether the values step evenly, though they may wrap round or skip now and then."""
    if len(steps := _steps(values)) < _FEWEST_EVEN_STEPS or not (usual := np.median(steps)):
        return False
    return bool(np.mean(np.abs(steps - usual) <= 1e-3 * abs(usual)) >= 0.75)


def _is_clock(values: NDArray, fewest: int) -> bool:
    """Whether the values run one way, as rounded or jittery times do."""
    steps = _steps(values)
    one_way = (steps >= 0).all() or (len(steps) >= _FEWEST_RISES and (steps <= 0).all())
    return bool(len(steps) >= fewest and steps.any() and one_way) or _is_counter(values)


def _is_named_as_time(name: str, values: NDArray) -> bool:
    parts = words(name) or [""]
    rises = bool((_steps(values) >= 0).all())
    return parts[0] in _BOOKKEEPING and rises and not set(parts) & set(_PARTS)


def _label(names: list[str] | None, index: int) -> str:
    return f"column {names[index][:40]!r}" if names and names[index] else f"column {index + 1}"


def _times(table: Table, paired: bool) -> list[int]:
    """Return the columns that are a time or an index."""
    values, names = table
    n_columns = values.shape[1]
    # A wide table's columns are snapshots, and a slow wave runs one way across the sensors.
    candidates = range(n_columns if n_columns <= max(64, len(values)) else 1)
    real = [index for index in candidates if not _has_imaginary_part(values[:, index])]
    named = {i for i in real if names and _is_named_as_time(names[i], values[:, i])}
    if _has_imaginary_part(values):
        return sorted(named | {index for index in real if _is_clock(values[:, index], 2)})
    marked = {index for index in real if names and set(words(names[index])) & set(_PARTS)}
    counters = {index for index in real if _is_counter(values[:, index])}
    fewest = 1 if marked else _FEWEST_RISES
    clocks = {i for i in real if i not in marked and _is_clock(values[:, i], fewest)}
    # Ramps, or a slow tone without noise, run one way too.
    for times in named | counters | clocks, named | counters, named | clocks:
        n_left = n_columns - len(times)
        if n_left >= len(times) and not ((paired or marked) and n_left % 2):
            return sorted(times)
    return sorted(named | (counters if 2 * len(counters) <= n_columns else set()))


def _has_imaginary_part(values: NDArray) -> bool:
    return values.dtype.kind == "c" and bool(np.nan_to_num(values[: 2**16].imag).any())


def _pair_by_name(names: list[str]) -> list[int] | None:
    """Return the columns in the order I, Q, I, Q, if the header marks them."""
    columns: tuple[dict[tuple, int], dict[tuple, int]] = ({}, {})
    unmarked = []
    for index, name in enumerate(names):
        parts = words(name)
        marks = [word for word in parts if word in _PARTS]
        if not marks:
            unmarked.append(name)
            continue
        own, channel = columns[_PARTS[marks[-1]]], tuple(w for w in parts if w not in _PARTS)
        own[channel, sum(key[0] == channel for key in own)] = index
    if not any(columns):
        return None
    if unmarked or set(columns[0]) != set(columns[1]):
        lone = [
            part[key]
            for part in columns
            for key in set(columns[0]) ^ set(columns[1])
            if key in part
        ]
        stray = (
            f"column {unmarked[0][:40]!r} is neither I nor Q"
            if unmarked
            else f"{_label(names, min(lone))} lacks its I or Q"
        )
        raise ValueError(f"{stray}. Keep an I and a Q column for each channel, and a time at most.")
    # Spreadsheets sort "ch10" before "ch2", so numbered channels go by their numbers.
    order = sorted(columns[0], key=lambda key: [int(w) for w in key[0] if w.isdecimal()])
    return [part[key] for key in order for part in columns]


def _in_numeric_order(names: list[str] | None, kept: list[int]) -> list[int]:
    """Put channels whose names differ only in a number in the order of those numbers."""
    own = [names[index] for index in kept] if names else []
    split = [words(name) for name in own]
    stems = {tuple(word for word in parts if not word.isdecimal()) for parts in split}
    if len(stems) != 1 or len(set(own)) < len(own):
        return kept
    numbers = [[int(word) for word in parts if word.isdecimal()] for parts in split]
    return [index for _, index in sorted(zip(numbers, kept, strict=True))]


def read_csv(path: Path, hints: Hints) -> Recording:
    """Read complex literals, named I and Q columns, or real columns."""
    values, names = table = read_table(path, hints.decimal)
    times = _times(table, paired=bool(hints.iq))
    kept = np.delete(np.arange(values.shape[1]), times).tolist()
    if not kept:
        raise ValueError("it has only a time or an index. Check that it is the right file.")
    changes = "".join(f", without {_label(names, index)}" for index in times[:3])
    by_column = Hints(sensor_axis=1)
    own_names = [names[index] for index in kept] if names and len(kept) <= 2 * MAX_SENSORS else []
    if values.dtype.kind != "c" and not hints.iq and (pairs := _pair_by_name(own_names)):
        samples = values.take([kept[index] for index in pairs], axis=1).view(complex)
        return from_array(samples, by_column, f"text with named I and Q columns{changes}")
    if hints.iq and hints.sensor_axis == 0:
        raise ValueError("--iq pairs columns, one row a sample. Leave out --sensor-axis.")
    if values.dtype.kind != "c" and not (hints.iq or hints.real):
        raise ValueError(
            f"its {len(kept)} real columns have no I and Q names. Give --iq interleaved (I, Q, I, "
            "Q) or --iq split (all I first); for sound, give --sample-rate and --positions."
        )
    if (ordered := _in_numeric_order(names if own_names else None, kept)) != kept:
        kept, changes = ordered, f"{changes}, in the order of the columns' numbers"
    if kept != list(range(values.shape[1])):
        values = values[:, kept]
    # Named columns are channels; bare ones follow the rule for bare arrays.
    stated = hints.sensor_axis is not None or hints.axes or hints.n_sensors in values.shape
    if hints.iq or (not stated and not all(name.isdecimal() for name in own_names)):
        hints = by_column
    axes = hints.axes or guess_axes(values, hints)
    if axes == ("sensor", "snapshot") and len(values) > 2 and _is_a_row_of_times(values):
        values, changes = values[1:], f"{changes}, without its first row"
    elif axes[-1] == "sensor" and _has_imaginary_part(values):
        _warn_of_real_columns(path, values, [_label(names, index) for index in kept])
    kind = "complex" if values.dtype.kind == "c" else "real"
    return from_array(values, replace(hints, axes=axes, sensor_axis=None), f"{kind} text{changes}")


def _is_a_row_of_times(values: NDArray) -> bool:
    first, second = values[:2]
    return not _has_imaginary_part(first) and (
        _is_clock(first, _FEWEST_RISES) and not _is_clock(second, _FEWEST_RISES)
    )


def _warn_of_real_columns(path: Path, values: NDArray, labels: list[str]) -> None:
    """A first channel that is the phase reference is real too, and so is a dead one."""
    head = values[:1000]
    level = np.median(np.abs(np.nan_to_num(head)), axis=0)
    for index, column in enumerate(head.T if len(head) > 2 else ()):
        is_reference = not index and 0.2 < level[0] / (np.median(level) or 1) < 5
        if level[index] and not is_reference and not _has_imaginary_part(column):
            warnings.warn(
                f"In {path}, {labels[index]} is real and the others are complex, but it was read "
                f"as channel {index}. If it is not one, choose the others with --channels.",
                stacklevel=2,
            )
            return
