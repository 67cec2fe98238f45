"""Directions through a long recording."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._validation import check_angles
from ._common import gives_probabilities, last_step, levels, new_axes, spectrum_of


class BearingTimeDisplay:
    """Each scene's spectrum as a column of colour, with estimates and truth over it.

    Parameters
    ----------
    grid : array-like of shape (n_grid,)
        Degrees.
    spectra : array-like of shape (n_scenes, n_grid) or None
        On a linear scale; a row of NaN leaves a gap. With None, only the angles are drawn.
    estimates, truth : array-like of shape (n_scenes, width), optional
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
        self.times = np.arange(n_scenes) if times is None else np.asarray(times)
        if self.times.shape != (n_scenes,):
            raise ValueError(f"times must have one value for each of the {n_scenes} scenes.")
        self.time_label = time_label or ("Scene" if times is None else "Time (s)")
        self.decibels = decibels

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on new axes."""
        ax = ax or new_axes()
        self.mesh_ = None
        if self.spectra is not None:
            values, label = levels(self.spectra, self.decibels)
            limits = {} if self.decibels else {"vmin": 0, "vmax": 1}
            self.mesh_ = ax.pcolormesh(
                self.times, self.grid, values.T, cmap="Blues", rasterized=True, **limits
            )
            ax.figure.colorbar(self.mesh_, ax=ax, label=label)
        for angles, name, style in (
            (self.truth, "Truth", {"marker": "_", "color": "black", "s": 30}),
            (self.estimates, "Estimate", {"marker": ".", "color": "C1", "s": 12}),
        ):
            if angles is not None:
                ax.scatter(np.repeat(self.times, angles.shape[1]), angles, label=name, **style)
                ax.legend(loc="upper right", fontsize="small")
        ax.set(xlabel=self.time_label, ylabel="Angle (degrees)", ylim=self.grid[[0, -1]])
        self.ax_, self.figure_ = ax, ax.figure
        return self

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
        return cls(
            estimates=estimator.predict(X, n_sources=n_sources),
            grid=last_step(estimator).grid_,
            spectra=spectrum_of(estimator, X, n_sources),
            truth=y,
            times=times,
            decibels=not gives_probabilities(estimator),
        ).plot(ax)

    @classmethod
    def from_predictions(
        cls, grid: ArrayLike, spectra: ArrayLike | None, *, ax: Any = None, **options: Any
    ) -> Self:
        """Plot spectra computed earlier. ``options`` are the class's other parameters."""
        return cls(grid=grid, spectra=spectra, **options).plot(ax)
