"""Putting the captures of SigMF recordings on one count of samples, and on one clock."""

from __future__ import annotations

import bisect
import contextlib
import itertools
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

from .._wording import warn
from ._framing import Segment
from ._recording import Recording

# Seconds. Time stamps are often rounded to the millisecond, and are read to the microsecond.
_LEAST_GAP, _RESOLUTION = 2e-3, 1.5e-6
# Seconds. Writers that stamp each channel's file as they save it are this far apart at most.
_SAVING_TIME = 10.0


class Capture(NamedTuple):
    """A capture's samples, from ``start`` on the receiver's count of them.

    ``shift`` is that count less the place in the file, and ``epoch`` the UTC of the count's zero.
    """

    fields: dict[str, Any]
    samples: Recording
    start: int
    shift: int
    epoch: float | None

    @property
    def stop(self) -> int:
        return self.start + self.samples.n_samples


class Overlap(NamedTuple):
    """Samples that every recording holds, with the capture of each that holds them."""

    start: int
    stop: int
    captures: list[Capture]


def place(parts: list[tuple[dict[str, Any], int, Recording]], offset: int) -> list[Capture]:
    """Count one recording's captures, each given with its start in the file and its samples."""
    captures: list[Capture] = []
    shift, epoch = offset, None
    for fields, start, samples in parts:
        if (index := fields.get("core:global_index")) is not None:
            # An index that runs backwards was reset, or copied from the capture before.
            shift = max(shift, int(index) - start) if captures else int(index) - start
        if samples.sample_rate and (utc := _utc(fields)) is not None:
            epoch = utc - (start + shift) / samples.sample_rate
        captures.append(Capture(fields, samples, start + shift, shift, epoch))
    first = next((capture.epoch for capture in captures if capture.epoch is not None), None)
    return [c._replace(epoch=first) if c.epoch is None else c for c in captures]


def _utc(fields: dict[str, Any]) -> float | None:
    with contextlib.suppress(KeyError, TypeError, ValueError):
        moment = datetime.fromisoformat(fields["core:datetime"])
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return None


def overlaps(recordings: list[list[Capture]]) -> list[Overlap]:
    """Return what all the recordings hold, and warn of samples that only some do."""
    edges = sorted({edge for own in recordings for c in own for edge in (c.start, c.stop)})
    found, n_partial, lacking = [], 0, set()
    for start, stop in itertools.pairwise(edges):
        near = [own[bisect.bisect(own, start, key=lambda c: c.start) - 1] for own in recordings]
        absent = {k for k, capture in enumerate(near) if not capture.start <= start < capture.stop}
        if not absent:
            found.append(Overlap(start, stop, near))
        elif len(absent) < len(near):
            n_partial += stop - start
            lacking |= absent if stop <= min(own[-1].stop for own in recordings) else set()
    if not found:
        starts = [own[0].start for own in recordings]
        raise ValueError(
            f"the recordings start at samples {min(starts)} and {max(starts)} (core:global_index "
            "or core:offset) and share none, so they are not channels of one moment. Read each by "
            "itself, or remove those fields if each receiver keeps its own count."
        )
    lengths = [own[-1].stop - own[-1].shift for own in recordings]
    if len(set(lengths)) > 1 and all(len({c.shift for c in o.captures}) == 1 for o in found):
        raise ValueError(
            f"the channels' files differ in length ({', '.join(map(str, lengths))[:200]}), so one "
            "is truncated or from another capture. Give files that were recorded together."
        )
    if n_partial:
        warn(
            f"SigMF recording{'s' * (len(lacking) > 1)} {', '.join(map(str, sorted(lacking)))} "
            "lost samples or started late. The channels were aligned by core:global_index and "
            f"core:offset, and the {n_partial} samples that only some hold were left out."
        )
    return found


def clock(found: list[Overlap], rate: float | None) -> list[Segment]:
    """Time each overlap by the count, and by any further loss that a time stamp shows."""
    if not rate:
        return [Segment(n_samples=stop - start) for start, stop, _ in found]
    _check_stamps(found, rate)
    origin = min(capture.shift for capture in found[0].captures)
    epochs = [next((c.epoch for c in o.captures if c.epoch is not None), None) for o in found]
    first, lost, cuts = epochs[0], 0.0, []
    for (start, stop, _), epoch in zip(found, epochs, strict=True):
        if epoch is not None and first is not None and epoch - first > lost + _LEAST_GAP:
            lost = round(epoch - first, 6)
        time = (start - origin) / rate + lost
        utc = None if first is None else first + origin / rate + time
        cuts.append(Segment(n_samples=stop - start, sample_rate=rate, time=time, utc=utc))
    return cuts


def _check_stamps(found: list[Overlap], rate: float) -> None:
    """Report channels whose times differ. A host's clock is too rough to align them by."""
    worst = 0.0
    for overlap in found:
        epochs = [capture.epoch for capture in overlap.captures if capture.epoch is not None]
        is_aligned = len({capture.shift for capture in overlap.captures}) > 1
        spread = max(epochs, default=0) - min(epochs, default=0)
        if spread > max(0.5 / rate, _LEAST_GAP if is_aligned else _RESOLUTION):
            worst = max(worst, round(spread, 6))
    differ = f"times (core:datetime) differ by {worst:g} s"
    if worst > (found[-1].stop - found[0].start) / rate + _SAVING_TIME:
        raise ValueError(
            f"the recordings' {differ}, so they are not channels of one moment. Give files that "
            "were recorded together, or correct their core:datetime."
        )
    if worst:
        warn(
            f"The SigMF recordings' {differ}, and they were read as simultaneous. Unless only the "
            "stamps are rough, the angles are wrong: give each capture its core:global_index."
        )


def merged(run: list[Segment]) -> Segment:
    """Make one segment of captures that differ only in when they start."""
    first, gaps, length = run[0], [], run[0].n_samples or 0
    for before, cut in itertools.pairwise(run):
        if rate := cut.sample_rate:
            lost = (cut.time or 0) - (before.time or 0) - (before.n_samples or 0) / rate
            gaps += [(length / rate, lost)] if lost > 0.5 / rate else []
        length += cut.n_samples or 0
    return replace(first, n_samples=length, gaps=tuple(gaps))
