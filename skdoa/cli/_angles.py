"""The angles of a sweep, from the words after ``--sweep``."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..io._columns import read_table
from ..io._errors import reading
from ._input import Files

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_LIST = re.compile(rf"{_NUMBER}(?:[,\s]+{_NUMBER})*,?")
_RANGE = re.compile(rf"({_NUMBER}):({_NUMBER}):({_NUMBER})")
_MAX_ANGLES = 100_000


class Sweep(Files):
    """Stores the angles' words. Any that follow them name recordings."""

    def __call__(self, parser: Any, options: Any, words: Any, flag: str | None = None) -> None:
        n_own = next((n for n, word in enumerate(words) if not _LIST.fullmatch(word)), len(words))
        super().__call__(parser, options, words[max(n_own, 1) :])
        options.later_files, options.sweep = options.sweep, ",".join(words[: max(n_own, 1)])


def sweep_angles(options: argparse.Namespace, n_captures: int | None) -> NDArray:
    """Return azimuths (n,), or azimuths with elevations (n, 2).

    A range leaves out its end, unless ``n_captures`` shows that the end is there.
    """
    text = options.sweep
    if ends := _RANGE.fullmatch(text):
        start, stop, step = map(float, ends.groups())
        n_steps = (stop - start) / step if step else 0
        if not 0 < n_steps < _MAX_ANGLES:
            raise ValueError(f"--sweep {text} is no range. Write START:STOP:STEP, as 0:360:10.")
        count = int(np.ceil(n_steps - 1e-9))
        if abs(n_steps - count) < 1e-9 and n_captures and n_captures % count:
            count += n_captures % (count + 1) == 0
        return start + step * np.arange(count)
    if _LIST.fullmatch(text):
        return np.array(re.findall(_NUMBER, text), float)
    if Path(text).exists():
        return _read_angles(Path(text), options.decimal)
    if text == "names" and (angles := angles_in_names(options.files)) is not None:
        return angles
    raise ValueError(
        "--sweep names needs one number in the files' names that differs from file to file."
        if text == "names"
        else f"--sweep takes degrees (0,10,25), a range (0:360:10), a file of angles, or `names`; "
        f"and there is no file {text}."
    )


def angles_in_names(files: list[str]) -> NDArray | None:
    """Return the one number that changes from each file's name to the next."""
    # A hyphen that every name has joins words, and is no minus sign.
    found = [re.findall(r"(-?)(\d+(?:\.\d+)?)", Path(name).stem) for name in files]
    if len({len(numbers) for numbers in found}) > 1:
        return None
    columns = [column for column in zip(*found, strict=True) if len(set(column)) > 1]
    if len(columns) != 1:
        return None
    signs, sizes = np.array(columns[0]).T
    negative = signs == "-"
    if negative.all():
        negative = np.array([f"--{s}" in Path(n).stem for s, n in zip(sizes, files, strict=True)])
    return np.where(negative, -1, 1) * sizes.astype(float)


def _read_angles(path: Path, decimal: str | None) -> NDArray:
    with reading(path):
        if path.suffix.lower() == ".npy":
            values, names = np.load(path, mmap_mode="r", allow_pickle=False), None
        else:
            values, names = read_table(path, decimal)
        if names:
            azimuth, elevation = (
                [n for n, name in enumerate(names) if re.search(word, name, re.IGNORECASE)]
                for word in (r"^\W*(az|angle|bearing|deg)", r"^\W*el")
            )
            values = values[:, azimuth[:1] + elevation[:1]] if azimuth else values
        values = values.ravel() if 1 in values.shape else values
        if values.dtype.kind not in "iuf" or values.shape[1:] not in ((), (2,)) or not values.size:
            raise ValueError("it must hold a column of azimuths, and may have one of elevations.")
        if len(values) > _MAX_ANGLES or not np.isfinite(values).all():
            raise ValueError(f"it must hold finite angles, and at most {_MAX_ANGLES:,}.")
        return np.array(values, float)
