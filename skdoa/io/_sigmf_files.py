"""Finding a SigMF recording's files, in a folder or an archive.

The sigmf library's own reader misses upper-case names, unpacks archives without a limit, and keeps
one recording of an archive.
"""

from __future__ import annotations

import glob
import hashlib
import json
import shutil
import tarfile
import tempfile
import weakref
import zipfile
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from .._files import MAX_DECOMPRESSED_BYTES

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
SUFFIXES = (META, DATA, COLLECTION, *ARCHIVES)
_MAX_METADATA_BYTES = 64 * 2**20


class Span(NamedTuple):
    """Where a file's bytes are."""

    path: Path
    offset: int
    size: int

    def sha512(self) -> str:
        digest = hashlib.sha512()
        with open(self.path, "rb") as file:
            file.seek(self.offset)
            for done in range(0, self.size, 2**20):
                digest.update(file.read(min(2**20, self.size - done)))
        return digest.hexdigest()


class Folder:
    """Files by name in any case, whether on disk or inside an archive."""

    def __init__(self, root: Path | None = None) -> None:
        self.files: dict[str, Span] = {}
        self._root = root

    def holding(self, name: str) -> Folder:
        """Return the folder with this file: an unpacked archive has one for each recording."""
        wanted = PurePosixPath(name)
        if self._root is None or wanted.is_absolute() or ".." in wanted.parts:
            return self
        if (self._root / wanted).is_file() and len(wanted.parts) > 1:
            return open_folder(self._root / wanted.parent)
        if self.get(name):
            return self
        if name.endswith(COLLECTION):
            return open_folder(self._root.resolve().parent)
        homes = [file.parent for file in self._root.glob(f"*/{glob.escape(wanted.name)}")]
        homes = [home for home in homes if home.name == wanted.stem] or homes
        return open_folder(homes[0]) if len(homes) == 1 else self

    def ending(self, suffix: str) -> list[str]:
        return [name for name in self.files if name.lower().endswith(suffix)]

    def get(self, name: str) -> Span | None:
        wanted = PurePosixPath(name).name
        alike = (span for own, span in self.files.items() if own.lower() == wanted.lower())
        return self.files.get(wanted) or next(alike, None)

    def find(self, name: str) -> Span:
        if span := self.get(name):
            return span
        raise ValueError(f"{name} is missing. Keep a SigMF recording's files together.")

    def json(self, name: str) -> Any:
        span = self.find(name)
        if span.size > _MAX_METADATA_BYTES:
            raise ValueError(
                f"{name} is {span.size / 2**20:.0f} MiB; the limit for metadata is "
                f"{_MAX_METADATA_BYTES // 2**20} MiB. Remove its annotations."
            )
        with open(span.path, "rb") as file:
            file.seek(span.offset)
            stored = file.read(span.size)
        try:
            return json.loads(stored, parse_float=_number)
        except json.JSONDecodeError as error:
            raise ValueError(
                f"{name} is truncated or is not valid JSON ({error}). Correct it, or copy it again."
            ) from error

    def add(self, name: str, span: Span) -> None:
        name = PurePosixPath(name).name
        # macOS puts each file's attributes in a twin of this name.
        if name.startswith("._"):
            return
        if name in self.files and name.lower().endswith(SUFFIXES):
            raise ValueError(f"it holds {name} twice. Unpack it, and read the one that you want.")
        self.files[name] = span

    def unpack(self, name: str, source: IO[bytes]) -> None:
        # Our own file name, so that an archive cannot choose where anything is written.
        with source, tempfile.NamedTemporaryFile(prefix="skdoa-", delete=False) as target:
            weakref.finalize(self, Path(target.name).unlink, missing_ok=True)
            shutil.copyfileobj(source, target)
            self.add(name, Span(Path(target.name), 0, target.tell()))


def _number(text: str) -> float:
    """Read 3.0 as 3, since JSON does not tell a count from a measure."""
    value = float(text)
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def open_folder(path: Path) -> Folder:
    """List the files of a folder on disk."""
    folder = Folder(path)
    for file in filter(Path.is_file, path.iterdir()):
        folder.add(file.name, Span(file, 0, file.stat().st_size))
    return folder


def is_sigmf(path: Path) -> bool:
    """Whether a path is named as a SigMF file, or is an unpacked archive's folder."""
    if path.is_dir():
        return any(path.glob(f"*{META}")) or any(path.glob(f"*/*{META}"))
    return path.name.lower().endswith(SUFFIXES)


def _check_unpacked(n_bytes: int) -> None:
    if n_bytes > MAX_DECOMPRESSED_BYTES:
        raise ValueError(
            f"it unpacks to {n_bytes / 2**30:.1f} GiB; the limit is "
            f"{MAX_DECOMPRESSED_BYTES // 2**30} GiB. Unpack it yourself, and name its .sigmf-meta."
        )


def open_archive(path: Path) -> Folder:
    """List an archive's files, unpacking those that are compressed."""
    folder = Folder()
    if path.is_dir():
        for file in filter(Path.is_file, sorted([*path.glob("*"), *path.glob("*/*")])):
            folder.add(file.name, Span(file, 0, file.stat().st_size))
        return folder
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            _check_unpacked(sum(item.file_size for item in zipped.infolist()))
            for item in zipped.infolist():
                if not item.is_dir():
                    folder.unpack(item.filename, zipped.open(item))
        return folder
    plain, total = path.suffix.lower() == ".sigmf", 0
    with tarfile.open(path, "r:" if plain else "r:*") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            if plain and not member.issparse():
                folder.add(member.name, Span(path, member.offset_data, member.size))
            else:
                _check_unpacked(total := total + member.size)
                folder.unpack(member.name, archive.extractfile(member))  # type: ignore[arg-type]
    return folder
