"""SigMF recordings, archives and collections.

The sigmf library decodes the samples. Files are paired up here, because its own reader misses
upper-case names, unpacks archives without a limit, and keeps one recording of an archive.
"""

from __future__ import annotations

import hashlib
import json
import shutil
import tarfile
import tempfile
import warnings
import weakref
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from numpy.typing import NDArray

from .._files import check_size
from .._optional import import_extra
from ._joining import join_channels
from ._options import Hints
from ._recording import Recording

_META, DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
SUFFIXES = (_META, DATA, _COLLECTION, *ARCHIVES)


class _Span(NamedTuple):
    path: Path
    offset: int
    size: int


class _Folder:
    """Files by name in any case, whether on disk or inside an archive."""

    def __init__(self) -> None:
        self.files: dict[str, _Span] = {}

    def find(self, name: str) -> _Span:
        wanted = PurePosixPath(name).name
        for candidate in (wanted, *self.files):
            if candidate.lower() == wanted.lower() and candidate in self.files:
                return self.files[candidate]
        raise ValueError(f"{wanted} is missing. Keep a SigMF recording's files together.")

    def json(self, name: str) -> Any:
        span = self.find(name)
        check_size(16 * span.size, "Its metadata")
        with open(span.path, "rb") as file:
            file.seek(span.offset)
            return json.loads(file.read(span.size))

    def add(self, name: str, span: _Span) -> None:
        name = PurePosixPath(name).name
        if name in self.files and name.lower().endswith(SUFFIXES):
            raise ValueError(f"it holds {name} twice. Unpack it, and read the one that you want.")
        self.files[name] = span

    def unpack(self, name: str, source: IO[bytes]) -> None:
        # Our own file name, so that an archive cannot choose where anything is written.
        with source, tempfile.NamedTemporaryFile(prefix="skdoa-", delete=False) as target:
            weakref.finalize(self, Path(target.name).unlink, missing_ok=True)
            shutil.copyfileobj(source, target)
            self.add(name, _Span(Path(target.name), 0, target.tell()))


def _open_archive(path: Path) -> _Folder:
    folder = _Folder()
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            check_size(sum(item.file_size for item in zipped.infolist()), "Its content")
            for item in zipped.infolist():
                folder.unpack(item.filename, zipped.open(item))
        return folder
    plain, total = path.suffix.lower() == ".sigmf", 0
    with tarfile.open(path, "r:" if plain else "r:*") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            if plain and not member.issparse():
                folder.add(member.name, _Span(path, member.offset_data, member.size))
            else:
                check_size(total := total + member.size, "Its content")
                folder.unpack(member.name, archive.extractfile(member))  # type: ignore[arg-type]
    return folder


def read_sigmf(path: Path, hints: Hints) -> Recording:
    """Stream a recording, or a collection's recordings as channels in the order it lists them."""
    if path.name.lower().endswith(ARCHIVES):
        folder = _open_archive(path)
        entries = [name for name in folder.files if name.lower().endswith(_COLLECTION)]
        entries = entries or [name for name in folder.files if name.lower().endswith(_META)]
        if len(entries) != 1:
            raise ValueError(
                f"it holds {len(entries)} recordings and no one collection to order them. Unpack "
                "it, and name the .sigmf-meta files in sensor order."
            )
        entry = entries[0]
    else:
        folder, entry = _Folder(), path.name
        for file in filter(Path.is_file, path.parent.iterdir()):
            folder.add(file.name, _Span(file, 0, file.stat().st_size))
    if not entry.lower().endswith(_COLLECTION):
        return _read_recording(folder, Path(entry).stem)
    streams = folder.json(entry)["collection"]["core:streams"]
    # The specification allows a stream to be an object, or a [name, hash] pair.
    names = [stream["name"] if isinstance(stream, dict) else stream[0] for stream in streams]
    joined = join_channels([_read_recording(folder, name.removesuffix(_META)) for name in names])
    return replace(joined, description=f"SigMF collection of {len(names)} recordings")


def _read_recording(folder: _Folder, stem: str) -> Recording:
    sigmf = import_extra("sigmf", "io", "Reading SigMF")
    metadata = folder.json(stem + _META)
    facts, captures = metadata["global"], metadata.get("captures") or [{}]
    data = folder.find(facts.get("core:dataset") or stem + DATA)
    header, *later_headers = (capture.get("core:header_bytes", 0) for capture in captures)
    if any(later_headers):
        raise ValueError("it has headers between its captures. Convert it to a plain .sigmf-data.")
    size = data.size - header - facts.get("core:trailing_bytes", 0)
    n_channels = facts.get("core:num_channels", 1)
    step = n_channels * sigmf.sigmffile.dtype_info(facts["core:datatype"])["sample_size"]
    if size <= 0 or size % step:
        raise ValueError("its data is empty or truncated, not whole samples. Copy it again.")
    if "core:sha512" in facts and not data.offset:
        with open(data.path, "rb") as file:
            if hashlib.file_digest(file, "sha512").hexdigest() != facts["core:sha512"].lower():
                raise ValueError(
                    "its data fails its checksum: truncated or changed. Copy it again."
                )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        handle = sigmf.SigMFFile(metadata=metadata)
        handle.set_data_file(
            data.path, skip_checksum=True, offset=data.offset + header, size_bytes=size
        )

    def fetch(_: slice, samples: slice, keep_unpacked: _Folder = folder) -> NDArray:
        block = handle.read_samples(samples.start, samples.stop - samples.start)
        return block.reshape(1, -1, n_channels).swapaxes(1, 2)

    carriers = {capture["core:frequency"] for capture in captures if "core:frequency" in capture}
    return Recording(
        fetch,
        (1, n_channels, size // step),
        facts["core:datatype"].startswith("c"),
        f"SigMF {facts['core:datatype']}",
        facts.get("core:sample_rate"),
        carriers.pop() if len(carriers) == 1 else None,
    )
