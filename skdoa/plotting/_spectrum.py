"""One scene's spectrum."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._pipelines import last_step
from .._validation import check_angles
from ._common import MARGIN_LABEL, check_margins, levels, literal, new_axes, one_scenes_results


class SpectrumDisplay:
    """A spectrum over angle, flat or polar, with estimates and truth marked.

    Parameters
    ----------
    grid : array-like of shape (n_grid,)
        Degrees.
    spectrum : array-like of shape (n_grid,) or None
        On a linear scale. With None, only the angles are drawn.
    estimates, truth : array-like, optional
        Degrees; NaN is ignored.
    margins : array-like, optional
        Degrees, one for each entry of ``estimates``, shaded on both sides of it.
    decibels : bool, default=True
        Whether the spectrum is a power, drawn in dB below its peak, or else a probability.
    name : str, optional
        For the legend.

    Attributes
    ----------
    ax_, figure_, line_
        The matplotlib objects, after `plot`.
    """

    def __init__(
        self,
        *,
        grid: ArrayLike,
        spectrum: ArrayLike | None,
        estimates: ArrayLike | None = None,
        truth: ArrayLike | None = None,
        margins: ArrayLike | None = None,
        decibels: bool = True,
        name: str | None = None,
    ) -> None:
        self.grid = np.asarray(grid, dtype=float)
        if self.grid.ndim == 2:
            raise ValueError("This grid has azimuths and elevations. Use SkyMapDisplay.")
        self.spectrum = None if spectrum is None else np.ravel(spectrum).astype(float)
        if self.spectrum is not None and self.spectrum.shape != self.grid.shape:
            raise ValueError("spectrum must be one scene's, with a value for each grid point.")
        self.estimates, self.truth = (
            check_angles([] if angles is None else angles, 1)[0] for angles in (estimates, truth)
        )
        self.margins = None
        if margins is not None and not np.isnan(self.estimates).all():
            # The estimates have been sorted.
            order = np.argsort(np.ravel(np.asarray(estimates, dtype=float)))
            self.margins = check_margins(margins, len(order))[order]
        self.decibels, self.name = decibels, name

    def plot(self, ax: Any = None, *, polar: bool = False) -> Self:
        """Draw on ``ax``, or on new axes that are polar if asked."""
        ax = ax or new_axes(polar)
        polar = ax.name == "polar"
        place = np.radians if polar else np.asarray
        drawn = np.ones_like(self.grid) if self.spectrum is None else self.spectrum
        values, label = levels(drawn, self.decibels)
        self.line_, color = None, "C0"
        if self.spectrum is not None:
            (self.line_,) = ax.plot(
                place(self.grid), values, label=literal(self.name or "Spectrum")
            )
            color = self.line_.get_color()
        found = self.estimates[~np.isnan(self.estimates)]
        if len(found):
            heights = np.interp(found, self.grid, values)
            ax.plot(place(found), heights, "v", color=color, mec="black", ms=8, label="Estimate")
        for low, high in self._intervals():
            ax.fill_between(
                place(np.linspace(low, high, 61)),
                0,
                1,
                transform=ax.get_xaxis_transform(),
                color=color,
                alpha=0.2,
                lw=0.5,
                label=MARGIN_LABEL,
            )
        for angle in self.truth[~np.isnan(self.truth)]:
            ax.axvline(place(angle), color="black", ls="--", lw=1, label="Truth", zorder=1)
        if not self.decibels:
            ax.set_ylim(0, 1.08)
        if not polar:
            ax.set(xlabel="Angle (degrees)", ylabel=label, xlim=self.grid[[0, -1]])
            ax.grid(alpha=0.3)
        else:
            whole = np.ptp(self.grid) > 350
            ax.set_thetalim(np.radians([-180, 180] if whole else self.grid[[0, -1]]))
            if whole:
                ax.set_thetagrids(range(-135, 181, 45))
            ax.set_yticks(ax.get_yticks()[1:-1:3] if self.decibels else [0.5, 1])
            ax.set_title(label, fontsize="medium")
        if self.spectrum is None:
            ax.set(yticks=[], ylabel="", title="")
        handles, labels = ax.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True))
        if entries:
            beside = {"loc": "upper left", "bbox_to_anchor": (1.08, 1)} if polar else {}
            ax.legend(entries.values(), entries, fontsize="small", **beside)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _intervals(self) -> list[tuple[float, float]]:
        """Return the parts of the grid that the margins cover, on both sides of a circle's cut."""
        if self.margins is None:
            return []
        centres = self.estimates[:, None] + [-360, 0, 360]
        reach = self.margins[:, None]
        lows = np.maximum(centres - reach, self.grid[0]).ravel()
        highs = np.minimum(centres + reach, self.grid[-1]).ravel()
        return [(low, high) for low, high in zip(lows, highs, strict=True) if low < high]

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        n_sources: int | None = None,
        name: str | None = None,
        ax: Any = None,
        polar: bool = False,
    ) -> Self:
        """Plot what a fitted estimator, or Pipeline, makes of one scene ``X`` with truth ``y``."""
        shared = one_scenes_results(estimator, X, n_sources)
        name = name or type(last_step(estimator)).__name__.removesuffix("Estimator")
        return cls(truth=y, name=name, **shared).plot(ax, polar=polar)

    @classmethod
    def from_predictions(
        cls,
        grid: ArrayLike,
        spectrum: ArrayLike | None,
        *,
        ax: Any = None,
        polar: bool = False,
        **options: Any,
    ) -> Self:
        """Plot a spectrum computed earlier. ``options`` are the class's other parameters."""
        return cls(grid=grid, spectrum=spectrum, **options).plot(ax, polar=polar)
