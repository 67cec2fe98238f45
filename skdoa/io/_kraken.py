"""The IQ frames of a KrakenSDR or KerberosSDR, as its Heimdall firmware sends them.

A frame is a header of 1,024 bytes, and then one channel after another.
"""

from __future__ import annotations

import contextlib
import itertools
import re
import struct
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._files import FilePath
from .._validation import MAX_SENSORS
from .._wording import warn
from ._errors import naming, reading
from ._framing import Segment
from ._joining import join_in_time
from ._pipe import Pipe
from ._recording import Recording, cannot_fetch
from ._samples import SampleType, centred, stored_recording

SUFFIX = ".iqf"
SYNC_WORD = struct.pack("<I", 0x2BF7B95A)
_DESCRIPTION = "KrakenSDR frames"
# The fields of iq_header.h that matter here; the others, and C's padding, are passed over.
_LAYOUT = struct.Struct("<4xI20xI8xQ8xQI4xQ20xII128xII4xI772x")
_OTHER_FRAMES = {1: "dummy", 2: "ramp", 3: "calibration", 4: "trigger-wait"}
_SAMPLES = {32: SampleType(True, "f", 4), 8: SampleType(True, "u", 1)}
_MAX_PIPED_FRAME_VALUES = 2**25
_PADDING_STEP = 2**16
# A calibration passes in seconds, so this many time-outs without data mean that it has failed.
_PATIENCE = 6
_APP_RECORDING = re.compile(r".*MHz,DOA_[\d._]+\.iq")
_USE_HEIMDALL = "Read the Heimdall firmware's frames instead, from kraken://HOST"
ONE_ANTENNA = (
    "a KrakenSDR app's .iq recording holds one antenna, so it has no direction in it. "
    f"{_USE_HEIMDALL}."
)


class _Header(NamedTuple):
    frame_type: int
    n_channels: int
    frequency: int
    sample_rate: int
    n_samples: int
    time_stamp: int
    bit_depth: int
    overdriven: int
    delays_agree: int
    phases_agree: int
    noise_source_on: int

    @property
    def n_bytes(self) -> int:
        return self.n_channels * self.n_samples * self.bit_depth // 4

    @property
    def utc(self) -> float:
        """When the frame starts, or 0 if it has no stamp. The stamp marks its end."""
        # Early firmware stamped whole seconds since 1970, and later firmware milliseconds.
        end = self.time_stamp if 1e9 < self.time_stamp < 1e10 else self.time_stamp / 1000
        return end - self.n_samples / self.sample_rate if end and self.sample_rate else end

    @property
    def fault(self) -> str | None:
        """Why the frame shows no direction, if it does not."""
        if self.frame_type:
            return _OTHER_FRAMES.get(self.frame_type, "unknown")
        if self.noise_source_on:
            return "calibration"
        if not (self.delays_agree and self.phases_agree):
            return "unsynchronised"
        return None if self.n_bytes else "empty"


def refuse_other_kinds(opening: bytes, name: str = "") -> None:
    """Refuse what else a KrakenSDR writes, which would pass for raw samples."""
    if opening.startswith(b"MCHQ"):
        raise ValueError(
            "it holds the MCHQ packets of the KrakenSDR's V2 software, which skdoa does not read. "
            f"{_USE_HEIMDALL} (port 5000, not 8091)."
        )
    if _APP_RECORDING.fullmatch(name):
        raise ValueError(ONE_ANTENNA)


def _parse(stored: bytes, place: int) -> _Header:
    if not stored.startswith(SYNC_WORD):
        raise ValueError(
            f"no KrakenSDR frame starts at byte {place}, so it is damaged or of another kind. "
            "Record it again, or for samples without headers give --dtype."
        )
    header = _Header(*_LAYOUT.unpack(stored))
    if header.n_bytes and (header.bit_depth not in _SAMPLES or header.n_channels > MAX_SENSORS):
        raise ValueError(
            f"the frame at byte {place} claims {header.n_channels} channels of {header.bit_depth}"
            "-bit samples, which no KrakenSDR sends. Record it again."
        )
    return header


class _Log:
    """Turns the good frames into segments, and keeps count of the others."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.first: _Header | None = None
        self._passed: Counter[str] = Counter()
        self._n_good = self._n_overdriven = 0
        self._passed_note = self._overdriven_note = ""

    def admit(self, header: _Header) -> Segment | None:
        if header.fault:
            self._passed[header.fault] += 1
            self._passed_note = self._revise(self._passed_note, f"passed over {self.tally()}")
            return None
        first = self.first = self.first or header
        if header.n_channels != first.n_channels:
            raise ValueError(
                f"its frames have {first.n_channels} channels, and later {header.n_channels}. Give "
                "frames from one receiver."
            )
        if header.overdriven:
            self._n_overdriven += 1
            note = f"the receiver marked {self._n_overdriven} of the frames as overdriven"
            self._overdriven_note = self._revise(self._overdriven_note, f"{note}: lower its gain")
        self._n_good += 1
        return Segment(
            number=self._n_good - 1,
            n_samples=header.n_samples,
            sample_rate=float(header.sample_rate) or None,
            frequency=float(header.frequency) or None,
            time=round(header.utc - first.utc, 6),
            utc=header.utc or None,
        )

    def nothing_usable(self) -> ValueError:
        if not self._passed:
            return ValueError("it is truncated before the end of its first frame. Record it again.")
        return ValueError(
            f"it has no synchronised data frame, only {self.tally()}. Record again once the "
            "receiver has calibrated itself."
        )

    def tally(self) -> str:
        total = self._passed.total()
        kinds = ", ".join(f"{count} {kind}" for kind, count in self._passed.items())
        return f"{total} frame{'s' * (total > 1)} ({kinds})"

    def _revise(self, old: str, new: str) -> str:
        self.notes[:] = [note for note in self.notes if note != old] + [new]
        return new


def _warn_of_a_cut(origin: object) -> None:
    warnings.warn(f"{origin} is truncated: its last frame was left out.", stacklevel=2)


def _frames_in(file: IO[bytes], size: int) -> Iterator[tuple[_Header | None, int]]:
    """Give each header with its samples' place, and None for a frame that is cut short."""
    place = 0
    while place < size:
        file.seek(place)
        stored = file.read(_LAYOUT.size)
        if stored[0] == 0:
            # The firmware's own recorder pads each frame with zeros.
            stored += file.read(_PADDING_STEP)
            place += len(stored) - len(stored.lstrip(b"\0"))
            continue
        whole = len(stored) == _LAYOUT.size or not SYNC_WORD.startswith(stored[:4])
        header = _parse(stored, place) if whole else None
        place += _LAYOUT.size
        if header is None or place + header.n_bytes > size:
            yield None, place
            return
        yield header, place
        place += header.n_bytes


def read_frames(paths: Sequence[Path]) -> Recording:
    """Index the frames of one file or many, which follow one another in time."""
    files, truncated = [], []
    for path in paths:
        with reading(path, raw=True), open(path, "rb") as file:
            found = list(_frames_in(file, path.stat().st_size))
        truncated += [path] if found and found[-1][0] is None else []
        if whole := [(path, header, place) for header, place in found if header]:
            files.append(whole)
    files.sort(key=lambda frames: frames[0][1].time_stamp)
    log, parts, cuts = _Log(), [], []
    with reading(paths[0], raw=True):
        for path, header, place in itertools.chain.from_iterable(files):
            if cut := log.admit(header):
                shape, sample = (header.n_channels, header.n_samples), _SAMPLES[header.bit_depth]
                part = stored_recording(path, place, shape, sample, "", planar=True)
                parts.append(centred(part) if sample.kind == "u" else part)
                cuts.append(cut)
        if not cuts:
            raise log.nothing_usable()
    for path in truncated:
        _warn_of_a_cut(path)
    joined = replace(join_in_time(parts, cuts), description=_DESCRIPTION, notes=log.notes)
    if len({part.shape for part in parts}) > 1:
        return joined

    def fetch(rows: slice, samples: slice) -> NDArray:
        return np.concatenate([part.fetch(slice(0, 1), samples) for part in parts[rows]])

    # Frames of one length get a row each, which is the layout of X.
    return replace(joined, fetch=fetch, shape=(len(parts), *parts[0].shape[1:]))


def _piped_frames(pipe: Pipe, log: _Log) -> Iterator[tuple[Segment, NDArray, NDArray]]:
    """Give each good frame, with the bytes of its header and its samples."""
    place, deadline = 0, time.monotonic() + _PATIENCE * pipe.timeout
    while opening := pipe.peek(_LAYOUT.size):
        if padding := len(opening) - len(opening.lstrip(b"\0")):
            place += len(pipe.take(padding))
            continue
        if len(opening) < _LAYOUT.size:
            _warn_of_a_cut(pipe.name)
            return
        header = _parse((head := pipe.take(_LAYOUT.size)).tobytes(), place)
        if header.n_channels * header.n_samples > _MAX_PIPED_FRAME_VALUES:
            raise ValueError(
                f"the frame at byte {place} claims {header.n_samples} samples a channel; from a "
                f"pipe the limit is {_MAX_PIPED_FRAME_VALUES // header.n_channels}. Save it to a "
                "file."
            )
        stored = pipe.take(header.n_bytes)
        if len(stored) < header.n_bytes:
            _warn_of_a_cut(pipe.name)
            return
        place += _LAYOUT.size + header.n_bytes
        if segment := log.admit(header):
            sample = _SAMPLES[header.bit_depth]
            block = sample.decode(stored).reshape(header.n_channels, -1)
            if sample.kind == "u":
                block -= block.mean(axis=1, keepdims=True)
            yield replace(segment, blocks=iter([block])), head, stored
            deadline = time.monotonic() + _PATIENCE * pipe.timeout
        elif time.monotonic() > deadline:
            deadline = np.inf
            warn(
                f"{pipe.name} has sent no synchronised data for {_PATIENCE * pipe.timeout:g} s: "
                f"passed over {log.tally()}. If it does not calibrate itself, check its power "
                "supply and its gain."
            )
        pipe.ask()


def _save(file: IO[bytes], *pieces: NDArray) -> None:
    """Append a frame, whole or not at all."""
    start = file.tell()
    try:
        for piece in pieces:
            while len(piece):
                piece = piece[file.write(piece.data) :]
    except BaseException as error:
        file.truncate(start)
        if isinstance(error, OSError):
            raise OSError(
                f"Cannot write {file.name} ({error.strerror}). It holds the earlier frames."
            ) from error
        raise


def stream_frames(pipe: Pipe, save_to: FilePath | None = None) -> Recording:
    """Stream frames as they arrive. It waits for the first good one, to learn the tuning."""
    log = _Log()
    later = _piped_frames(pipe, log)
    opening = next(later, None)
    if opening is None or log.first is None:
        raise log.nothing_usable()
    first = opening[0]

    def segments() -> Iterator[Segment]:
        pipe.claim()
        with contextlib.ExitStack() as stack:
            stack.callback(pipe.close)
            copy = save_to and stack.enter_context(open(save_to, "xb", buffering=0))
            stack.enter_context(naming(pipe.name))
            for segment, *stored in itertools.chain([opening], later):
                if copy:
                    _save(copy, *stored)
                yield segment

    sample = _SAMPLES[log.first.bit_depth]
    return Recording(
        cannot_fetch,
        (1, log.first.n_channels, 0),
        True,
        _DESCRIPTION,
        first.sample_rate,
        first.frequency,
        full_scale=sample.full_scale,
        centred=sample.kind == "u",
        notes=log.notes,
        is_live=True,
        stream=segments,
    )
