"""NumPy and MATLAB files, and which axis of a bare array is the sensors."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from .._files import check_size, npy_header, read_npz_member
from .._validation import MAX_UNSTATED_SENSORS
from ._hdf5 import StoredArray, stored_variables
from ._options import Hints
from ._recording import Recording, join_parts

Variable = NDArray | StoredArray

DATASET_VERSION = 1
_PICKLED = "it holds pickled objects, which could run code. Save a plain numeric array."
_MATLAB_NUMBERS = (
    "double",
    "single",
    "int8",
    "int16",
    "int32",
    "int64",
    "uint8",
    "uint16",
    "uint32",
    "uint64",
)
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


def _sensor_axis(shape: tuple[int, ...], hints: Hints) -> int:
    if hints.sensor_axis is not None:
        return hints.sensor_axis
    if hints.n_sensors in shape:
        return shape.index(hints.n_sensors)
    short, long = sorted(shape)
    if long > MAX_UNSTATED_SENSORS or (short > 1 and long > max(128, 8 * short)):
        return shape.index(short)
    return shape.index(long) if short == 1 else 0


def from_array(values: Variable, hints: Hints, description: str) -> Recording:
    """Wrap an array, which may still be on disk."""
    shape = " x ".join(map(str, values.shape))
    if values.ndim not in (1, 2, 3) or not values.size:
        raise ValueError(
            f"its array has shape {values.shape}. Save (sensors, snapshots), or (scenes, sensors, "
            "snapshots)."
        )
    if values.ndim == 3:
        layout = "scenes x sensors x snapshots"
        swapped = values.shape[1] != hints.n_sensors == values.shape[2]
        swapped |= hints.n_sensors is None and values.shape[1] > MAX_UNSTATED_SENSORS
        if swapped or hints.sensor_axis is not None:
            raise ValueError(
                f"its array is {shape}, and a 3-D array is always {layout}. Transpose it, or give "
                "--sensors if it is so already."
            )
        sizes = (values.shape[0], values.shape[1], values.shape[2])
    else:
        if values.ndim == 1:
            values = np.asarray(values)[:, None]
        axis = _sensor_axis(values.shape, hints)
        sizes = (1, values.shape[axis], values.shape[1 - axis])
        layout = f"{('rows', 'columns')[axis]} are sensors"

    def fetch(segments: slice, samples: slice) -> NDArray:
        if values.ndim == 3:
            return _numbers(values[segments, :, samples])
        return _numbers(values[samples, :].T if axis else values[:, samples])[None][segments]

    return Recording(
        fetch,
        sizes,
        fetch(slice(0, 1), slice(0, 1)).dtype.kind == "c",
        f"{description}, {shape}, {layout}",
    )


def read_npy(path: Path, hints: Hints) -> Recording:
    """Map a .npy file."""
    with open(path, "rb") as file:
        shape, _, dtype = npy_header(file)
        missing = file.tell() + math.prod(shape) * dtype.itemsize - path.stat().st_size
    if dtype.hasobject:
        raise ValueError(_PICKLED)
    if missing > 0:
        raise ValueError(f"it is truncated by {missing} bytes. Copy it again.")
    return from_array(np.load(path, mmap_mode="r", allow_pickle=False), hints, "NumPy array")


def read_variables(path: Path) -> Mapping[str, Variable]:
    """Return the numeric arrays of an .npz or .mat file, by name."""
    variables: Mapping[str, Variable]
    if path.suffix.lower() == ".npz":
        variables = _npz_variables(path)
    elif scipy.io.matlab.matfile_version(str(path), appendmat=False)[0] == 2:
        variables = stored_variables(path, _MATLAB_NUMBERS)
    else:
        variables = _classic_mat_variables(path)
    version = np.asarray(variables.get("skdoa_format_version", 0)).max()
    if version > DATASET_VERSION:
        raise ValueError(f"a newer skdoa wrote it, in format version {version:g}. Upgrade skdoa.")
    return variables


def _npz_variables(path: Path) -> dict[str, NDArray]:
    variables, pickled = {}, False
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), "Its content")
        for name in filter(lambda name: name.endswith(".npy"), archive.namelist()):
            with archive.open(name) as file:
                dtype = npy_header(file)[2]
            pickled |= dtype.hasobject
            if dtype.kind in "iufcV" and not dtype.hasobject:
                variables[name.removesuffix(".npy")] = read_npz_member(archive, name)
    if pickled and not any(map(_is_complex, variables.values())):
        raise ValueError(_PICKLED)
    return variables


def _classic_mat_variables(path: Path) -> dict[str, NDArray]:
    listing = scipy.io.whosmat(str(path), appendmat=False)
    shapes = {name: shape for name, shape, kind in listing if kind in _MATLAB_NUMBERS}
    check_size(sum(16 * math.prod(shape) for shape in shapes.values()), "Its content")
    if not shapes:
        return {}
    loaded = scipy.io.loadmat(str(path), appendmat=False, variable_names=list(shapes))
    return {name: loaded[name] for name in shapes if isinstance(loaded[name], np.ndarray)}


def _is_complex(values: Variable) -> bool:
    return values.dtype.kind == "c" or len(values.dtype.names or ()) == 2


def _choose(variables: Mapping[str, Variable], hints: Hints) -> str:
    def listed(names: Any) -> str:
        return ", ".join(f"{name} {variables[name].shape}" for name in names) or "nothing numeric"

    if hints.variable is not None:
        if hints.variable not in variables:
            raise ValueError(
                f"it has no numeric variable {hints.variable!r}. Give --variable one of: "
                f"{listed(variables)}."
            )
        return hints.variable
    arrays = {name: v for name, v in variables.items() if v.size > 1 and v.ndim <= 3}
    fitting = [name for name, values in arrays.items() if _is_complex(values)]
    fitting = fitting or [name for name, v in arrays.items() if max(v.shape) < v.size]
    if len(fitting) > 1:
        raise ValueError(f"several variables fit: {listed(fitting)}. Choose one with --variable.")
    if not fitting:
        raise ValueError(f"no variable holds two or more channels; it has {listed(variables)}.")
    return fitting[0]


def read_container(path: Path, hints: Hints) -> Recording:
    """Read the one variable of an .npz or .mat file that can be a recording."""
    variables = read_variables(path)
    name = _choose(variables, hints)
    recording = from_array(variables[name], hints, f"variable {name!r}")
    if "skdoa_format_version" in variables:
        return replace(recording, spacing=float(np.asarray(variables["spacing"]).item()))
    return recording
