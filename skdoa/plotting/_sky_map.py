"""One scene's spectrum over azimuth and elevation."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._sphere import azimuth_elevation, unit_vectors
from ._common import MARGIN_LABEL, check_margins, draw_mesh, levels, new_axes, one_scenes_results
from ._sky_raster import SkyRaster

_TRUTH = {"marker": "o", "s": 130, "facecolor": "none", "edgecolor": "black"}
_ESTIMATE = {"marker": "+", "s": 70, "color": "C1", "lw": 1.8}


class SkyMapDisplay:
    """A spectrum over azimuth and elevation, with estimates and truth marked.

    The sky all round a flat array is a disc with the pole at its centre, seen from +z. Any other
    part of the sphere is a chart of elevation against azimuth.

    Parameters
    ----------
    grid : array-like of shape (n_grid, 2)
        Azimuth and elevation in degrees, in any order of rows.
    spectrum : array-like of shape (n_grid,) or None
        On a linear scale. With None, only the directions are drawn.
    estimates, truth : array-like of shape (n_sources, 2), optional
        Degrees; NaN is ignored.
    margins : array-like of shape (n_sources,), optional
        Great-circle degrees, drawn as a ring round each estimate.
    decibels : bool, default=True
        Whether the spectrum is a power, drawn in dB below its peak, or else a probability.

    Attributes
    ----------
    ax_, figure_, mesh_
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
    ) -> None:
        self.grid = np.asarray(grid, dtype=float)
        if self.grid.ndim == 1:
            raise ValueError("This grid has azimuths only. Use SpectrumDisplay, or set elevation.")
        self._raster = SkyRaster(self.grid)
        self.spectrum = None if spectrum is None else np.ravel(spectrum).astype(float)
        if self.spectrum is not None and len(self.spectrum) != len(self.grid):
            raise ValueError("spectrum must be one scene's, with a value for each grid point.")
        self.estimates, self.truth = _pairs(estimates, "estimates"), _pairs(truth, "truth")
        self.margins = np.full(len(self.estimates), np.nan)
        if margins is not None and len(self.estimates):
            present = ~np.isnan(np.asarray(estimates, dtype=float).reshape(-1, 2)).any(axis=1)
            self.margins = check_margins(margins, len(present))[present]
        self.decibels = decibels

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, as a disc if it is polar; or on new axes that suit the grid."""
        raster = self._raster
        low, high = raster.elevations[[0, -1]]
        if ax is None:
            ax = new_axes(polar=raster.all_round and (low >= 0 or high <= 0))
        polar, up = ax.name == "polar", 1 if high > 0 else -1

        def place(azimuth: NDArray, elevation: NDArray) -> tuple[NDArray, NDArray]:
            return (np.radians(azimuth), 90 - up * elevation) if polar else (azimuth, elevation)

        self.mesh_ = None
        if self.spectrum is not None:
            values, label = levels(self.spectrum, self.decibels)
            x, y = place(_edges(raster.azimuths), _edges(raster.elevations))
            self.mesh_ = draw_mesh(ax, x, y, raster.image(values), self.decibels)
            ax.figure.colorbar(self.mesh_, ax=ax, label=label)
        if (known := ~np.isnan(self.margins)).any():
            azimuth, elevation = _rings(self.estimates[known], self.margins[known]).T
            azimuth = raster.wrapped(azimuth)
            if not polar:
                # A ring that leaves by one side is not joined across the chart.
                elevation[np.abs(np.diff(azimuth, append=np.nan)) > 180] = np.nan
            ax.plot(*place(azimuth, elevation), color="C1", lw=1, label=MARGIN_LABEL)
        for pairs, name, style in (
            (self.truth, "Truth", _TRUTH),
            (self.estimates, "Estimate", _ESTIMATE),
        ):
            if len(pairs):
                x, y = place(raster.wrapped(pairs[:, 0]), pairs[:, 1])
                ax.scatter(x, y, label=name, clip_on=False, zorder=3, **style)
                # Inside the axes it could hide a source.
                beside = {"loc": "upper right", "bbox_to_anchor": (0, 1.1)}
                above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 3}
                ax.legend(fontsize="small", frameon=False, **(beside if polar else above))
        # The limits widen for a true source outside the search.
        marked = np.concatenate([self.truth, self.estimates])
        azimuths = np.r_[raster.azimuths, raster.wrapped(marked[:, 0])]
        elevations = np.r_[low, high, marked[:, 1]]
        if polar:
            _label_disc(ax, (90 - up * elevations).max(), up)
        else:
            ax.set(xlabel="Azimuth (degrees)", xlim=(azimuths.min(), azimuths.max()))
            ax.set(ylabel="Elevation (degrees)", ylim=(elevations.min(), elevations.max()))
            ax.locator_params(steps=[1, 1.5, 3, 4.5, 6, 9, 10])
        ax.grid(alpha=0.3)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        n_sources: int | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot what a fitted estimator, or Pipeline, makes of one scene ``X`` with truth ``y``."""
        return cls(truth=y, **one_scenes_results(estimator, X, n_sources)).plot(ax)

    @classmethod
    def from_predictions(
        cls, grid: ArrayLike, spectrum: ArrayLike | None, *, ax: Any = None, **options: Any
    ) -> Self:
        """Plot a spectrum computed earlier. ``options`` are the class's other parameters."""
        return cls(grid=grid, spectrum=spectrum, **options).plot(ax)


def _pairs(directions: ArrayLike | None, name: str) -> NDArray:
    values = np.asarray([] if directions is None else directions, dtype=float)
    if np.isnan(values).all():
        return np.empty((0, 2))
    if values.shape[-1:] != (2,) or np.prod(values.shape[:-2]) != 1:
        raise ValueError(
            f"{name} must be one scene's rows of azimuth and elevation; got shape {values.shape}."
        )
    pairs = values.reshape(-1, 2)
    return pairs[~np.isnan(pairs).any(axis=1)]


def _rings(centres: NDArray, radii: NDArray) -> NDArray:
    """Return azimuths and elevations round circles on the sphere, with NaN after each."""
    azimuth, elevation = centres.T[..., None]
    turn = np.r_[np.linspace(0, 2 * np.pi, 181), np.nan][:, None]
    east, north = unit_vectors(azimuth + 90), unit_vectors(azimuth, elevation + 90)
    outward, reach = np.cos(turn) * east + np.sin(turn) * north, np.radians(radii)[:, None, None]
    points = np.cos(reach) * unit_vectors(azimuth, elevation) + np.sin(reach) * outward
    return azimuth_elevation(points).reshape(-1, 2)


def _edges(centres: NDArray) -> NDArray:
    return np.r_[centres[0], (centres[1:] + centres[:-1]) / 2, centres[-1]]


def _label_disc(ax: Any, radius: float, up: int) -> None:
    step = 30 if radius > 45 else 10
    rings = np.arange(step, radius - step / 4, step)
    ax.set_thetalim(-np.pi, np.pi)
    ax.set_thetagrids(range(-135, 181, 45))
    ax.set_rgrids(rings, [f"{up * (90 - ring):z.0f}°" for ring in rings], size="small")
    ax.set(ylim=(0, radius), xlabel="Azimuth round the edge; elevation on the rings")
