"""Writing files whole or not at all, and reading archives within limits."""

from __future__ import annotations

import math
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

# The command imports this module before it can catch Ctrl-C, so NumPy waits.
if TYPE_CHECKING:
    import zipfile

    import numpy as np
    from numpy.typing import NDArray

MAX_DECOMPRESSED_BYTES = 4 * 2**30

FilePath = str | os.PathLike[str]


def check_writable(path: FilePath) -> Path:
    """Refuse a path that cannot become a file, so that long work can fail before it starts."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it.")
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is read-only. Choose another.")
    return target


@contextmanager
def atomic_write(path: FilePath) -> Iterator[IO[bytes]]:
    """Open a binary file that replaces ``path`` only once the block has ended without error."""
    target = check_writable(path)
    partial = target.with_name(f".{os.urandom(16).hex()}.part")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def check_size(n_bytes: int, what: str) -> None:
    """Refuse, before allocating, data that would have to be unpacked into too much memory."""
    if n_bytes > MAX_DECOMPRESSED_BYTES:
        raise ValueError(
            f"{what} would take {n_bytes / 2**30:.1f} GiB in memory; the limit is "
            f"{MAX_DECOMPRESSED_BYTES // 2**30} GiB. Split it, or store it as .npy or raw IQ, "
            "which are streamed."
        )


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Read the shape, Fortran flag and dtype that open a .npy stream."""
    from numpy.lib.format import read_array_header_1_0, read_array_header_2_0, read_magic

    return (read_array_header_1_0 if read_magic(file) == (1, 0) else read_array_header_2_0)(file)


def read_npz_member(archive: zipfile.ZipFile, name: str) -> NDArray:
    """Read one array of an .npz, checking its declared size first, and never unpickling."""
    from numpy.lib.format import read_array

    with archive.open(name) as file:
        shape, _, dtype = npy_header(file)
    check_size(math.prod(shape) * dtype.itemsize, f"The array {name!r}")
    with archive.open(name) as file:
        return read_array(file, allow_pickle=False)
