"""The saved-estimator file: a zip of JSON and weights, read without running any of it."""

from __future__ import annotations

import io
import json
import numbers
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files import FilePath, atomic_write, check_size, read_npz_member
from .._version import __version__
from ..arrays import SensorArray, array_from_json, array_to_json
from ..directions import check_grid

# Version 3 is version 2 with a measured array. Other files keep to 2, which older releases read.
FORMAT_VERSION = 3
_WEIGHTS_FOLDER = Path(__file__).parent / "weights"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    TypeError,
    ValueError,
    AttributeError,
    NotImplementedError,
    RuntimeError,
    OSError,
)


@dataclass(frozen=True, kw_only=True)
class SavedNetwork:
    """All that a fitted network is, as a file holds it."""

    class_name: str
    params: dict[str, Any]
    architecture: dict[str, Any]
    array: SensorArray
    grid: NDArray
    history: dict[str, list[float]]
    training_record: dict[str, Any]
    weights: list[NDArray]


def plain(value: Any) -> Any:
    """Return a parameter in JSON's types. A random generator becomes None."""
    if isinstance(value, SensorArray):
        return array_to_json(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None
    if value is None or (
        isinstance(value, str | numbers.Number) and not isinstance(value, np.generic)
    ):
        return value
    return np.asarray(value).tolist()


def write(saved: SavedNetwork, path: FilePath, half_precision: bool) -> None:
    """Write the file, whole or not at all."""
    description = {
        "format_version": 2 if saved.array.is_ideal else FORMAT_VERSION,
        "skdoa_version": __version__,
        "class": saved.class_name,
        # Older releases know no n_sources, and can read a file without it.
        "params": {k: v for k, v in saved.params.items() if k != "n_sources" or v is not None},
        "architecture": saved.architecture,
        "array": saved.array,
        "grid": saved.grid,
        "history": saved.history,
        "training_record": saved.training_record,
    }
    values = saved.weights
    if half_precision:
        values = [v.astype(np.float16) if np.abs(v).max() < 6e4 else v for v in values]
    weights = io.BytesIO()
    np.savez(weights, *values)
    with atomic_write(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("estimator.json", json.dumps(description, default=plain))
        archive.writestr("weights.npz", weights.getvalue())


@contextmanager
def blaming(path: FilePath) -> Iterator[None]:
    """Report whatever goes wrong in the block as damage to this file."""
    try:
        yield
    except _DAMAGE as error:
        cause = " ".join(str(error).split())[:200]
        raise ValueError(
            f"{path} is damaged, or is not a saved skdoa estimator ({cause}). Copy it again, "
            "or save the estimator anew."
        ) from error


def read(path: FilePath) -> SavedNetwork:
    """Read what `write` wrote, in this format version or an earlier one."""
    with open(path, "rb") as file, blaming(path), zipfile.ZipFile(file) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), "Its content")
        description = json.loads(archive.read("estimator.json"))
        version = description["format_version"]
        if version <= FORMAT_VERSION:
            return _parse(description, _unpack(archive.read("weights.npz")))
    raise ValueError(
        f"{path} was saved by a newer skdoa, in format version {version}; this one reads up to "
        f"{FORMAT_VERSION}. Upgrade skdoa."
    )


def _unpack(packed_weights: bytes) -> list[NDArray]:
    with zipfile.ZipFile(io.BytesIO(packed_weights)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), "Its weights")
        names = [f"arr_{index}.npy" for index in range(len(archive.namelist()))]
        weights = [read_npz_member(archive, name).astype(np.float32) for name in names]
    if not all(np.isfinite(values).all() for values in weights):
        raise ValueError("its weights hold NaN or infinity")
    return weights


def _parse(description: dict[str, Any], weights: list[NDArray]) -> SavedNetwork:
    params = description["params"]
    if params["array"] is not None:
        params["array"] = array_from_json(params["array"])
    if isinstance(params.get("elevation"), list):
        params["elevation"] = tuple(params["elevation"])
    grid = np.array(description["grid"], dtype=float)
    return SavedNetwork(
        class_name=description["class"],
        params=params,
        architecture=description["architecture"],
        array=array_from_json(description["array"]),
        grid=grid if grid.ndim == 2 else check_grid(grid),
        history=description["history"],
        training_record=description["training_record"],
        weights=weights,
    )


def shipped_path(name: str) -> Path:
    """Return the file of a pretrained network."""
    return _WEIGHTS_FOLDER / f"{name}.skdoa"


def init_path(init: Any) -> FilePath:
    """Return the file that an ``init`` parameter names."""
    names = tuple(sorted(path.stem for path in _WEIGHTS_FOLDER.glob("*.skdoa")))
    if not isinstance(init, str | os.PathLike) or not (init in names or Path(init).is_file()):
        raise ValueError(f"init must be a saved file or one of {names}, got {init!r}.")
    return shipped_path(str(init)) if init in names else init
