"""Scenes of any length and gain, cut down to what a fit needs of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._algebra import adjoint, live_median, power, quadratic_form
from .._validation import chunks

MOST_SINGLE_SNAPSHOTS = 256
_N_GROUPS, _BLOCK_VALUES = 24, 2**15
# Past this, errors in the array's model outweigh the noise, so more snapshots add no certainty.
MOST_CREDITED_SNAPSHOTS = 16384
# Of the peak amplitude. Scaled by less, a pulse's squared power would overflow single precision.
_LOWEST_LEVEL = 1e-7


class Snapshots(NamedTuple):
    """Groups of snapshots that are alike in how unusual they are.

    Attributes
    ----------
    columns : ndarray of shape (n_scenes, n_sensors, n_groups * group_size)
        A group's columns ``C`` give its covariance as ``C C^H``. In a short record each group is
        one snapshot. They are scaled to a median energy of 1.
    shares : ndarray of shape (n_scenes, n_groups)
        Each group's share of the scene. An all-zero snapshot is a gap, and has none.
    credited : ndarray of shape (n_scenes,)
        How many snapshots the scene is credited with.
    scale : ndarray of shape (n_scenes,)
        The amplitude that was divided out.
    """

    columns: NDArray
    shares: NDArray
    credited: NDArray
    scale: NDArray

    def take(self, rows: NDArray) -> Snapshots:
        """Return some of the scenes."""
        return Snapshots(*(values[rows] for values in self))

    def calibrated(self, gains: NDArray) -> Snapshots:
        """Divide out channel gains of shape (n_scenes, n_sensors)."""
        return self._replace(columns=self.columns * (1 / gains)[..., None])

    def per_group(self, values: NDArray) -> NDArray:
        """Sum the last axis from columns to groups."""
        n_groups = self.shares.shape[1]
        if values.shape[-1] == n_groups:
            return values
        return values.reshape(*values.shape[:-1], -1, n_groups).sum(axis=-2)

    def per_column(self, values: NDArray) -> NDArray:
        """Repeat the last axis from groups to columns."""
        size = self.columns.shape[2] // self.shares.shape[1]
        return values if size == 1 else np.tile(values, size)

    def energy(self) -> NDArray:
        """Return each group's mean power at a sensor."""
        return self.per_group(power(self.columns).sum(axis=1) / self.columns.shape[1])

    def distance(self, precision: NDArray) -> NDArray:
        """Return each group's mean of ``x^H P x / n_sensors``."""
        forms = quadratic_form(precision, self.columns)
        return self.per_group(np.maximum(forms, 0) / self.columns.shape[1])

    def covariance(self, trust: NDArray | float = 1.0) -> NDArray:
        """Return the covariance in which each group weighs in proportion to ``trust``."""
        weights = self.shares * trust
        weights = self.per_column(weights / weights.sum(axis=1, keepdims=True))
        return (self.columns * weights[:, None]) @ adjoint(self.columns)

    def median(self, values: NDArray) -> NDArray:
        """Return the median over the groups that are no gaps, of shape (n_scenes, 1)."""
        live = self.shares > 0
        return live_median(np.where(live, values, -np.inf), live.sum(axis=1, keepdims=True))


def condense(scenes: NDArray) -> tuple[Snapshots, Snapshots]:
    """Return all the snapshots in groups, and some single ones spread evenly over those groups.

    For a short record the two are one. Neither depends on the order of the snapshots. No scene
    may be all zeros.
    """
    if scenes.shape[2] <= MOST_SINGLE_SNAPSHOTS:
        peak = np.abs(scenes).max(axis=(1, 2)).astype(float)
        columns = scenes / peak[:, None, None]
        groups = singles = _counted(columns, power(columns).mean(axis=1) > 1e-30, peak)
    else:
        factors, sizes, picked, live, peak = map(np.array, zip(*map(_group, scenes), strict=True))
        groups, singles = _counted(factors, sizes, peak), _counted(picked, live, peak)
    level = np.maximum(np.sqrt(groups.median(groups.energy()))[:, 0], _LOWEST_LEVEL)
    scaled = _divided(groups, level)
    return scaled, scaled if singles is groups else _divided(singles, level)


def _counted(columns: NDArray, sizes: NDArray, scale: NDArray) -> Snapshots:
    total = sizes.sum(axis=1)
    count = np.minimum(total, MOST_CREDITED_SNAPSHOTS).astype(float)
    return Snapshots(columns, sizes / total[:, None], count, scale)


def _divided(snapshots: Snapshots, level: NDArray) -> Snapshots:
    columns = snapshots.columns / level[:, None, None]
    return Snapshots(columns, snapshots.shares, snapshots.credited, snapshots.scale * level)


def _group(scene: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray, float]:
    """Sort one long record into groups by Mahalanobis distance, a block at a time."""
    n_sensors, n_snapshots = scene.shape
    spans = list(chunks(n_snapshots, n_sensors, _BLOCK_VALUES))
    peak = max(float(np.abs(scene[:, span]).max()) for span in spans)

    def read(where: slice | NDArray) -> NDArray:
        # A row at a time is much the fastest way to gather.
        values = np.array([row[where] for row in scene], complex)
        values.view(float)[...] *= 1 / peak
        return values

    covariance = sum(_scatter(read(span)) for span in spans) / n_snapshots
    whitener = np.linalg.inv(_factor(np.asarray(covariance), 1e-7)) / peak
    distance = np.concatenate([power(whitener @ scene[:, span]).sum(axis=0) for span in spans])
    order = _ascending(distance)[np.count_nonzero(distance < 1e-30) :]
    edges = np.arange(_N_GROUPS + 1) * len(order) // _N_GROUPS
    sizes, scatters = np.diff(edges), np.zeros((_N_GROUPS, n_sensors, n_sensors), complex)
    for span in chunks(sizes.max(), _N_GROUPS * n_sensors, _BLOCK_VALUES):
        ranks = edges[:-1, None] + np.arange(span.start, span.stop)
        members = read(order.take(ranks, mode="clip"))
        # Groups differ in size by one at most.
        members[:, ranks[:, -1] >= edges[1:], -1] = 0
        scatters += _scatter(members.swapaxes(0, 1))
    factors = _factor(scatters / np.maximum(sizes, 1)[:, None, None], 1e-13)
    n_picked = min(len(order), MOST_SINGLE_SNAPSHOTS)
    places = np.arange(MOST_SINGLE_SNAPSHOTS)
    live = places < n_picked
    picked = read(order[((places % n_picked + 0.5) * len(order) / n_picked).astype(int)])
    return factors.transpose(1, 2, 0).reshape(n_sensors, -1), sizes, picked * live, live, peak


def _scatter(columns: NDArray) -> NDArray:
    return columns @ adjoint(columns)


def _ascending(values: NDArray) -> NDArray:
    """Return ``argsort`` of floats that are not negative, several times faster.

    Their bits sort as integers do, and the lowest bits can carry the index.
    """
    index_bits = (1 << len(values).bit_length()) - 1
    keys = values.view(np.int64) & ~index_bits
    keys |= np.arange(len(values))
    keys.sort()
    keys &= index_bits
    return keys


def _factor(covariance: NDArray, loading: float) -> NDArray:
    size = covariance.shape[-1]
    level = np.einsum("...ii->...", covariance).real[..., None, None] / size
    return np.linalg.cholesky(covariance + (loading * level + 1e-200) * np.eye(size))
