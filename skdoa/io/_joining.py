"""Making one recording of several: side by side as channels, or end to end in time."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._framing import Segment
from ._recording import Recording


def _common(values: Iterable[Any]) -> Any:
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None


def _stacked(holders: Sequence[Recording | Segment]) -> NDArray | None:
    stated = [holder.positions for holder in holders if holder.positions is not None]
    return np.concatenate(stated) if len(stated) == len(holders) else None


def _carriers(part: Recording) -> str | None:
    stated = [cut.frequency for cut in part.cuts] or [part.frequency]
    return " then ".join(f"{hertz or 0:.0f} Hz" for hertz in stated) if any(stated) else None


def join_channels(parts: Sequence[Recording]) -> Recording:
    """Put simultaneous recordings side by side, as the channels of one."""
    listed = [part for part in parts if len(part.cuts) > 1]
    properties: dict[str, list] = {
        "length": [part.shape[0] * part.n_samples for part in parts],
        "number of scenes": [part.shape[0] for part in parts],
        "sample rate": [part.sample_rate for part in parts],
        "kind, real or complex": [part.is_complex for part in parts],
        "carrier": list(filter(None, map(_carriers, parts))),
        "the lengths of their captures": [tuple(c.n_samples for c in p.cuts) for p in listed],
    }
    for what, values in properties.items():
        if len(set(values)) > 1:
            raise ValueError(
                f"The channels' files differ in {what} ({', '.join(map(str, values))[:200]}), so "
                "one is truncated or from another capture. Give files that were recorded together."
            )
    leader = max(parts, key=lambda part: (len(part.cuts), part.frequency is not None))
    cuts = leader.cuts
    if all(len(part.cuts) == len(cuts) for part in parts):
        columns = zip(*(part.cuts for part in parts), strict=True)
        cuts = tuple(replace(c, positions=_stacked(s)) for c, s in zip(cuts, columns, strict=True))
    else:
        cuts = tuple(replace(cut, positions=None) for cut in cuts)
    return replace(
        leader,
        fetch=lambda *where: np.concatenate([part.fetch(*where) for part in parts], axis=1),
        shape=(leader.shape[0], sum(part.n_sensors for part in parts), leader.n_samples),
        description=f"{len(parts)} files of {parts[0].description}",
        positions=_stacked(parts),
        wavelengths=None,
        full_scale=_common(part.full_scale for part in parts),
        centred=all(part.centred for part in parts),
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        cuts=cuts,
    )


def join_in_time(parts: Sequence[Recording], cuts: Sequence[Segment]) -> Recording:
    """Put recordings of one row each end to end, as one row that ``cuts`` divides."""
    ends = np.cumsum([part.n_samples for part in parts])

    def fetch(rows: slice, samples: slice) -> NDArray:
        start, stop, _ = samples.indices(ends[-1])
        first = min(int(ends.searchsorted(start, "right")), len(parts) - 1)
        blocks = []
        for index in range(first, max(first, int(ends.searchsorted(stop))) + 1):
            origin = int(ends[index]) - parts[index].n_samples
            inside = slice(max(start - origin, 0), min(stop - origin, parts[index].n_samples))
            blocks.append(parts[index].fetch(rows, inside))
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=2)

    return replace(
        parts[0],
        fetch=fetch,
        shape=(1, parts[0].n_sensors, int(ends[-1])),
        sample_rate=_common(cut.sample_rate for cut in cuts),
        frequency=_common(cut.frequency for cut in cuts),
        positions=cuts[0].positions,
        cuts=tuple(replace(cut, number=number) for number, cut in enumerate(cuts)),
    )
