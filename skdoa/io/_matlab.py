"""The numeric arrays of a MATLAB file, named as MATLAB reaches them: x, rx.data or runs{2}."""

from __future__ import annotations

import contextlib
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._files import check_size
from ._hdf5 import MAX_DEPTH, MAX_ELEMENTS, StoredArray, stored_variables

OCTAVE_ADVICE = "it is in Octave's own format. In Octave, load it and write it with save -v7."
# The file format's numbers for classes of array, and for a compressed element.
_CELL, _STRUCT, _NUMBERS, _OBJECTS, _OPAQUE, _COMPRESSED = 1, 2, range(6, 16), (3, 17), 17, 15
_LOGICAL_FLAG = 0x200


class _Entry(NamedTuple):
    name: str
    kind: int
    n_bytes: int


def _version(path: Path) -> int:
    import scipy.io

    with open(path, "rb") as file:
        opening = file.read(128)
    if opening.startswith(
        (b"# Created by Octave", b"# name:", b"Octave-1-", b"\x1f\x8b", b"\x89HDF")
    ):
        raise ValueError(OCTAVE_ADVICE)
    if re.fullmatch(rb"[\s\d.eE+-]+", opening):
        raise ValueError("it is a table of text, as save -ascii writes. Rename it to .txt.")
    return scipy.io.matlab.matfile_version(str(path), appendmat=False)[0]


def matlab_variables(path: Path, root: str | None = None) -> dict[str, NDArray | StoredArray]:
    """Return the numeric arrays by name; given ``root``, those of that variable, if it exists."""
    version = _version(path)
    if version == 2:
        return dict(stored_variables(path))
    if version == 0:
        check_size(2 * path.stat().st_size, "Its content")
        return dict(_arrays(_load(path, None)))
    entries = _entries(path)
    if any(entry.name == root for entry in entries):
        # A dataset's geometry goes with whichever of its arrays is chosen.
        is_dataset = any(entry.name == "skdoa_format_version" for entry in entries)
        entries = [entry for entry in entries if is_dataset or entry.name == root]
    plain = [entry for entry in entries if entry.kind in _NUMBERS]
    nested = [entry for entry in entries if entry.kind in (_CELL, _STRUCT)]
    check_size(sum(entry.n_bytes for entry in plain + nested), "Its content")
    loaded = _load(path, [entry.name for entry in plain])
    for entry in nested:
        # SciPy cannot load every object that a struct may hold, and the others are still good.
        with contextlib.suppress(*(TypeError, ValueError) if plain else ()):
            loaded |= _load(path, [entry.name])
    return dict(_arrays(loaded))


def matlab_objects(path: Path) -> list[str]:
    """Return the names of the strings, tables and other objects, which only MATLAB can open."""
    entries = _entries(path) if _version(path) == 1 else []
    return [entry.name for entry in entries if entry.kind in _OBJECTS]


def matlab_class(path: Path, name: str, values: NDArray) -> np.dtype:
    """Return an array's own type, since MATLAB stores whole doubles as small integers."""
    some = values[(slice(0, 8),) * values.ndim]
    if (some != np.round(some)).any():
        return values.dtype
    if _version(path) == 0:
        return np.dtype(float)
    typed = _load(path, [root_of(name)], mat_dtype=True)
    return next((array.dtype for own, array in _arrays(typed) if own == name), values.dtype)


def root_of(name: str) -> str:
    """Return the variable that a name starts in."""
    return re.split(r"[.({]", name)[0]


def _load(path: Path, names: list[str] | None, mat_dtype: bool = False) -> dict[str, Any]:
    import scipy.io

    if names == []:
        return {}
    with warnings.catch_warnings():
        # It remarks on the objects that it passes, and on casts that only `matlab_class` sees.
        warnings.simplefilter("ignore")
        loaded = scipy.io.loadmat(
            str(path), appendmat=False, variable_names=names, mat_dtype=mat_dtype
        )
    return {name: value for name, value in loaded.items() if not name.startswith("__")}


def _arrays(named: dict[str, Any], depth: int = 0) -> Iterator[tuple[str, NDArray]]:
    for name, value in named.items():
        if type(value) is not np.ndarray:
            continue
        if value.dtype.kind in "iufc":
            yield name, value
        elif value.dtype.hasobject and depth < MAX_DEPTH and value.size <= MAX_ELEMENTS:
            for number, item in enumerate(value.ravel("F"), 1):
                own = f"{name}({number})" if value.size > 1 else name
                fields = {f"{own}.{field}": item[field] for field in value.dtype.names or ()}
                yield from _arrays(fields or {f"{name}{{{number}}}": item}, depth + 1)


def _entries(path: Path) -> list[_Entry]:
    """List the variables of a version 5 to 7 file. SciPy's list fails on any object."""
    entries, place, size = [], 128, path.stat().st_size
    with open(path, "rb") as file:
        order = "<" if file.read(place).endswith(b"IM") else ">"
        while place + 8 <= size:
            file.seek(place)
            kind, n_bytes = struct.unpack(f"{order}II", file.read(8))
            if not n_bytes:
                break
            if place + 8 + n_bytes > size:
                raise ValueError("it is truncated inside a variable. Copy it again.")
            entries.append(_entry(_opening(file, place, kind == _COMPRESSED), order))
            place += 8 + n_bytes
    return [entry for entry in entries if entry.name]


def _opening(file: IO[bytes], place: int, compressed: bool) -> bytes:
    file.seek(place + 8 * compressed)
    stored = file.read(4096)
    return zlib.decompressobj().decompress(stored, 1024) if compressed else stored


def _entry(opening: bytes, order: str) -> _Entry:
    def element(place: int) -> tuple[bytes, int]:
        kind, length = struct.unpack_from(f"{order}II", opening, place)
        if kind >> 16:  # Up to four bytes share eight with their tag.
            return opening[place + 4 : place + 4 + (kind >> 16)], place + 8
        return opening[place + 8 : place + 8 + length], place + 8 + -(-length // 8) * 8

    n_bytes, flags = struct.unpack_from(f"{order}4xI8xI", opening)
    kind, place = 0 if flags & _LOGICAL_FLAG else flags & 0xFF, 24
    if kind != _OPAQUE:
        sizes, place = element(place)
        n_values = math.prod(np.frombuffer(sizes, f"{order}u4").tolist())
        n_bytes = max(n_bytes, 16 * n_values)
    return _Entry(element(place)[0].decode("latin-1"), kind, n_bytes)
