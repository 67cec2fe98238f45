"""SigMF recordings, archives and collections."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._validation import MAX_SENSORS, check_number
from . import _sigmf_spatial as spatial
from . import _sigmf_timing as timing
from ._errors import naming, reading
from ._framing import Segment
from ._joining import join_channels, join_in_time
from ._recording import Recording
from ._samples import SampleType, centred, stored_recording
from ._sigmf_files import ARCHIVES, COLLECTION, DATA, META, Folder, open_archive, open_folder

_DATATYPE = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?")


@dataclass(frozen=True)
class _Stream:
    """One recording."""

    facts: dict[str, Any]
    captures: list[timing.Capture]
    shared_geometry: list[Any] | None
    # Unpacked files last as long as their folder does.
    folder: Folder

    @property
    def n_channels(self) -> int:
        return self.captures[0].samples.n_sensors


def read_sigmf(paths: Sequence[Path]) -> Recording:
    """Stream recordings, archives or collections, side by side as channels."""
    streams = []
    for path in paths:
        with naming(path) if path.is_dir() else reading(path, raw=path.suffix.lower() == DATA):
            streams += _open(path)
    with naming(paths[0]):
        return _assemble(streams)


def _open(path: Path) -> list[_Stream]:
    if not (path.is_dir() or path.name.lower().endswith(ARCHIVES)):
        return _open_entry(open_folder(path.parent), path.name)
    folder = open_archive(path)
    entries = folder.ending(COLLECTION) or folder.ending(META)
    numbers = {folder.json(name).get("global", {}).get(spatial.CHANNEL_INDEX) for name in entries}
    if len(entries) != 1 and len(numbers - {None}) < max(2, len(entries)):
        raise ValueError(
            f"it holds {len(entries)} recordings and no one collection to order them. Name the "
            "unpacked .sigmf-meta files in sensor order."
        )
    return [stream for entry in entries for stream in _open_entry(folder, entry)]


def _open_entry(folder: Folder, entry: str) -> list[_Stream]:
    if not entry.lower().endswith(COLLECTION):
        return [_open_stream(folder, Path(entry).stem, None)]
    collection = folder.json(entry)["collection"]
    # The specification allows a stream to be an object, or a [name, hash] pair.
    names = [one["name"] if isinstance(one, dict) else one[0] for one in collection["core:streams"]]
    check_number(len(names), "The number of its recordings", 1, MAX_SENSORS, whole=True)
    return [_open_stream(folder, name.removesuffix(META), collection) for name in names]


def _open_stream(folder: Folder, stem: str, collection: dict[str, Any] | None) -> _Stream:
    folder, stem = folder.holding(stem + META), PurePosixPath(stem).name
    metadata = folder.json(stem + META)
    facts = metadata["global"]
    named = str(facts.get("core:collection")).removesuffix(COLLECTION) + COLLECTION
    if collection is None:
        home = folder.holding(named) if "core:collection" in facts else folder
        collection = home.json(named)["collection"] if home.get(named) else {}
    spatial.check_extensions(collection)
    spatial.check_extensions(facts)
    name = facts.get("core:dataset") or stem + DATA
    if facts.get("core:metadata_only") and not folder.get(name):
        raise ValueError("it says that it is metadata only. Get the recording with its samples.")
    data, sample = folder.find(name), _sample_type(facts["core:datatype"])
    n_channels = facts.get("core:num_channels", 1)
    check_number(n_channels, "core:num_channels", 1, MAX_SENSORS, whole=True)
    rate = facts.get("core:sample_rate") or None
    check_number(rate, "core:sample_rate", 0, optional=True)
    captures = sorted(metadata.get("captures") or [{}], key=_sample_start)
    headers = np.cumsum([capture.get("core:header_bytes", 0) for capture in captures]).tolist()
    step = n_channels * sample.size
    n_samples, left_over = divmod(
        data.size - headers[-1] - facts.get("core:trailing_bytes", 0), step
    )
    if n_samples <= 0 or left_over:
        raise ValueError("its data is empty or truncated, not whole samples. Copy it again.")
    if facts.get("core:sha512") and data.sha512() != facts["core:sha512"].lower():
        raise ValueError("its data fails its checksum: truncated or changed. Copy it again.")

    offset = facts.get("core:offset", 0)
    starts = _starts(captures, offset, n_samples)
    if starts[-1] > n_samples:
        warnings.warn(
            f"{name} is truncated: it ends at sample {n_samples}, and a capture starts at "
            f"{starts[-1]}.",
            stacklevel=2,
        )
    _carry_forward(captures, "core:frequency")
    if spatial.GEOMETRY not in collection:
        _carry_forward(captures, spatial.GEOMETRY)
    spatial.carry_tilt_forward(captures)
    parts, description = [], f"SigMF {facts['core:datatype']}"
    ends = [min(end, n_samples) for end in (*starts[1:], n_samples)]
    for capture, header, start, end in zip(captures, headers, starts, ends, strict=True):
        if start < end:
            place, shape = data.offset + header + start * step, (n_channels, end - start)
            part = stored_recording(data.path, place, shape, sample, description)
            part = spatial.aligned(centred(part) if sample.kind == "u" else part, capture)
            parts.append((capture, start, replace(part, sample_rate=rate and float(rate))))
    shared = collection.get(spatial.GEOMETRY) or facts.get(spatial.GEOMETRY)
    return _Stream(facts, timing.place(parts, offset), shared, folder)


def _sample_type(datatype: str) -> SampleType:
    if not (match := _DATATYPE.fullmatch(datatype)):
        raise ValueError(f"its datatype, {datatype!r}, is not one of SigMF's, such as cf32_le.")
    order = ">" if match[3] == "_be" else "<"
    return SampleType(match[1] == "c", match[2][0], int(match[2][1:]) // 8, order, scaled=True)


def _sample_start(capture: dict[str, Any]) -> int:
    return int(capture.get("core:sample_start", 0))


def _starts(captures: list[dict[str, Any]], offset: int, n_samples: int) -> list[int]:
    """Return where each capture starts in the file."""
    starts = list(map(_sample_start, captures))
    # Indices should include core:offset, but many writers count from the file's start, and some
    # from that of a longer stream without saying so.
    origin = offset if starts[0] >= offset else 0
    origin = origin if starts[0] - origin < n_samples else starts[0]
    return [start - origin for start in starts]


def _carry_forward(captures: list[dict[str, Any]], key: str) -> None:
    """Fill in what writers state only when it changes."""
    value = next((capture[key] for capture in captures if key in capture), None)
    for capture in captures:
        value = capture.setdefault(key, value)


def _assemble(given: list[_Stream]) -> Recording:
    numbers: list[Any] = [stream.facts.get(spatial.CHANNEL_INDEX) for stream in given]
    if None in numbers or len(set(numbers)) < len(given):
        numbers = np.cumsum([0, *(stream.n_channels for stream in given[:-1])]).tolist()
    streams = [given[index] for index in np.argsort(numbers)]
    firsts = [stream.captures[0] for stream in streams]
    # Rates and kinds must agree before counts of samples can be compared.
    join_channels([_excerpt(first, first.start, first.start, streams) for first in firsts])
    overlaps = timing.overlaps([stream.captures for stream in streams])
    clock = timing.clock(overlaps, firsts[0].samples.sample_rate)
    is_data = [all("spatial:calibration" not in c.fields for c in o.captures) for o in overlaps]
    is_data = is_data if any(is_data) else [True] * len(overlaps)
    parts: list[Recording] = []
    runs: list[list[Segment]] = []
    follows = False
    for (start, stop, captures), cut, wanted in zip(overlaps, clock, is_data, strict=True):
        if wanted:
            cut = _describe(streams, sorted(numbers), [c.fields for c in captures], cut)
            if not (follows and cut.is_tuned_like(runs[-1][0])):
                runs.append([])
            runs[-1].append(cut)
            parts.append(join_channels([_excerpt(c, start, stop, streams) for c in captures]))
        follows = wanted
    notes = []
    if n_before := max(first.start - first.shift for first in firsts):
        notes.append(f"passed over the {n_before} samples before its first capture")
    if n_passed := is_data.count(False):
        notes.append(f"passed over {n_passed} of its captures, made for calibration")
    if numbers != sorted(numbers):
        notes.append("took the recordings in the order of their spatial:channel_index")
    if any(run[0].tilt != (0, 0) and run[0].positions is not None for run in runs):
        notes.append("turned its geometry by the stated rotation and elevation, so that z is up")
    many = f"SigMF collection of {len(streams)} recordings"
    description = many if len(streams) > 1 else firsts[0].samples.description
    joined = join_in_time(parts, list(map(timing.merged, runs)))
    return replace(joined, description=description, notes=notes)


def _excerpt(capture: timing.Capture, start: int, stop: int, streams: list[_Stream]) -> Recording:
    whole, first = capture.samples, start - capture.start

    def fetch(rows: slice, samples: slice, keep_unpacked: object = streams) -> NDArray:
        return whole.fetch(rows, slice(first + samples.start, first + samples.stop))

    return replace(whole, fetch=fetch, shape=(1, whole.n_sensors, stop - start))


def _describe(
    streams: list[_Stream], numbers: list[int], captures: list[dict[str, Any]], cut: Segment
) -> Segment:
    """Add what a capture of each recording says."""
    carriers = [float(c["core:frequency"]) for c in captures if c["core:frequency"]]
    # Tuners report what they reached, which can differ by a fraction of a hertz.
    if carriers and max(carriers) - min(carriers) > 1e-6 * abs(carriers[0]):
        raise ValueError(
            f"the recordings differ in carrier ({min(carriers):.0f} and {max(carriers):.0f} Hz), "
            "so they are not channels of one array. Give files that were recorded together."
        )
    own: list[Any] = [capture.get(spatial.GEOMETRY) for capture in captures]
    n_channels = sum(stream.n_channels for stream in streams)
    entire: list[Any] = next(
        (geometry for geometry in own if len(geometry or ()) >= n_channels), []
    )
    positions = np.concatenate(
        [
            spatial.element_positions(
                geometry or stream.shared_geometry or entire, number, stream.n_channels
            )
            for geometry, stream, number in zip(own, streams, numbers, strict=True)
        ]
    )
    # Each recording of one channel may give itself the origin, which says nothing.
    is_blank = np.isnan(positions).all() or (len(positions) > 1 and not positions.any())
    stated = {key: value for capture in captures[::-1] for key, value in capture.items()}
    heading, tilt = spatial.attitude(stated)
    return replace(
        cut,
        frequency=carriers[0] if carriers else None,
        positions=None if is_blank else spatial.levelled(positions, tilt),
        heading=None if is_blank and any(tilt) else heading,
        tilt=tilt,
    )
