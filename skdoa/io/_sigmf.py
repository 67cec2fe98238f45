"""SigMF recordings, archives and collections."""

from __future__ import annotations

import bisect
import contextlib
import itertools
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._validation import MAX_SENSORS, check_number
from . import _sigmf_spatial as spatial
from ._errors import naming, reading
from ._framing import Segment
from ._joining import join_channels, join_in_time
from ._recording import Recording
from ._samples import SampleType, centred, stored_recording
from ._sigmf_files import ARCHIVES, COLLECTION, DATA, META, Folder, open_archive, open_folder

_DATATYPE = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?")
# Seconds. Time stamps are often rounded to the millisecond.
_LEAST_GAP = 2e-3


@dataclass(frozen=True)
class _Stream:
    """One recording: its samples, and its captures with the sample at which each starts."""

    samples: Recording
    facts: dict[str, Any]
    captures: list[dict[str, Any]]
    starts: list[int]
    shared_geometry: list[Any] | None
    # Unpacked files last as long as their folder does.
    folder: Folder

    def capture_at(self, sample: int) -> dict[str, Any]:
        return self.captures[bisect.bisect_right(self.starts, sample) - 1]


def read_sigmf(paths: Sequence[Path]) -> Recording:
    """Stream recordings, archives or collections, side by side as channels."""
    streams = []
    for path in paths:
        with reading(path, raw=path.name.lower().endswith(DATA)):
            streams += _open(path)
    with naming(paths[0]):
        return _assemble(streams)


def _open(path: Path) -> list[_Stream]:
    if not path.name.lower().endswith(ARCHIVES):
        return _open_entry(open_folder(path.parent), path.name)
    folder = open_archive(path)
    entries = folder.ending(COLLECTION) or folder.ending(META)
    numbers = {folder.json(name).get("global", {}).get(spatial.CHANNEL_INDEX) for name in entries}
    if len(entries) != 1 and len(numbers - {None}) < max(2, len(entries)):
        raise ValueError(
            f"it holds {len(entries)} recordings and no one collection to order them. Unpack "
            "it, and name the .sigmf-meta files in sensor order."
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
    metadata = folder.json(stem + META)
    facts = metadata["global"]
    named = str(facts.get("core:collection")).removesuffix(COLLECTION) + COLLECTION
    if collection is None:
        collection = folder.json(named)["collection"] if folder.get(named) else {}
    spatial.check_extensions(collection)
    spatial.check_extensions(facts)
    name = facts.get("core:dataset") or stem + DATA
    if facts.get("core:metadata_only") and not folder.get(name):
        raise ValueError("it says that it is metadata only. Get the recording with its samples.")
    data, sample = folder.find(name), _sample_type(facts["core:datatype"])
    n_channels = facts.get("core:num_channels", 1)
    check_number(n_channels, "core:num_channels", 1, MAX_SENSORS, whole=True)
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

    starts = _starts(captures, facts.get("core:offset", 0))
    if starts[-1] > n_samples:
        warnings.warn(
            f"{name} is truncated: it ends at sample {n_samples}, and a capture starts at "
            f"{starts[-1]}.",
            stacklevel=2,
        )
    _carry_forward(captures, "core:frequency")
    if spatial.GEOMETRY not in collection:
        _carry_forward(captures, spatial.GEOMETRY)
    parts, description = [], f"SigMF {facts['core:datatype']}"
    ends = [min(end, n_samples) for end in (*starts[1:], n_samples)]
    for capture, header, start, end in zip(captures, headers, starts, ends, strict=True):
        if start < end:
            place, shape = data.offset + header + start * step, (n_channels, end - start)
            part = stored_recording(data.path, place, shape, sample, description)
            parts.append(spatial.aligned(centred(part) if sample.kind == "u" else part, capture))
    samples = replace(join_in_time(parts), sample_rate=facts.get("core:sample_rate"))
    shared = collection.get(spatial.GEOMETRY) or facts.get(spatial.GEOMETRY)
    return _Stream(samples, facts, captures, starts, shared, folder)


def _sample_type(datatype: str) -> SampleType:
    if not (match := _DATATYPE.fullmatch(datatype)):
        raise ValueError(f"its datatype, {datatype!r}, is not one of SigMF's, such as cf32_le.")
    order = ">" if match[3] == "_be" else "<"
    return SampleType(match[1] == "c", match[2][0], int(match[2][1:]) // 8, order, scaled=True)


def _sample_start(capture: dict[str, Any]) -> int:
    return int(capture.get("core:sample_start", 0))


def _starts(captures: list[dict[str, Any]], offset: int) -> list[int]:
    """Return where each capture starts in the file; the first takes any samples before it."""
    starts = list(map(_sample_start, captures))
    # Indices should include core:offset, but many writers count from the file's start.
    origin = offset if starts[0] >= offset else 0
    return [0, *(start - origin for start in starts[1:])]


def _carry_forward(captures: list[dict[str, Any]], key: str) -> None:
    """Fill in what writers state only when it changes."""
    value = next((capture[key] for capture in captures if key in capture), None)
    for capture in captures:
        value = capture.setdefault(key, value)


def _assemble(given: list[_Stream]) -> Recording:
    numbers: list[Any] = [stream.facts.get(spatial.CHANNEL_INDEX) for stream in given]
    if None in numbers or len(set(numbers)) < len(given):
        numbers = np.cumsum([0, *(stream.samples.n_sensors for stream in given[:-1])]).tolist()
    streams = [given[index] for index in np.argsort(numbers)]
    if len(offsets := {stream.facts.get("core:offset", 0) for stream in streams}) > 1:
        raise ValueError(
            f"the recordings start at different samples (core:offset {min(offsets)} and "
            f"{max(offsets)}), so they are not channels of one moment. Read each by itself."
        )
    whole = join_channels([stream.samples for stream in streams])
    edges = sorted({start for s in streams for start in s.starts if start < whole.n_samples})
    spans = list(itertools.pairwise([*edges, whole.n_samples]))
    clock = _clock(streams[0], edges)
    is_data = [not any("spatial:calibration" in s.capture_at(e) for s in streams) for e in edges]
    parts: list[Recording] = []
    runs: list[list[Segment]] = []
    follows = False
    for (start, end), timing, wanted in zip(spans, clock, is_data, strict=True):
        if wanted or not any(is_data):
            cut = _describe(streams, sorted(numbers), start, replace(timing, n_samples=end - start))
            if not (follows and cut.is_tuned_like(runs[-1][0])):
                runs.append([])
            runs[-1].append(cut)
            parts.append(_excerpt(whole, start, end, streams))
        follows = wanted or not any(is_data)
    notes = []
    if len(parts) < len(spans):
        notes.append(f"passed over {len(spans) - len(parts)} of its captures, made for calibration")
    if numbers != sorted(numbers):
        notes.append("took the recordings in the order of their spatial:channel_index")
    many = f"SigMF collection of {len(streams)} recordings"
    description = many if len(streams) > 1 else streams[0].samples.description
    joined = join_in_time(parts, list(map(_merged, runs)))
    return replace(joined, description=description, notes=notes)


def _excerpt(whole: Recording, start: int, end: int, streams: list[_Stream]) -> Recording:
    def fetch(rows: slice, samples: slice, keep_unpacked: object = streams) -> NDArray:
        return whole.fetch(rows, slice(start + samples.start, start + samples.stop))

    return replace(whole, fetch=fetch, shape=(1, whole.n_sensors, end - start))


def _describe(streams: list[_Stream], numbers: list[int], start: int, cut: Segment) -> Segment:
    """Add what the recordings' captures say of the sample at ``start``."""
    captures = [stream.capture_at(start) for stream in streams]
    carriers = [float(c["core:frequency"]) for c in captures if c["core:frequency"]]
    # Tuners report what they reached, which can differ by a fraction of a hertz.
    if carriers and max(carriers) - min(carriers) > 1e-6 * abs(carriers[0]):
        raise ValueError(
            f"the recordings differ in carrier ({min(carriers):.0f} and {max(carriers):.0f} Hz), "
            "so they are not channels of one array. Give files that were recorded together."
        )
    own: list[Any] = [capture.get(spatial.GEOMETRY) for capture in captures]
    n_channels = sum(stream.samples.n_sensors for stream in streams)
    entire: list[Any] = next(
        (geometry for geometry in own if len(geometry or ()) >= n_channels), []
    )
    positions = np.concatenate(
        [
            spatial.element_positions(
                geometry or stream.shared_geometry or entire, number, stream.samples.n_sensors
            )
            for geometry, stream, number in zip(own, streams, numbers, strict=True)
        ]
    )
    # Each recording of one channel may give itself the origin, which says nothing.
    is_blank = np.isnan(positions).all() or (len(positions) > 1 and not positions.any())
    return replace(
        cut,
        frequency=carriers[0] if carriers else None,
        positions=None if is_blank else positions,
        heading=spatial.heading(captures[0]),
    )


def _utc(capture: dict[str, Any]) -> float | None:
    with contextlib.suppress(KeyError, TypeError, ValueError):
        moment = datetime.fromisoformat(capture["core:datetime"])
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return None


def _clock(stream: _Stream, edges: list[int]) -> list[Segment]:
    """Time each edge by counting samples, and add what its capture says was lost before it."""
    rate, lost, origin = stream.samples.sample_rate, 0.0, None
    if not rate:
        return [Segment() for _ in edges]
    lead = stream.captures[0].get("core:global_index", _sample_start(stream.captures[0]))
    lead -= _sample_start(stream.captures[0])
    clock = []
    for edge in edges:
        capture = stream.capture_at(edge)
        is_own = stream.capture_at(max(0, edge - 1)) is not capture or edge == 0
        utc = _utc(capture) if is_own else None
        if "core:global_index" in capture:
            lost = max(lost, (capture["core:global_index"] - _sample_start(capture) - lead) / rate)
        if utc is not None and origin is None:
            origin = utc - edge / rate - lost
        elif utc and origin and utc - origin - edge / rate > lost + _LEAST_GAP:
            lost = round(utc - origin - edge / rate, 6)
        time = edge / rate + lost
        clock.append(Segment(sample_rate=rate, time=time, utc=origin and origin + time))
    return clock


def _merged(run: list[Segment]) -> Segment:
    """Make one segment of captures that differ only in when they start."""
    first, gaps, length = run[0], [], run[0].n_samples or 0
    for before, cut in itertools.pairwise(run):
        if rate := cut.sample_rate:
            lost = (cut.time or 0) - (before.time or 0) - (before.n_samples or 0) / rate
            gaps += [(length / rate, lost)] if lost > 0.5 / rate else []
        length += cut.n_samples or 0
    return replace(first, n_samples=length, gaps=tuple(gaps))
