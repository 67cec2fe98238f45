"""The sources of each scene, with all that is known of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._validation import count_angles

# The optional arrays with a row for each scene, and what stands for "unknown" in each.
_BLANKS: dict[str, Any] = {
    "confidence": np.nan,
    "margin": np.nan,
    "ids": -1,
    "channels": True,
    "faults": "",
    "time": np.nan,
    "utc": np.nan,
    "band": np.nan,
    "heading": np.nan,
}
_ATTRIBUTES = frozenset({*_BLANKS, "flags", "details", "scene", "channel_numbers"})


class _Sources(NamedTuple):
    angles: NDArray
    confidence: NDArray | None
    power_db: NDArray


class Detections(_Sources):
    """The sources of each scene, by ascending azimuth and padded with NaN.

    It unpacks and indexes as ``(angles, confidence, power_db)``. The other attributes are
    keywords, and None where they are not known.

    Attributes
    ----------
    angles : ndarray of shape (n_scenes, max_sources) or (n_scenes, max_sources, 2)
        As ``predict`` gives them.
    confidence : ndarray of shape (n_scenes, max_sources), or None
        From 0 to 1, where the method has one.
    power_db : ndarray of shape (n_scenes, max_sources)
        Power at a sensor, in dB of the squared units of ``X``.
    margin : ndarray of shape (n_scenes, max_sources)
        Degrees. The true direction lies within this great-circle distance nine times in ten.
    flags : list of set of str
        For each scene, the words of `FLAGS` that make it doubtful. Usually empty.
    details : list of dict
        For each scene, what was seen, by flag.
    channels : bool ndarray of shape (n_scenes, n_sensors)
        The channels that each answer comes from.
    faults : str ndarray of shape (n_scenes, n_sensors)
        Each channel's fault, as `check_channels` names it.
    channel_numbers : sequence of int
        What to call the channels in rows and warnings, where that is not their index.
    scene : int ndarray of shape (n_scenes,)
        Each scene's number in its recording. A scan repeats it for each band.
    time, utc : ndarray of shape (n_scenes,)
        Seconds since the start of the recording, and since 1970.
    band : ndarray of shape (n_scenes, 2)
        The edges, in hertz, of the band that each answer comes from.
    heading : ndarray of shape (n_scenes,)
        The compass bearing of +x, in degrees.
    ids : int ndarray of shape (n_scenes, max_sources)
        A tracker's identity for each source, padded with -1.

    Examples
    --------
    >>> import numpy as np
    >>> from skdoa.diagnostics import Detections
    >>> found = Detections(np.array([[20, np.nan]]), None, np.array([[3, np.nan]]))
    >>> found.to_rows()
    [{'scene': 0, 'angles': [20.0], 'count': 1, 'power_db': [3.0], 'flags': []}]
    """

    margin: NDArray | None = None
    ids: NDArray | None = None
    channels: NDArray | None = None
    faults: NDArray | None = None
    channel_numbers: Sequence[int] | None = None
    time: NDArray | None = None
    utc: NDArray | None = None
    band: NDArray | None = None
    heading: NDArray | None = None

    def __new__(
        cls, angles: NDArray, confidence: NDArray | None, power_db: NDArray, **attributes: Any
    ) -> Self:
        if unknown := set(attributes) - _ATTRIBUTES:
            raise TypeError(f"Detections has no attribute {min(unknown)!r}.")
        self = super().__new__(cls, angles, confidence, power_db)
        vars(self).update({name: v for name, v in attributes.items() if v is not None})
        return self

    @cached_property
    def flags(self) -> list[set[str]]:
        """For each scene, the words of `FLAGS` that make it doubtful."""
        return [set() for _ in range(len(self.angles))]

    @cached_property
    def details(self) -> list[dict[str, str]]:
        """For each scene, what was seen, by flag."""
        return [{} for _ in range(len(self.angles))]

    @cached_property
    def scene(self) -> NDArray:
        """Each scene's number in its recording."""
        return np.arange(len(self.angles))

    def _replace(self, **changes: Any) -> Self:  # type: ignore[misc]
        return type(self)(**self._asdict() | vars(self) | changes)

    def flag(self, word: str, where: Any = slice(None), detail: str = "") -> None:
        """Flag the scenes that ``where`` indexes. ``detail`` is a clause on what was seen."""
        for row in np.atleast_1d(np.arange(len(self.angles))[where]).tolist():
            self.flags[row].add(word)
            if detail:
                self.details[row][word] = detail

    def flagged(self, word: str) -> NDArray:
        """Return whether each scene has this flag."""
        return np.array([word in words for words in self.flags], bool)

    def take(self, rows: Any) -> Self:
        """Return the scenes that ``rows`` indexes."""
        rows = np.atleast_1d(np.arange(len(self.angles))[rows])
        arrays = {name: getattr(self, name) for name in ("angles", "power_db", "scene", *_BLANKS)}
        return self._replace(
            **{name: np.asarray(v)[rows] for name, v in arrays.items() if v is not None},
            flags=[set(self.flags[row]) for row in rows.tolist()],
            details=[dict(self.details[row]) for row in rows.tolist()],
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Detections]) -> Self:
        """Join detections of one width, as a stream yields them."""
        joined: dict[str, Any] = {"confidence": None}
        for name in ("angles", "power_db", "scene", *_BLANKS):
            arrays = [getattr(part, name) for part in parts]
            if (model := next((v for v in arrays if v is not None), None)) is None:
                continue
            blank = np.full((1, *np.shape(model)[1:]), _BLANKS.get(name))
            joined[name] = np.concatenate(
                [
                    blank.repeat(len(part.angles), axis=0) if values is None else values
                    for part, values in zip(parts, arrays, strict=True)
                ]
            )
        return cls(
            **joined,
            flags=[set(words) for part in parts for words in part.flags],
            details=[dict(seen) for part in parts for seen in part.details],
            channel_numbers=parts[0].channel_numbers,
        )

    def to_rows(self) -> list[dict[str, Any]]:
        """Return a dict for each scene, as ``skdoa estimate --format json`` prints them."""
        two_angles = self.angles.ndim == 3
        azimuths = self.angles[..., 0] if two_angles else self.angles
        counts = count_angles(azimuths).tolist()

        def present(values: NDArray, digits: int = 3) -> list[list[float | None]]:
            # Adding 0 turns -0.0 into 0.0, and JSON has no infinity.
            rounded = (values.astype(float).round(digits) + 0).tolist()
            return [
                [value if math.isfinite(value) else None for value in row[:count]]
                for row, count in zip(rounded, counts, strict=True)
            ]

        columns = {"scene": self.scene.tolist(), "angles": present(azimuths), "count": counts}
        if self.confidence is not None:
            columns["confidence"] = present(self.confidence)
        if two_angles:
            columns["elevations"] = present(self.angles[..., 1])
        if self.heading is not None:
            bearings = present((self.heading[:, None] - azimuths).round(3) % 360)
            columns["bearings"] = _where_known(self.heading, bearings)
        columns["power_db"] = present(self.power_db, 1)
        if self.band is not None and np.isfinite(self.band).any():
            digits = max(0, 3 - math.floor(math.log10(np.nanmin(np.ptp(self.band, axis=1)))))
            columns["band"] = _where_known(self.band[:, 0], self.band.round(digits).tolist())
        if self.time is not None:
            columns["time"] = _where_known(self.time, self.time.round(9).tolist())
        if self.utc is not None:
            columns["utc"] = _where_known(self.utc, list(map(_iso_time, np.nan_to_num(self.utc))))
        if self.channels is not None and not self.channels.all():
            numbers = self.numbers_of_channels()
            columns["left_out"] = [numbers[~used].tolist() or None for used in self.channels]
        if self.margin is not None:
            # Rounded up, since a margin of 0 would be a false promise.
            columns["margins"] = present(np.ceil(self.margin * 1e3 - 1e-6) / 1e3)
        if self.ids is not None:
            columns["ids"] = [row[:n] for row, n in zip(self.ids.tolist(), counts, strict=True)]
        columns["flags"] = [sorted(words) for words in self.flags]
        return [
            {name: value for name, value in zip(columns, row, strict=True) if value is not None}
            for row in zip(*columns.values(), strict=True)
        ]

    def numbers_of_channels(self) -> NDArray:
        """Return what each channel is called."""
        if self.channel_numbers is not None:
            return np.asarray(self.channel_numbers)
        known = self.faults if self.channels is None else self.channels
        return np.arange(0 if known is None else known.shape[1])


def _where_known(keys: NDArray, values: list[Any]) -> list[Any]:
    return [v if known else None for v, known in zip(values, np.isfinite(keys), strict=True)]


def _iso_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
