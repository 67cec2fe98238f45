"""NumPy and MATLAB files, and which of their arrays is the recording."""

from __future__ import annotations

import math
import re
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._files import FilePath, check_size, npy_header, read_npz_member
from ._errors import reading
from ._hdf5 import StoredArray
from ._layout import from_array, guess_axes, is_complex
from ._matlab import matlab_class, matlab_objects, matlab_variables, root_of
from ._options import Hints
from ._recording import Recording

Variable = NDArray | StoredArray

DATASET_VERSION = 2
_PICKLED = "it holds pickled objects, which could run code. Save a plain numeric array."
_MOST_LISTED = 6
_GEOMETRY = re.compile(r"(.*[._])?(positions|spacing|geometry)", re.I)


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


def _is_matlab(path: Path) -> bool:
    return path.suffix.lower() != ".npz"


def read_variables(path: FilePath) -> Mapping[str, Variable]:
    """Return the numeric arrays of an .npz or .mat file, such as a dataset with its labels.

    Parameters
    ----------
    path : str or path
        The file. Nothing in it is unpickled.

    Returns
    -------
    mapping of str to array-like
        Arrays inside structs and cells have names such as "rx.data" and "runs{2}". Those of a
        MATLAB v7.3 file stay on disk until they are sliced or given to ``numpy.asarray``.
    """
    with reading(Path(path)):
        return _variables(Path(path), None)


def _variables(path: Path, root: str | None) -> Mapping[str, Variable]:
    """Return the numeric arrays by name, or at least those in ``root``."""
    variables: Mapping[str, Variable]
    variables = matlab_variables(path, root) if _is_matlab(path) else _npz_variables(path)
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


def _listed(variables: Mapping[str, Variable]) -> str:
    largest = sorted(variables, key=lambda name: -variables[name].size)[:_MOST_LISTED]
    listing = ", ".join(f"{name} {variables[name].shape}" for name in largest)
    more = len(variables) - len(largest)
    return (listing or "nothing numeric") + f" and {more} more" * bool(more)


def _family(name: str) -> str:
    """Return what a cell's or a struct array's elements are called together."""
    return re.sub(r"[({][\d:]+[)}]([^({]*)$", r"\1", name)


def _siblings(variables: Mapping[str, Variable], family: str) -> list[Variable]:
    """Return the elements of that name, if they can be stacked."""
    found = [values for name, values in variables.items() if family == _family(name) != name]
    return found if len(found) > 1 and len({values.shape for values in found}) == 1 else []


def _fitting(variables: Mapping[str, Variable], hints: Hints) -> dict[str, Variable]:
    arrays = {name: values for name, values in variables.items() if values.size > 1}
    if hints.axes:
        arrays = {name: v for name, v in arrays.items() if v.ndim == len(hints.axes)} or arrays
    matrices = {name: v for name, v in arrays.items() if max(v.shape) < v.size}
    return {name: values for name, values in arrays.items() if is_complex(values)} or matrices


def _choose(path: Path, variables: Mapping[str, Variable], hints: Hints) -> str:
    if wanted := hints.variable:
        if wanted in variables:
            return wanted
        inside = re.compile(rf"{re.escape(wanted)}[.({{]")
        if not (held := {name: v for name, v in variables.items() if inside.match(name)}):
            raise ValueError(
                f"it has no numeric variable {wanted!r}. It has {_listed(variables)}"
                f"{_objects(path)}. Choose with --variable."
            )
        variables = held
    fitting = _fitting(variables, hints)
    # A struct of settings, with its weights or taps, does not rival a larger array beside it.
    plain = {name: v for name, v in variables.items() if name == root_of(name) and v.ndim <= 3}
    if len(leading := _fitting(plain, hints)) == 1:
        [(name, values)] = leading.items()
        if all(other.size < values.size for own, other in fitting.items() if own != name):
            return name
    if len(fitting) > 1:
        family = _family(next(iter(fitting)))
        together = f", or all of {family} with --variable '{family}'"
        raise ValueError(
            f"several variables fit: {_listed(fitting)}. Choose one with --variable"
            f"{together if _siblings(variables, family) else ''}."
        )
    if not fitting:
        raise ValueError(
            f"no variable holds two or more channels; it has {_listed(variables)}{_objects(path)}. "
            "Save the samples as one numeric array."
        )
    return next(iter(fitting))


def _objects(path: Path) -> str:
    names = matlab_objects(path) if _is_matlab(path) else []
    return f", and objects that only MATLAB can open ({', '.join(names[:3])})" if names else ""


def _stacked(siblings: list[Variable], hints: Hints, family: str) -> Recording:
    """Read vectors as channels, and matrices as scenes."""
    check_size(16 * len(siblings) * siblings[0].size, "These arrays")
    values = np.stack([np.squeeze(sibling) for sibling in siblings])
    axes = hints.axes
    if axes is None and values.ndim == 2:
        axes = ("sensor", "snapshot")
    elif axes is None and values.ndim == 3:
        axes = ("scene", *guess_axes(values[0], hints))
    return from_array(values, replace(hints, axes=axes), f"the elements of {family!r}")


def read_container(path: Path, hints: Hints) -> Recording:
    """Read the one variable of an .npz or .mat file that can be a recording."""
    wanted = hints.variable or ""
    variables = _variables(path, root_of(wanted))
    means_all = wanted not in variables and (_family(wanted) == wanted or ":" in wanted)
    if means_all and (siblings := _siblings(variables, _family(wanted))):
        return _stacked(siblings, hints, wanted)
    name = _choose(path, variables, hints)
    values, stored_as = variables[name], None
    if _is_matlab(path) and isinstance(values, np.ndarray):
        stored_as = matlab_class(path, name, values)
    recording = from_array(values, hints, f"variable {name!r}", stored_as)
    if "skdoa_format_version" not in variables:
        geometry = filter(_GEOMETRY.fullmatch, sorted(variables.keys() - {name}))
        return replace(recording, unused_geometry=next(geometry, None))
    if "positions" in variables:
        return replace(recording, wavelengths=np.asarray(variables["positions"], float))
    return replace(recording, spacing=float(np.asarray(variables["spacing"]).item()))
