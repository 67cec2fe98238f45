"""The variables of a MATLAB v7.3 file, which stay on disk until they are sliced."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files import check_size
from .._optional import import_extra
from ._errors import reading

# Samples hardly compress, so a file that swells more than this is no long recording.
_MOST_COMPRESSION = 20


def _open(path: Path) -> Any:
    return import_extra("h5py", "io", "Reading MATLAB v7.3").File(path, "r")


@dataclass(frozen=True)
class StoredArray:
    """A variable with MATLAB's axes, which HDF5 shows reversed."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, slices: tuple[slice, ...]) -> NDArray:
        with reading(self.path), _open(self.path) as file:
            return np.asarray(file[self.name][slices[::-1]]).T

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        check_size(self.size * self.dtype.itemsize, f"The variable {self.name!r}")
        return np.asarray(self[()], dtype)


def stored_variables(path: Path, classes: tuple[str, ...]) -> dict[str, StoredArray]:
    """Return the variables of these MATLAB classes, by name."""
    h5py = import_extra("h5py", "io", "Reading MATLAB v7.3")

    def is_wanted(item: Any) -> bool:
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return False
        kind = np.asarray(item.attrs.get("MATLAB_class", "double")).astype(str).item()
        return kind in classes and "MATLAB_empty" not in item.attrs

    with _open(path) as file:
        # Links and external storage could point at any other file on the machine.
        own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        items = {name: file[name] for name in own if is_wanted(file[name])}
        n_bytes = sum(item.nbytes for item in items.values())
        if n_bytes > _MOST_COMPRESSION * path.stat().st_size:
            check_size(n_bytes, "Its content")
        return {
            name: StoredArray(path.resolve(), name, item.shape[::-1], item.dtype)
            for name, item in items.items()
        }
