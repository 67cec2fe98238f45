"""The variables of a MATLAB v7.3 file, which stay on disk until they are sliced."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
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
# How far the search for arrays goes into structs and cells.
MAX_DEPTH, MAX_ELEMENTS, _MAX_ITEMS = 16, 4096, 20_000
_NUMBERS = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}

Route = tuple[str | tuple[int, ...], ...]


def _open(path: Path) -> Any:
    return import_extra("h5py", "io", "Reading MATLAB v7.3").File(path, "r")


@dataclass(frozen=True)
class StoredArray:
    """A variable with MATLAB's axes, which HDF5 shows reversed."""

    path: Path
    name: str
    route: Route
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
            item = file
            for step in self.route:
                item = item[step] if isinstance(step, str) else file[item[step]]
            return np.asarray(item[slices[::-1]]).T

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        check_size(self.size * self.dtype.itemsize, f"The variable {self.name!r}")
        return np.asarray(self[()], dtype)


def _class_of(item: Any, default: str) -> str:
    return np.asarray(item.attrs.get("MATLAB_class", default)).astype(str).item()


def _children(h5py: Any, name: str, route: Route, item: Any) -> Iterator[tuple[str, Route, Any]]:
    """Give a struct's fields, or the elements of a cell or of a struct array's field."""
    if isinstance(item, h5py.Group):
        if _class_of(item, "struct") == "struct":
            for key in item:
                # Links and external storage could point at any other file on the machine.
                if key[0] != "#" and isinstance(item.get(key, getlink=True), h5py.HardLink):
                    yield f"{name}.{key}" if name else key, (*route, key), item[key]
    elif h5py.check_ref_dtype(item.dtype) and item.size <= MAX_ELEMENTS:
        is_cell, (owner, _, field) = _class_of(item, "") == "cell", name.rpartition(".")
        for number, (index, reference) in enumerate(np.ndenumerate(item[()]), 1):
            if reference:
                own = f"{name}{{{number}}}" if is_cell else f"{owner}({number}).{field}"
                yield own, (*route, index), item.file[reference]


def stored_variables(path: Path) -> dict[str, StoredArray]:
    """Return the numeric arrays by name, with those inside structs and cells."""
    h5py = import_extra("h5py", "io", "Reading MATLAB v7.3")
    variables = {}
    with _open(path) as file:
        waiting = deque(_children(h5py, "", (), file))
        room = _MAX_ITEMS
        while waiting:
            name, route, item = waiting.popleft()
            is_array = isinstance(item, h5py.Dataset)
            if is_array and (item.external or item.is_virtual or "MATLAB_empty" in item.attrs):
                continue
            if is_array and not item.dtype.hasobject:
                if _class_of(item, "double") in _NUMBERS:
                    shape = item.shape[::-1]
                    variables[name] = StoredArray(path.resolve(), name, route, shape, item.dtype)
            elif len(route) < MAX_DEPTH and (is_array or isinstance(item, h5py.Group)):
                found = list(itertools.islice(_children(h5py, name, route, item), room))
                waiting.extend(found)
                room -= len(found)
    n_bytes = sum(array.size * array.dtype.itemsize for array in variables.values())
    if n_bytes > _MOST_COMPRESSION * path.stat().st_size:
        check_size(n_bytes, "Its content")
    return variables
