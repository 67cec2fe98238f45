"""The points that a radar found."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._sphere import unit_vectors

_DIGITS = {"time": 6, "range": 3, "velocity": 3, "azimuth": 2, "elevation": 2}
_DIGITS |= {"x": 3, "y": 3, "z": 3, "power_db": 1, "snr_db": 1, "margin": 3}
COLUMNS = ("frame", *list(_DIGITS)[1:], "time", "flags")


@dataclasses.dataclass(frozen=True, eq=False)
class PointCloud:
    """Points by frame and then by range, in metres, seconds and degrees.

    x is the boresight, y points to its left and z up.

    Attributes
    ----------
    frame : int ndarray of shape (n_points,)
        Counted from 0.
    time : ndarray of shape (n_points,)
        When that frame starts.
    range : ndarray of shape (n_points,)
        At that time.
    velocity : ndarray of shape (n_points,)
        Radial, and positive when receding.
    azimuth, elevation : ndarray of shape (n_points,)
        Positive to the left and upwards. Antennas in one line give an elevation of 0.
    power_db : ndarray of shape (n_points,)
        Of the echo in one sample of one channel, in dB of the frames' squared units.
    snr_db : ndarray of shape (n_points,)
        Over the noise and clutter in its cell, on one channel.
    margin : ndarray of shape (n_points,)
        The true direction lies within this great-circle distance nine times in ten.
    flags : list of set of str
        "unresolved" if the cell's points do not explain it; "ambiguous" if the Doppler alias,
        and with it the direction, is in doubt; "channel" if the frame has a faulty channel.
    faults : ndarray of str, of shape (n_frames, n_channels)
        Each channel's fault in every frame, or "".
    """

    frame: NDArray
    time: NDArray
    range: NDArray
    velocity: NDArray
    azimuth: NDArray
    elevation: NDArray
    power_db: NDArray
    snr_db: NDArray
    margin: NDArray
    flags: list[set[str]]
    faults: NDArray

    def __len__(self) -> int:
        return len(self.frame)

    def __repr__(self) -> str:
        return f"<PointCloud of {len(self)} points in {len(self.faults)} frames>"

    @property
    def points(self) -> NDArray:
        """Range, velocity, azimuth and elevation, of shape (n_points, 4)."""
        return np.column_stack([self.range, self.velocity, self.azimuth, self.elevation])

    @property
    def xyz(self) -> NDArray:
        """Positions, of shape (n_points, 3)."""
        return self.range[:, None] * unit_vectors(self.azimuth, self.elevation)

    def take(self, rows: ArrayLike) -> Self:
        """Return the points that a mask or indices choose, with all of ``faults``."""
        chosen = np.arange(len(self))[np.asarray(rows)]
        arrays = {name: getattr(self, name)[chosen] for name in _ARRAYS}
        return type(self)(**arrays, flags=[self.flags[row] for row in chosen], faults=self.faults)

    @classmethod
    def concatenate(cls, clouds: Iterable[PointCloud]) -> Self:
        """Join the clouds of successive frames."""
        parts = list(clouds)
        if not parts:
            raise ValueError("There are no frames. Pass at least one.")
        arrays = {n: np.concatenate([getattr(p, n) for p in parts]) for n in (*_ARRAYS, "faults")}
        return cls(**arrays, flags=[words for part in parts for words in part.flags])

    def to_rows(self) -> list[dict[str, Any]]:
        """Return a dict for each point, as ``skdoa radar`` prints it and pandas takes it."""
        values = vars(self) | dict(zip("xyz", self.xyz.T, strict=True))
        # Adding 0 turns -0.0 into 0.0.
        columns = {name: (values[name].round(n) + 0).tolist() for name, n in _DIGITS.items()}
        columns |= {"frame": self.frame.tolist(), "flags": list(map(sorted, self.flags))}
        rows = zip(*(columns[name] for name in COLUMNS), strict=True)
        return [dict(zip(COLUMNS, row, strict=True)) for row in rows]


_ARRAYS = tuple(field.name for field in dataclasses.fields(PointCloud))[:-2]
