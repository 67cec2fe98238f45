"""Directions through a long recording."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import azimuth_order, check_angles, take_sources
from ._common import draw_mesh, levels, new_axes, new_figure, printable, results
from ._sky_raster import SkyRaster

# Matplotlib's cycle with its blue, which is the spectrum's, last.
_TRACK_COLOURS = ("C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9", "C7", "C0")
_MOST_NAMED = 10


class BearingTimeDisplay:
    """Each scene's spectrum as a column of colour, with estimates and truth over it.

    With two angles there are two panels, and each shows the highest level over the other angle.

    Parameters
    ----------
    grid : array-like of shape (n_grid,) or (n_grid, 2)
        Degrees.
    spectra : array-like of shape (n_scenes, n_grid) or None
        On a linear scale; a row of NaN leaves a gap. With None, only the angles are drawn.
    estimates, truth : array-like of shape (n_scenes, width) or (n_scenes, width, 2), optional
        Degrees, padded with NaN.
    times : array-like of shape (n_scenes,), optional
        By default the scenes' numbers.
    time_label : str, optional
        By default "Time (s)" with ``times``, and "Scene" without.
    decibels : bool, default=True
        Whether the spectra are powers, each drawn in dB below its peak, or else probabilities.
    ids : int array-like of shape (n_scenes, width), optional
        A tracker's identity for each estimate. Each is drawn as a line in a colour of its own.
    margins : array-like of shape (n_scenes, width), optional
        Degrees, drawn about each estimate.

    Attributes
    ----------
    ax_, figure_, mesh_
        The matplotlib objects, after `plot`.
    elevation_ax_, elevation_mesh_
        Those of the second panel, or None.
    """

    def __init__(
        self,
        *,
        grid: ArrayLike,
        spectra: ArrayLike | None,
        estimates: ArrayLike | None = None,
        truth: ArrayLike | None = None,
        times: ArrayLike | None = None,
        time_label: str | None = None,
        decibels: bool = True,
        ids: ArrayLike | None = None,
        margins: ArrayLike | None = None,
    ) -> None:
        self.grid = np.asarray(grid, dtype=float)
        self.spectra = None if spectra is None else np.atleast_2d(spectra)
        n_scenes = len(check_angles(estimates) if self.spectra is None else self.spectra)
        self.estimates, self.truth = (
            None if angles is None else check_angles(angles, n_scenes)
            for angles in (estimates, truth)
        )
        for angles in (self.estimates, self.truth):
            if (
                angles is not None
                and angles.ndim != self.grid.ndim + 1
                and np.isfinite(angles).any()
            ):
                raise ValueError("grid, estimates and truth must all have elevations, or none.")
        self.times = np.arange(n_scenes) if times is None else np.asarray(times)
        if self.times.shape != (n_scenes,):
            raise ValueError(f"times must have one value for each of the {n_scenes} scenes.")
        self.time_label = time_label or ("Scene" if times is None else "Time (s)")
        self.decibels = decibels
        self.ids = None if ids is None else _beside(estimates, ids, "ids")
        self.margins = None if margins is None else _beside(estimates, margins, "margins")

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, which for two angles is a pair of axes; or on new ones."""
        values, label = None, ""
        if self.spectra is not None:
            values, label = levels(self.spectra, self.decibels)
        self.elevation_ax_ = self.elevation_mesh_ = None
        if self.grid.ndim == 1:
            axes = [ax or new_axes()]
            self.mesh_ = self._panel(axes[0], "Angle", self.grid, values, lambda angles: angles)
        else:
            axes = list(new_figure(5.6).subplots(2, sharex=True) if ax is None else np.ravel(ax))
            if len(axes) != 2:
                raise ValueError("Azimuth and elevation need two axes: pass ax=(upper, lower).")
            sky = SkyRaster(self.grid)
            across, up = (None, None) if values is None else sky.profiles(values)
            self.mesh_ = self._panel(
                axes[0], "Azimuth", sky.azimuths, across, lambda pairs: sky.wrapped(pairs[..., 0])
            )
            self.elevation_ax_ = axes[1]
            self.elevation_mesh_ = self._panel(
                axes[1], "Elevation", sky.elevations, up, lambda pairs: pairs[..., 1]
            )
        self.ax_, self.figure_ = axes[0], axes[0].figure
        if self.mesh_ is not None:
            self.figure_.colorbar(self.mesh_, ax=axes, label=label)
        if self.elevation_mesh_ is not None:
            self.elevation_mesh_.set_norm(self.mesh_.norm)
        if self.ax_.get_legend_handles_labels()[0]:
            place = {"loc": "upper right"} if self.ids is None else {"loc": "best", "ncols": 4}
            self.ax_.legend(fontsize="small", **place)
        axes[-1].set_xlabel(printable(self.time_label))
        return self

    def _panel(
        self,
        ax: Any,
        name: str,
        grid: NDArray,
        values: NDArray | None,
        select: Callable[[NDArray], NDArray],
    ) -> Any:
        mesh = None if values is None else draw_mesh(ax, self.times, grid, values.T, self.decibels)
        for angles, label, style in (
            (self.truth, "Truth", {"marker": "_", "color": "black", "s": 30, "linewidth": 1}),
            (self.estimates, "Estimate", {"marker": ".", "color": "C1", "s": 12}),
        ):
            if angles is None or angles.ndim != self.grid.ndim + 1:
                continue
            shown, reach = select(angles), None
            if label == "Estimate" and self.margins is not None:
                reach = self.margins
                if name == "Azimuth":
                    # A degree of arc spans more azimuth nearer the zenith.
                    reach = reach / np.maximum(np.cos(np.radians(angles[..., 1])), reach / 180)
            if label == "Estimate" and self.ids is not None:
                _draw_tracks(ax, self.times, shown, self.ids, reach)
                continue
            times = np.repeat(self.times, angles.shape[1])
            if reach is not None:
                ends = (shown - reach).ravel(), (shown + reach).ravel()
                ax.vlines(times, *ends, color="C1", alpha=0.25, linewidth=1)
            ax.scatter(times, shown, label=label, **style)
        ax.set(ylabel=f"{name} (degrees)", ylim=grid[[0, -1]])
        return mesh

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        n_sources: ArrayLike | None = None,
        times: ArrayLike | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot what a fitted estimator, or Pipeline, makes of consecutive scenes ``X``."""
        spectra, shared = results(estimator, X, n_sources)
        return cls(spectra=spectra, truth=y, times=times, **shared).plot(ax)

    @classmethod
    def from_predictions(
        cls, grid: ArrayLike, spectra: ArrayLike | None, *, ax: Any = None, **options: Any
    ) -> Self:
        """Plot spectra computed earlier. ``options`` are the class's other parameters."""
        return cls(grid=grid, spectra=spectra, **options).plot(ax)

    @classmethod
    def from_tracks(
        cls,
        tracks: Any,
        y: ArrayLike | None = None,
        *,
        grid: ArrayLike | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot `~skdoa.tracking.Tracks`, or tracked ``Detections``, with the truth ``y`` if given.

        ``grid`` sets the range of angles, which is by default that of the tracks and the truth.
        """
        if getattr(tracks, "ids", None) is None:
            raise ValueError("from_tracks needs identities. Pass what Tracker.track returns.")
        drawn = {"estimates": tracks.angles, "ids": tracks.ids, "margins": tracks.margin}
        grid = _covering_grid(tracks.angles, y) if grid is None else grid
        return cls(grid=grid, spectra=None, truth=y, times=tracks.time, **drawn).plot(ax)


def _covering_grid(angles: NDArray, truth: ArrayLike | None) -> NDArray:
    """Return a grid over the directions, with room above them for the legend."""
    parts = [angles] if truth is None else [angles, check_angles(truth, n_angles=angles.ndim - 1)]
    points = np.vstack([part.reshape(-1, angles.ndim - 1) for part in parts])
    points = points[~np.isnan(points[:, 0])]
    low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else np.zeros((2, 2))
    room = 5 + (high - low) / 10
    azimuths = np.linspace(low[0] - room[0], high[0] + 2 * room[0], 73)
    if np.ptp(azimuths) > 300:
        azimuths = np.linspace(0, 360, 73) - (0 if high[0] > 180 else 180)
    if angles.ndim == 2:
        return azimuths
    elevations = np.linspace(max(low[1] - room[1], -90), min(high[1] + room[1], 90), 9)
    return np.stack(np.meshgrid(azimuths, elevations), axis=-1).reshape(-1, 2)


def _beside(estimates: ArrayLike | None, values: ArrayLike, name: str) -> NDArray:
    """Put a value for each estimate in the order in which `check_angles` leaves those."""
    angles, column = np.asarray(estimates, dtype=float), np.asarray(values)
    if column.ndim != 2 or column.shape != angles.shape[:2]:
        raise ValueError(f"{name} must have a value for each estimate, as (n_scenes, width).")
    return take_sources(column, azimuth_order(angles))


def _draw_tracks(
    ax: Any, times: NDArray, angles: NDArray, ids: NDArray, margins: NDArray | None
) -> None:
    """Draw each identity as a line, broken where it pauses or wraps, and name the longest."""
    present = (ids >= 0) & ~np.isnan(angles)
    names, lengths = np.unique(ids[present], return_counts=True)
    named = names[np.argsort(-lengths, kind="stable")[:_MOST_NAMED]]
    # The bands of a scan share a time, so a pause is counted in distinct times.
    moments = np.unique(times, return_inverse=True)[1]
    for index, identity in enumerate(names):
        rows, columns = np.nonzero(present & (ids == identity))
        path = angles[rows, columns]
        reach = 0 * path if margins is None else margins[rows, columns]
        breaks = 1 + np.flatnonzero((np.diff(moments[rows]) > 1) | (np.abs(np.diff(path)) > 180))
        x = np.insert(times[rows], breaks, times[rows][breaks])
        path, reach = (np.insert(values, breaks, np.nan) for values in (path, reach))
        colour = _TRACK_COLOURS[index % len(_TRACK_COLOURS)]
        label = f"Track {int(identity)}" if identity in named else None
        ax.plot(x, path, ".-", color=colour, markersize=2, label=label)
        if margins is not None:
            ax.fill_between(x, path - reach, path + reach, color=colour, alpha=0.25, linewidth=0)
