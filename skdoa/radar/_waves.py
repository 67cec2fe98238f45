"""Maximum-likelihood fits of plane waves to one snapshot, each with its own Doppler alias.

A target that is ``q`` times the loop rate away from its Doppler bin turns the phase of transmitter
``t`` of ``T`` by ``2 pi q t / T``. So a wave is a direction and an alias, ``q`` modulo ``T``.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._validation import chunks
from ..directions import DirectionSpace
from ..likelihood import Scan, adjoint, diagonal, power
from ..likelihood._descent import Point, Quadratic, descend, flat_derivatives

# How many fits of a cell are refined, and in how many steps: of one wave, two, and more.
_RIVALS = (3, 9, 16)
_MAX_STEPS, _TOLERANCE = (3, 10, 24), 2e-2
# The scan's points are up to 0.35 radians of RMS phase from a wave, which loses this much power.
_SCAN_LOSS = 0.12
# The squared overlap of two steering vectors within a half-power beam, and within an eighth of it.
_ONE_BEAM, _COINCIDENT = 0.5, 0.99


class Fits(NamedTuple):
    """Rival fits with one number of waves. Every field starts with (n_cells, n_rivals)."""

    directions: NDArray
    aliases: NDArray
    residual: NDArray


class Solution(NamedTuple):
    """The amplitudes of given waves, what they leave, and the information on their directions.

    ``slopes`` is the change of the snapshot with each angle that no amplitude can absorb.
    """

    unmixing: NDArray
    amplitudes: NDArray
    residual: NDArray
    gradient: NDArray
    information: NDArray
    slopes: NDArray


class WaveModel:
    """The waves that a virtual array can hear, for snapshots whose noise has unit variance.

    Parameters
    ----------
    scan : Scan
        The directions, and the points from which a search starts.
    gains : complex ndarray of shape (n_channels,)
        Each channel's response, and 0 for one that is left out.
    n_transmitters : int
        Chirps in a loop.
    """

    def __init__(self, scan: Scan, gains: NDArray, n_transmitters: int) -> None:
        self.space, self._points, self.gains = scan.space, scan.points, gains
        turns = np.arange(n_transmitters)
        slots = turns.repeat(len(gains) // n_transmitters)
        self.rotations = gains * np.exp(-2j * np.pi * np.outer(turns, slots) / n_transmitters)
        self.n_channels = int(np.count_nonzero(gains))
        # A board's errors belong to its antennas, so channels that share one are correlated.
        receivers = np.arange(len(gains)) % (len(gains) // n_transmitters)
        shared = [np.equal.outer(n, n) for n in (slots, receivers) if n.any()]
        self.error_correlation = np.mean(shared, axis=0)
        self._beams = scan.space.steering(scan.points).conj().astype(np.complex64)

    def dof(self, n_waves: int | NDArray) -> float | NDArray:
        """Return the complex dimensions that this many waves leave to the noise."""
        return self.n_channels - n_waves * (1 + self.space.n_angles / 2)

    @cached_property
    def error_shape(self) -> tuple[float, float]:
        """Return the share of the antennas' errors that a wave's fit leaves, and their peakedness.

        That is their largest variance along any one dimension of what is left, over the mean.
        """
        ahead = self.space.clip(np.array([[[1.0, 0, 0]]]))
        steering, slopes, _ = flat_derivatives(self.space, ahead)
        used = self.gains != 0
        basis = np.linalg.qr(np.hstack([steering[0], slopes[0]])[used] / steering[0, used])[0]
        # A change of direction absorbs only phases, which are half of the errors.
        absorbed = (basis @ adjoint(basis) + basis[:, :1] @ adjoint(basis[:, :1])) / 2
        left = np.eye(self.n_channels) - absorbed
        variances = np.linalg.eigvals(left @ self.error_correlation[np.ix_(used, used)]).real
        share = max(variances.sum() / np.trace(left).real, 0.1)
        return share, max(variances.max() / share, 1.0)

    def covariance(self, snapshots: NDArray, fit: Solution, variance: NDArray) -> NDArray:
        """Return the directions' covariance, given the residual's ``variance`` with the errors."""
        strength = (variance - 1) / self.error_shape[0] / power(snapshots).mean(axis=1)
        pulls = snapshots.conj()[..., None] * fit.slopes
        errors = 2 * (adjoint(pulls) @ self.error_correlation @ pulls).real
        # The identity stands for knowing only that a direction cosine is of order 1.
        information = fit.information + np.eye(errors.shape[1])
        bound = np.linalg.inv(information)
        return bound @ (information + strength[:, None, None] * errors) @ bound

    def add_wave(self, snapshots: NDArray, fits: Fits | None) -> Fits:
        """Extend each fit by the best wave of each alias, and refine the most promising."""
        n_cells, n_aliases = len(snapshots), len(self.rotations)
        if fits is None:
            none = np.empty((n_cells, 1, 0))
            fits = Fits(none[..., None] * np.ones(3), none.astype(int), np.empty((n_cells, 1)))
        n_parents, n_waves = fits.aliases.shape[1:]
        left = np.empty((n_cells, n_parents, n_aliases))
        best = np.empty(left.shape, int)
        size = n_parents * (n_waves + 1) * n_aliases * len(self._points)
        for rows in chunks(n_cells, size, 2**17):
            left[rows], best[rows] = self._scan(snapshots[rows], Fits(*(p[rows] for p in fits)))
        order = left.reshape(n_cells, -1).argsort(axis=1)[:, : _RIVALS[min(n_waves, 2)]]
        cell, (parent, alias) = np.arange(n_cells)[:, None], np.divmod(order, n_aliases)
        added = self._points[best[cell, parent, alias]]
        directions = np.concatenate([fits.directions[cell, parent], added[:, :, None]], axis=2)
        aliases = np.concatenate([fits.aliases[cell, parent], alias[..., None]], axis=2)
        return self._refine(snapshots, Fits(directions, aliases, left[cell, parent, alias]))

    def _scan(self, snapshots: NDArray, fits: Fits) -> tuple[NDArray, NDArray]:
        """Return the least power that one more wave of each alias leaves, and its point."""
        vectors = np.broadcast_to(
            snapshots[:, None, :, None], (*fits.residual.shape, len(self.gains), 1)
        )
        if fits.aliases.size:
            steering = self.space.steering(fits.directions)
            basis = np.linalg.qr(steering * self.rotations[fits.aliases].swapaxes(2, 3))[0]
            vectors = np.concatenate([vectors - basis @ (adjoint(basis) @ vectors), basis], axis=3)
        turned = vectors.swapaxes(2, 3)[..., None, :] * self.rotations.conj()
        heard = turned.reshape(-1, len(self.gains)).astype(np.complex64) @ self._beams
        heard = power(heard).reshape(*turned.shape[:-1], -1)
        norm = float(power(self.gains).sum())
        # The floor keeps rounding errors from winning on top of a wave that is already there.
        taken = heard[:, :, 0] / np.maximum(norm - heard[:, :, 1:].sum(axis=2), 1e-3 * norm)
        total = power(vectors[..., 0]).sum(axis=2, keepdims=True)
        return total - taken.max(axis=3), taken.argmax(axis=3)

    def _refine(self, snapshots: NDArray, fits: Fits) -> Fits:
        """Move the waves off the scan's points, in the fits that could then become the best."""
        energy = power(snapshots).sum(axis=1)
        hopeful = fits.residual <= fits.residual[:, :1] + _SCAN_LOSS * energy[:, None]
        cell, aliases = np.nonzero(hopeful)[0], fits.aliases[hopeful]
        data = self._pack(snapshots[cell], aliases)
        start = Point(fits.directions[hopeful], np.empty((len(data), 0)))
        n_steps = _MAX_STEPS[min(aliases.shape[1] - 1, 2)]
        end, cost = descend(self.space, _criterion, data, start, n_steps, _TOLERANCE)
        fits.directions[hopeful] = end.directions
        fits.residual[hopeful] = np.expm1(cost / len(self.gains))
        spurious = self._mimics_gains(fits.directions, fits.aliases)
        return fits._replace(residual=np.where(spurious, energy[:, None], fits.residual))

    def _mimics_gains(self, directions: NDArray, aliases: NDArray) -> NDArray:
        """Mark the fits with two waves that the receivers alone hear from one direction.

        Any error in the transmitters' gains is such a sum, and is far likelier.
        """
        n_receivers = len(self.gains) // len(self.rotations)
        if 1 in (aliases.shape[2], n_receivers, len(self.rotations)):
            return np.zeros(aliases.shape[:2], bool)
        steering = self.space.steering(directions)[..., :n_receivers, :]
        overlap = np.triu(power(adjoint(steering) @ steering / n_receivers), 1)
        limit = np.where(aliases[..., None] == aliases[..., None, :], _COINCIDENT, _ONE_BEAM)
        return np.asarray((overlap > limit).any(axis=(2, 3)))

    def _pack(self, snapshots: NDArray, aliases: NDArray) -> NDArray:
        return np.concatenate([snapshots[..., None], self.rotations[aliases].swapaxes(1, 2)], 2)

    def solve(self, snapshots: NDArray, directions: NDArray, aliases: NDArray) -> Solution:
        """Fit the amplitudes of waves with directions (n_cells, n_waves, 3)."""
        return _solve(self.space, self._pack(snapshots, aliases), directions)


def _solve(space: DirectionSpace, data: NDArray, directions: NDArray) -> Solution:
    snapshots, rotations = data[..., :1], data[..., 1:]
    steering, slopes, owner = flat_derivatives(space, directions)
    steering, slopes = steering * rotations, slopes * rotations[..., owner]
    # A wave is expected to be within a few times its cell's power. Without this prior, two could
    # merge, and grow without limit in opposite phase.
    loading = 1 / (16 * power(snapshots).mean(axis=1) + 1e-6)
    gram = adjoint(steering) @ steering
    diagonal(gram)[...] += loading + 1e-12 * diagonal(gram)
    unmixing = np.linalg.inv(gram) @ adjoint(steering)
    amplitudes = unmixing @ snapshots
    left = snapshots - steering @ amplitudes
    slopes *= amplitudes[:, None, owner, 0]
    outside = slopes - steering @ (unmixing @ slopes)
    residual = power(left).sum(axis=(1, 2)) + (loading * power(amplitudes[..., 0])).sum(axis=1)
    gradient = -2 * (adjoint(slopes) @ left)[..., 0].real
    information = 2 * (adjoint(outside) @ outside).real
    return Solution(unmixing, amplitudes[..., 0], residual, gradient, information, outside)


def _criterion(space: DirectionSpace, data: NDArray, point: Point) -> Quadratic:
    """Return the deterministic likelihood's cost, with Kaufman's Hessian."""
    fit, n_channels = _solve(space, data, point.directions), data.shape[1]
    weight = n_channels / (fit.residual[:, None] + 1)
    cost = n_channels * np.log1p(fit.residual)
    return Quadratic(cost, weight * fit.gradient, weight[..., None] * fit.information)
