"""A radar frame: its range-Doppler map, and its points from above."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._sphere import unit_vectors
from ._common import new_figure

if TYPE_CHECKING:
    from ..radar import PointCloud, PointCloudEstimator


class PointCloudDisplay:
    """One frame's range-Doppler map, beside its points seen from above.

    Each point is coloured by its velocity, and an arc spans its margin. A flagged point is a
    triangle. On the map, a fast target is ringed where its Doppler shift aliases.

    Parameters
    ----------
    cloud : PointCloud
        The frame's points.
    power_db, velocities, ranges : ndarray
        As from `skdoa.radar.PointCloudEstimator.range_doppler_map`.
    targets : array-like of shape (n_targets, 4), optional
        True ranges, velocities, azimuths and elevations.

    Attributes
    ----------
    figure_ : matplotlib Figure
    axes_ : pair of matplotlib Axes
        The map's, and the view from above.
    points_ : matplotlib PathCollection
        The points that have no flag, from above.
    """

    def __init__(
        self,
        cloud: PointCloud,
        power_db: NDArray,
        velocities: NDArray,
        ranges: NDArray,
        *,
        targets: ArrayLike | None = None,
    ) -> None:
        self.cloud, self.power_db, self.targets = cloud, power_db, targets
        self.velocities, self.ranges = velocities, ranges

    @classmethod
    def from_estimator(
        cls,
        estimator: PointCloudEstimator,
        frame: ArrayLike,
        targets: ArrayLike | None = None,
        *,
        axes: Sequence[Any] | None = None,
    ) -> Self:
        """Find one frame's points with a fitted estimator, and draw them."""
        seen = estimator.range_doppler_map(frame)
        return cls(estimator.detect(np.asarray(frame)), *seen, targets=targets).plot(axes)

    def plot(self, axes: Sequence[Any] | None = None) -> Self:
        """Draw on a pair of axes, or in a new figure."""
        if axes is None:
            figure = new_figure()
            figure.set_size_inches(11, 4.4)
            axes = figure.subplots(1, 2, width_ratios=(1, 1.3))
        self.axes_, self.figure_ = tuple(axes), axes[0].figure
        self._draw_map(axes[0])
        self._draw_points(axes[1])
        return self

    def _draw_map(self, ax: Any) -> None:
        floor, step = np.median(self.power_db), self.velocities[1] - self.velocities[0]
        limits = {"vmin": floor, "vmax": max(self.power_db.max(), floor + 15)}
        mesh = ax.pcolormesh(
            self.velocities, self.ranges, self.power_db.T, cmap="Blues", rasterized=True, **limits
        )
        self.figure_.colorbar(mesh, ax=ax, label="Power (dB)")
        edge = self.velocities[0] - step / 2
        aliased = (self.cloud.velocity - edge) % (step * len(self.velocities)) + edge
        ax.scatter(aliased, self.cloud.range, 90, facecolors="none", edgecolors="C1")
        ax.set(xlabel="Aliased velocity (m/s)", ylabel="Range (m)", title="Range-Doppler map")

    def _draw_points(self, ax: Any) -> None:
        cloud, (x, y, _) = self.cloud, self.cloud.xyz.T
        arcs = cloud.azimuth + np.linspace(-1, 1, 9)[:, None] * np.minimum(cloud.margin, 90)
        arcs = cloud.range[:, None] * unit_vectors(arcs, cloud.elevation)
        ax.plot(arcs[..., 1], arcs[..., 0], color="0.5", linewidth=1, zorder=1)
        fastest = max(abs(cloud.velocity).max(initial=0), -self.velocities[0])
        style = {"cmap": "coolwarm", "vmin": -fastest, "vmax": fastest, "edgecolors": "0.2"}
        flagged = np.array(list(map(bool, cloud.flags)), bool)
        self.points_ = ax.scatter(y[~flagged], x[~flagged], c=cloud.velocity[~flagged], **style)
        if flagged.any():
            colours = cloud.velocity[flagged]
            ax.scatter(y[flagged], x[flagged], c=colours, marker="^", label="Flagged", **style)
        if self.targets is not None:
            metres, _, azimuth, elevation = np.reshape(self.targets, (-1, 4)).T
            true = metres[:, None] * unit_vectors(azimuth, elevation)
            hollow = {"facecolors": "none", "edgecolors": "C2"}
            ax.scatter(true[:, 1], true[:, 0], 130, marker="s", label="True", **hollow)
        if flagged.any() or self.targets is not None:
            ax.legend(loc="lower right")
        self.figure_.colorbar(self.points_, ax=ax, label="Velocity, receding (m/s)")
        reach = 1.1 * (cloud.range.max(initial=0) or self.ranges[-1])
        width = max(1.15 * abs(y).max(initial=0), 0.6 * reach)
        # y points left.
        ax.set(xlim=(width, -width), ylim=(0, reach), aspect="equal", title="From above")
        ax.set(xlabel="y, to the left (m)", ylabel="x, ahead (m)")
