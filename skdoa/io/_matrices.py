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
from ._hdf5 import StoredArray, stored_variables
from ._layout import from_array, is_complex
from ._options import Hints
from ._recording import Recording

Variable = NDArray | StoredArray

DATASET_VERSION = 2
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
    if pickled and not any(map(is_complex, variables.values())):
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
    fitting = [name for name, values in arrays.items() if is_complex(values)]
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
    if "skdoa_format_version" in variables and "positions" in variables:
        return replace(recording, wavelengths=np.asarray(variables["positions"], float))
    if "skdoa_format_version" in variables:
        return replace(recording, spacing=float(np.asarray(variables["spacing"]).item()))
    return recording
