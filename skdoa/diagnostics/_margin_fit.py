"""The distribution of the true directions about the reported ones, by weighted subspace fitting.

Each signal eigenvector departs from the steering vectors by noise, which falls with the snapshots,
and by the array's errors, which do not. Weighing both is MAP-WSF (Viberg and Swindlehurst, 1994).
The size of the array's errors is unknown, so the fit is made at several, and each counts by how
well it explains the departure that no direction can.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._algebra import unmixing
from ..directions import DirectionSpace
from ..likelihood import adjoint, diagonal, power
from ._margin_interval import Errors
from ._margin_subspace import ROUNDING, Departure, departure, project_out

# The prior on the variance of the array's errors is flat in its logarithm, from this share of the
# variance that would equal the noise to this multiple of the departure seen.
_LEAST_ERROR, _MOST_ERROR, _N_LEVELS = 0.03, 100, 12
# The prior chance that the errors of gain say nothing about those of phase.
_UNRELATED = 0.4
# Interference that overlaps a source correlates with it however many snapshots there are. This is
# the squared correlation allowed for, and its power in the beam over that of its strongest spike.
# These and the above were chosen on simulated scenes, whose coverage changes little with them.
_OVERLAP, _IN_BEAM = 0.15, 4


class _Sums(NamedTuple):
    """The terms of least squares, for each spike and then the white rest, and each eigenvector."""

    information: NDArray
    score: NDArray
    energy: NDArray


def subspace_errors(
    space: DirectionSpace, scenes: NDArray, vectors: NDArray, n_snapshots: int, precomputed: bool
) -> Errors:
    """Return the errors of vectors (n_scenes, n_sources, 3), which are fewer than the sensors."""
    n_scenes, n_sources = vectors.shape[:2]
    steering, slopes = space.steering_derivatives(vectors)
    basis = np.linalg.qr(steering)[0]
    slopes = project_out(basis, slopes.reshape(*steering.shape[:2], -1))
    seen = departure(scenes, basis, slopes, n_snapshots, precomputed)
    if n_snapshots <= n_sources:
        seen = _without_spare_snapshots(seen, slopes.shape[2], n_snapshots)
    shares, shifts, covariances = _fits(space, seen, steering, slopes, n_snapshots)

    shape = (n_scenes, -1, n_sources, space.n_angles)
    blocks = np.einsum("ngiaib->nigab", covariances.reshape(*shape, *shape[2:]))
    # The sandwich: noise counts at the power that it has along each source's own slopes.
    # A few snapshots are often quiet there by chance, so they are not believed to be.
    least = max(0.5, 1 - n_snapshots / 32)
    colour = np.maximum(seen.colour.reshape(n_scenes, n_sources, -1).mean(axis=2), least)
    blocks = blocks[:, :, 1:] + (colour - 1)[..., None, None, None] * blocks[:, :, :1]
    return Errors(shares[:, None], shifts.reshape(shape).swapaxes(1, 2), blocks, seen.dof[:, None])


def _without_spare_snapshots(seen: Departure, n_unknowns: int, n_snapshots: int) -> Departure:
    """Measure the noise by the departure itself, where the waveforms have left nothing else."""
    n_sensors, n_sources = seen.outside.shape[1:]
    dof = max(2 * (n_sensors - n_sources) * n_snapshots - n_unknowns, 1)
    floor = 2 * power(seen.outside).sum(axis=(1, 2)) * n_snapshots / dof
    return seen._replace(
        floor=np.maximum(floor, ROUNDING),
        dof=np.full(len(floor), float(dof)),
        colour=np.ones_like(seen.colour),
    )


def _fits(
    space: DirectionSpace, seen: Departure, steering: NDArray, slopes: NDArray, n_snapshots: int
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the chance of each level of error, and its Gauss-Newton step and covariance.

    The covariances begin with one more, that of a perfect array.
    """
    n_sensors, n_sources = steering.shape[1:]
    n_spare, n_unknowns = n_sensors - n_sources, slopes.shape[2]
    signal = np.maximum(seen.values - seen.floor[:, None], 0.05 * seen.values)
    mixing = unmixing(steering) @ seen.vectors * (signal / np.sqrt(seen.values))[:, None]
    mixing = mixing.repeat(space.n_angles, axis=1)
    both = np.concatenate([slopes, seen.outside], axis=2)
    along = adjoint(seen.spikes) @ both
    rest = both - seen.spikes @ along
    sums = _sums(along, rest, mixing)

    levels = _error_levels(seen, signal, n_snapshots) + space.array.response_error**2
    variance = np.pad(levels, ((0, 0), (1, 0)))[..., None, None] * signal[:, None, None] / n_sensors
    variance = variance + _noise(seen, n_snapshots)[:, None]
    used = np.arange(n_sources) >= n_sources - n_snapshots
    precision = (used / variance).reshape(*variance.shape[:2], -1)
    information = (precision @ sums.information).reshape(len(levels), -1, n_unknowns, n_unknowns)
    # A radian's prior keeps finite what the array does not see.
    diagonal(information)[...] += 1e-10 * np.abs(diagonal(information)) + 1
    covariances = np.linalg.inv(information)
    variance, precision, information = variance[:, 1:], precision[:, 1:], information[:, 1:]
    score = precision @ sums.score
    shifts = (covariances[:, 1:] @ score[..., None])[..., 0]

    is_spike = seen.spikes.any(axis=1)
    sizes = np.column_stack([is_spike, n_spare - is_spike.sum(axis=1)])
    log_odds = (score * shifts).sum(axis=2) / 2 - (precision @ sums.energy)[..., 0]
    log_odds -= (np.log(variance) @ used * sizes[:, None]).sum(axis=2)
    log_odds -= np.linalg.slogdet(information)[1] / 2
    n_seen = n_spare * used.sum()
    if n_seen > n_unknowns:
        step = shifts[:, _N_LEVELS // 2, :, None] * mixing
        left = rest[..., n_unknowns:] - rest[..., :n_unknowns] @ step
        gain = ((left * np.exp(-1j * np.angle(seen.vectors))).real ** 2).sum(axis=1)
        white = variance[:, :, -1]
        fit = -(gain[:, None] / white + sizes[:, -1, None, None] / 2 * np.log(white)) @ used
        log_odds += _with_gains_apart(levels, fit)
    # All the eigenvectors show the same channels' errors, which count only once.
    log_odds *= min(max(n_sensors - 1 - n_unknowns / 2, 1) / max(n_seen - n_unknowns / 2, 1), 1)
    odds = np.exp(log_odds - log_odds.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True), shifts, covariances


def _sums(along: NDArray, rest: NDArray, mixing: NDArray) -> _Sums:
    """Multiply out the slopes and departures, which stand side by side in each of two arrays."""
    n_scenes, n = mixing.shape[:2]
    spiked = along.conj()[..., None] * along[:, :, None]
    products = np.concatenate([spiked, (adjoint(rest) @ rest)[:, None]], axis=1)
    coupling = adjoint(mixing)[..., None] * mixing.swapaxes(1, 2)[:, :, None]
    information = 2 * (products[:, :, None, :n, :n] * coupling[:, None]).real
    score = 2 * (products[:, :, :n, n:] * mixing.conj()[:, None]).real.swapaxes(2, 3)
    return _Sums(
        information.reshape(n_scenes, -1, n * n),
        score.reshape(n_scenes, -1, n),
        diagonal(products)[..., n:].reshape(n_scenes, -1, 1),
    )


def _noise(seen: Departure, n_snapshots: int) -> NDArray:
    """Return the departure's variance on a perfect array, by direction and by eigenvector."""
    levels = np.column_stack([seen.levels, seen.floor])[..., None]
    excess = levels - levels[:, -1:]
    in_beam = np.minimum(_IN_BEAM * excess[:, :1] / seen.values[:, None], 1)
    return levels / n_snapshots + _OVERLAP * excess * in_beam


def _error_levels(seen: Departure, signal: NDArray, n_snapshots: int) -> NDArray:
    """Return relative variances of the array's response, of shape (n_scenes, n_levels)."""
    n_sensors, n_sources = seen.outside.shape[1:]
    if n_snapshots <= n_sources:
        # They are in the noise already.
        return np.full((len(signal), _N_LEVELS), ROUNDING**2)
    least = _LEAST_ERROR * seen.floor / n_snapshots * n_sensors / signal[:, -1]
    most = _MOST_ERROR * (power(seen.outside).sum(axis=1) / signal).max(axis=1)
    most = np.maximum(most * n_sensors / (n_sensors - n_sources), 30 * least)
    return np.geomspace(least, most, _N_LEVELS, axis=1)


def _with_gains_apart(levels: NDArray, fit: NDArray) -> NDArray:
    """Return the change in log-likelihood once the gains may have a level of their own.

    ``fit`` is the log-likelihood of the gains' departures at each level. Only phases move an angle.
    """
    prior = np.exp(-(np.log(levels[:, None] / levels[..., None]) ** 2) / 2)
    prior = (1 - _UNRELATED) * prior / prior.sum(axis=2, keepdims=True) + _UNRELATED / _N_LEVELS
    fit = fit - fit.max(axis=1, keepdims=True)
    return np.log(prior @ np.exp(fit)[..., None])[..., 0] - fit
