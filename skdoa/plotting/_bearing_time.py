"""Directions through a long recording."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import check_angles
from ._common import draw_mesh, levels, new_axes, new_figure, printable, results
from ._sky_raster import SkyRaster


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
            self.ax_.legend(loc="upper right", fontsize="small")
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
            (self.truth, "Truth", {"marker": "_", "color": "black", "s": 30}),
            (self.estimates, "Estimate", {"marker": ".", "color": "C1", "s": 12}),
        ):
            if angles is not None and angles.ndim == self.grid.ndim + 1:
                times = np.repeat(self.times, angles.shape[1])
                ax.scatter(times, select(angles), label=label, **style)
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
