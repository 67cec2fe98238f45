"""Which axis of a bare array is which."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._validation import MAX_UNSTATED_SENSORS
from ._options import AXES, Hints
from ._recording import Recording
from ._samples import centred, join_parts

_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


def _numbers(values: NDArray) -> NDArray:
    """Return floats or complex numbers in the machine's byte order."""
    if values.dtype.names:
        fields = {name.lower(): values[name] for name in values.dtype.names}
        for real, imaginary in _PART_NAMES:
            if set(fields) == {real, imaginary}:
                return join_parts(_numbers(fields[real]), _numbers(fields[imaginary]))
    if values.dtype.kind not in "iufc":
        raise ValueError(f"it holds {values.dtype}, not numbers. Save complex samples.")
    return np.asarray(values, dtype=np.result_type(values.dtype, np.float32))


def is_complex(values: Any) -> bool:
    """Whether each element of an array holds both I and Q."""
    return values.dtype.kind == "c" or len(values.dtype.names or ()) == 2


def _sensor_axis(shape: tuple[int, ...], hints: Hints) -> int:
    if hints.sensor_axis is not None:
        return hints.sensor_axis
    if hints.n_channels in shape:
        return shape.index(hints.n_channels)
    short, long = sorted(shape)
    if long > MAX_UNSTATED_SENSORS or (short > 1 and long > max(128, 8 * short)):
        return shape.index(short)
    return shape.index(long) if short == 1 else 0


def _likely_axes(values: Any, hints: Hints) -> str:
    """Return an example for --axes that suits the array's shape."""
    names = ["scene"] * values.ndim
    if 2 in values.shape and not is_complex(values) and values.ndim > 2:
        names[values.ndim - 1 - values.shape[::-1].index(2)] = "iq"
    free = [axis for axis, name in enumerate(names) if name == "scene"]
    free.sort(key=lambda axis: (values.shape[axis] != hints.n_sensors, values.shape[axis]))
    names[free[-1]], names[free[0]] = "snapshot", "sensor"
    return ",".join(names)


def guess_axes(values: Any, hints: Hints) -> tuple[str, ...]:
    """Name the axes of an array, or refuse where a guess would be unsafe."""
    if values.ndim == 2:
        return ("snapshot", "sensor") if _sensor_axis(values.shape, hints) else AXES[1:3]
    if values.ndim == 3 and hints.sensor_axis is None:
        n_scenes, n_sensors, n_snapshots = values.shape
        swapped = n_sensors != hints.n_channels and hints.n_channels in (n_scenes, n_snapshots)
        swapped |= hints.n_channels is None and n_sensors > MAX_UNSTATED_SENSORS
        # No waveform is two samples long.
        swapped |= n_snapshots == 2 and not is_complex(values) and hints.n_channels != n_sensors
        if not swapped:
            return AXES[:3]
    doubt = "which does not look like" if values.ndim == 3 else "which has more axes than"
    raise ValueError(
        f"its array is {' x '.join(map(str, values.shape))}, {doubt} scenes x sensors x snapshots. "
        f"Name its axes, as in --axes {_likely_axes(values, hints)}"
        f"{'' if hints.sensor_axis is None else ', in place of --sensor-axis'}."
    )


def _check_axes(values: Any, axes: tuple[str, ...], hints: Hints) -> None:
    shape = " x ".join(map(str, values.shape))
    if len(axes) != values.ndim:
        raise ValueError(
            f"its array is {shape}, but --axes names {len(axes)} axes. Name each one, as in --axes "
            f"{_likely_axes(values, hints)}."
        )
    if "iq" in axes and (values.shape[axes.index("iq")] != 2 or is_complex(values)):
        raise ValueError(
            f"its array is {shape}{' and complex' * is_complex(values)}, and an iq axis holds two "
            "real numbers. Correct --axes."
        )


def _boxes(wanted: slice, sizes: list[int]) -> list[tuple[slice, ...]]:
    """Return boxes over axes of these sizes that hold just a range of their merged index."""
    start, stop, _ = wanted.indices(math.prod(sizes))
    if len(sizes) < 2:
        return [(slice(start, stop),) * len(sizes)]
    inner, boxes = math.prod(sizes[1:]), []
    while start < stop:
        row, within = divmod(start, inner)
        if within == 0 and stop - start >= inner:
            boxes.append((slice(row, stop // inner), *[slice(None)] * len(sizes[1:])))
            start = stop // inner * inner
        else:
            part = slice(within, min(inner, stop - row * inner))
            boxes += [(slice(row, row + 1), *box) for box in _boxes(part, sizes[1:])]
            start = row * inner + part.stop
    return boxes


def from_array(
    values: Any, hints: Hints, description: str, stored_as: np.dtype | None = None
) -> Recording:
    """Wrap an array, which may still be on disk. ``stored_as`` is the file's type, if another."""
    if not values.ndim or not values.size:
        raise ValueError(
            f"its array has shape {values.shape}. Save (sensors, snapshots), or (scenes, sensors, "
            "snapshots)."
        )
    shape = " x ".join(map(str, values.shape))
    if values.ndim == 1 and hints.axes is None:
        values = np.asarray(values)[:, None]
    axes = hints.axes or guess_axes(values, hints)
    _check_axes(values, axes, hints)
    groups = [[axis for axis, name in enumerate(axes) if name == role] for role in AXES]
    sizes = [[values.shape[axis] for axis in group] for group in groups]
    order, n_sensors = [axis for group in groups for axis in group], math.prod(sizes[1])

    def box(scenes: tuple[slice, ...], samples: tuple[slice, ...]) -> NDArray:
        where = dict(zip(groups[0] + groups[2], scenes + samples, strict=True))
        block = _numbers(values[tuple(where.get(axis, slice(None)) for axis in range(len(axes)))])
        counts = [math.prod(block.shape[axis] for axis in group) for group in groups]
        block = block.transpose(order).reshape(counts)
        return join_parts(block[..., 0], block[..., 1]) if groups[3] else block[..., 0]

    def fetch(rows: slice, samples: slice) -> NDArray:
        grid = [
            [box(scenes, part) for part in _boxes(samples, sizes[2])]
            for scenes in _boxes(rows, sizes[0])
        ]
        if len(grid) == len(grid[0]) == 1:
            return grid[0][0]
        return np.concatenate([np.concatenate(row, axis=2) for row in grid])

    if len(axes) == 2 and "snapshot" in axes:
        layout = f"{('rows', 'columns')[axes.index('sensor')]} are sensors"
    else:
        layout = " x ".join("I and Q" if name == "iq" else f"{name}s" for name in axes)
    recording = Recording(
        fetch,
        (math.prod(sizes[0]), n_sensors, math.prod(sizes[2])),
        fetch(slice(0, 1), slice(0, 1)).dtype.kind == "c",
        f"{description}, {shape}, {layout}",
        continuous="scene" not in axes,
    )
    stored = values.dtype if stored_as is None else stored_as
    stored = stored[0] if stored.names else stored
    if stored.kind in "iu" and stored.itemsize <= 4:
        recording = replace(recording, full_scale=2.0 ** (8 * stored.itemsize - 1))
    return centred(recording) if stored.kind == "u" else recording
