"""A sweep's bearing errors, before and after its response is learned."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from ..arrays import MeasuredArray, SweepErrors
from ._common import new_axes


class CalibrationDisplay:
    """The bearing error against a sweep's azimuth, with the array as drawn and as learned.

    Each error with the learned array comes from a fit without that direction.

    Parameters
    ----------
    errors : SweepErrors
        A `~skdoa.MeasuredArray`'s.

    Attributes
    ----------
    ax_, figure_, lines_
        The matplotlib objects, after `plot`.
    """

    def __init__(self, errors: SweepErrors) -> None:
        self.errors = errors

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on new axes."""
        ax = ax or new_axes()
        angles, before, after, used = self.errors
        level, azimuth = self.errors.is_level, angles[:, 0]
        rows = np.flatnonzero(used)[np.argsort(azimuth[used], kind="stable")]
        # Repeats and several elevations make no curve.
        style = "o-" if level and np.diff(azimuth[rows]).all() else "o"
        self.lines_ = []
        for name, values in (("As drawn", before), ("Learned, angle left out", after)):
            label = f"{name}: {np.sqrt(np.mean(values[rows] ** 2)):.2f}° RMS"
            self.lines_ += ax.plot(azimuth[rows], values[rows], style, ms=3.5, lw=1, label=label)
        if not used.all():
            # On the axis, since a wrong label's error would dwarf the rest.
            places = azimuth[~used], np.zeros((~used).sum())
            self.lines_ += ax.plot(*places, "x", color="tab:red", ms=9, label="Capture not used")
        ax.axhline(0, color="black", lw=0.6)
        kind = "Azimuth" if level else "Great-circle"
        ax.set(xlabel="Azimuth of the source (degrees)", ylabel=f"{kind} error (degrees)")
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_array(cls, array: MeasuredArray, *, ax: Any = None) -> Self:
        """Plot the errors of the sweep that an array was learned from."""
        return cls(array.errors).plot(ax)
