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


def join_channels(parts: Sequence[Recording]) -> Recording:
    """Put simultaneous recordings side by side, as the channels of one."""
    if len(parts) == 1:
        return parts[0]
    properties: dict[str, list] = {
        "length": [part.shape[0] * part.n_samples for part in parts],
        "number of scenes": [part.shape[0] for part in parts],
        "sample rate": [part.sample_rate for part in parts],
        "kind, real or complex": [part.is_complex for part in parts],
        "carrier": [tuple(cut.frequency for cut in part.cuts) for part in parts if part.cuts],
    }
    for what, values in properties.items():
        if len(set(values)) > 1:
            raise ValueError(
                f"The channels' files differ in {what} ({', '.join(map(str, values))[:200]}), so "
                "one is truncated or from another capture. Give files that were recorded together."
            )
    return replace(
        parts[0],
        fetch=lambda *where: np.concatenate([part.fetch(*where) for part in parts], axis=1),
        shape=(parts[0].shape[0], sum(part.n_sensors for part in parts), parts[0].n_samples),
        description=f"{len(parts)} files of {parts[0].description}",
        positions=None,
        wavelengths=None,
        full_scale=_common(part.full_scale for part in parts),
        centred=all(part.centred for part in parts),
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        cuts=tuple(replace(cut, positions=None) for cut in parts[0].cuts),
    )


def join_in_time(parts: Sequence[Recording], cuts: Sequence[Segment] = ()) -> Recording:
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
        positions=cuts[0].positions if cuts else None,
        cuts=tuple(replace(cut, number=number) for number, cut in enumerate(cuts)),
    )
