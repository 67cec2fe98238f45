"""Stochastic maximum likelihood for uncorrelated point sources."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._algebra import adjoint, clip, diagonal, inner, quadratic_form
from ._manifold import Local, Manifold
from ._snapshots import Snapshots

# With a steeper or a gentler fall, fewer sources are found beside spiky interference.
_TRUST_EXPONENT = 3.5
_LONGEST_STEP = 0.3
LOWEST_NOISE = 1e-10


class PointFit(NamedTuple):
    """The model ``R = A diag(powers) A^H + noise * I``, fitted to ``covariance``.

    Attributes
    ----------
    directions : ndarray of shape (n_scenes, n_sources, 3)
        Unit vectors, in the order in which they were found.
    powers : ndarray of shape (n_scenes, n_sources)
        At each sensor.
    noise : ndarray of shape (n_scenes,)
        The noise's power.
    covariance : ndarray of shape (n_scenes, n_sensors, n_sensors)
        What was fitted: in a robust fit, with its snapshots' final weights.
    """

    directions: NDArray
    powers: NDArray
    noise: NDArray
    covariance: NDArray


class KnownSources(NamedTuple):
    """Sources that are known before a fit, and take its first places.

    The model holds a pulse at its power while it is on, so that its snapshots are not outliers.

    Attributes
    ----------
    directions : ndarray of shape (n_scenes, n_known, 3)
        Unit vectors.
    powers : ndarray of shape (n_scenes, n_known)
        At each sensor, or 0 where a scene has no such source.
    """

    directions: NDArray
    powers: NDArray

    @classmethod
    def none(cls, n_scenes: int, n_known: int) -> KnownSources:
        """Return places for sources, all empty."""
        return cls(np.zeros((n_scenes, n_known, 3)), np.zeros((n_scenes, n_known)))

    def impose(self, directions: NDArray, powers: NDArray) -> None:
        """Write these over a fit's first sources."""
        places = self.powers[:, : powers.shape[1]].nonzero()
        if len(places[0]):
            directions[places], powers[places] = self.directions[places], self.powers[places]


def model_covariance(steering: NDArray, powers: NDArray, noise: NDArray) -> NDArray:
    """Return ``A diag(powers) A^H + diag(noise)``, for one noise power or one for each sensor."""
    model = (steering * powers[:, None]) @ adjoint(steering)
    diagonal(model)[...] += noise.reshape(len(model), -1)
    return model


def best_addition(
    manifold: Manifold, precision: NDArray, filtered: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the coarse direction and the power of the source that most raises the likelihood.

    ``precision`` is the model's inverse ``P``, and ``filtered`` is ``P S P`` for the data's ``S``.
    """
    # The floor lies above the scan's rounding, which would otherwise win beside a loud source.
    floor = 3e-6 * diagonal(precision).sum(axis=1, keepdims=True)
    both = np.concatenate([precision, filtered])
    expected, observed = manifold.scan(both).reshape(2, len(floor), -1)
    direction = manifold.points[(observed / (expected + floor)).argmax(axis=1), None]
    # That rounding varies with the batch, so the power is taken in double precision.
    both = both.reshape(2, *precision.shape)
    expected, observed = quadratic_form(both, manifold.steering(direction))
    expected = expected + floor
    return direction, np.maximum(observed / expected - 1, 0.05) / expected


@cache
def _owners(n_sources: int, n_angles: int) -> NDArray:
    """Return the source of each parameter: all the powers, and then each one's angles."""
    return np.r_[:n_sources, np.arange(n_sources).repeat(n_angles)]


def scoring_step(
    local: Local, powers: NDArray, precision: NDArray, filtered: NDArray, damping: NDArray | float
) -> tuple[NDArray, NDArray, tuple[NDArray, NDArray]]:
    """Take one damped Fisher-scoring step on all the directions and powers at once.

    Returns the steps for `Manifold.move`, the new powers, and `likelihood_gain`'s two forms.
    """
    n_scenes, n_sensors, n_sources, n_angles = local.slopes.shape
    basis = np.concatenate([local.steering, local.slopes.reshape(n_scenes, n_sensors, -1)], axis=2)
    owner = _owners(n_sources, n_angles)
    gram = adjoint(basis) @ (precision @ basis)
    observed = inner(basis, (filtered @ local.steering).take(owner, axis=2))
    owned = gram.take(owner, axis=1)
    expected = diagonal(owned)
    # A parameter changes the model by weight * (b a^H + a b^H), for its own column b of the basis.
    weight = powers.take(owner, axis=1)
    weight[:, :n_sources] /= 2
    fisher = (owned * owned.mT + owned.take(owner, axis=2) * gram.mT).real
    doubled = 2 * weight
    fisher = fisher * doubled[:, :, None] * weight[:, None]
    own = diagonal(fisher)
    own[...] = 1.05 * np.abs(own) + damping
    step = np.linalg.solve(fisher, (doubled * (observed - expected))[..., None])[..., 0]
    moves = step[:, n_sources:].reshape(n_scenes, n_sources, n_angles)
    return (
        shortened(moves, _LONGEST_STEP),
        powers * clip(1 + step[:, :n_sources], 0.3, 3),
        (expected[:, :n_sources], observed[:, :n_sources]),
    )


def shortened(steps: NDArray, longest: float) -> NDArray:
    """Cut the vectors along the last axis down to a length."""
    return steps * (longest / np.maximum(np.sqrt(np.vecdot(steps, steps)), longest))[..., None]


def likelihood_gain(powers: NDArray, expected: NDArray, observed: NDArray) -> NDArray:
    """Return what each source at its best power adds to a snapshot's log-likelihood.

    ``expected`` is ``a^H P a`` and ``observed`` is ``a^H P S P a``, with the source in the model.
    """
    ratio = np.maximum(
        observed / np.maximum(expected * (1 - powers * expected), 1e-12 * expected), 1
    )
    return ratio - 1 - np.log(ratio)


def fit_point_sources(
    manifold: Manifold,
    data: Snapshots | NDArray,
    n_sources: int,
    n_polishing_steps: int = 3,
    known: KnownSources | None = None,
) -> PointFit:
    """Add sources one at a time from a coarse scan, and after each move all off the grid.

    Parameters
    ----------
    manifold : Manifold
        The array and the directions to search.
    data : Snapshots or ndarray of shape (n_scenes, n_sensors, n_sensors)
        Covariances give the Gaussian fit. Snapshots give the robust one, in which each weighs
        ``1 / (q + 0.5) ** 3.5``, for its Mahalanobis distance ``q`` over the median.
    n_sources : int
        At least 1. It may exceed the number of sensors.
    n_polishing_steps : int, default=3
        Steps after the last source is added.
    known : KnownSources, optional
        Sources that stay as they are.
    """
    snapshots = data if isinstance(data, Snapshots) else None
    covariance = data if snapshots is None else _trusted_covariance(snapshots)
    assert isinstance(covariance, np.ndarray)
    level = diagonal(covariance).mean(axis=1)
    # Below this the model could not be inverted. A pulse can lie far above the robust level.
    lowest = LOWEST_NOISE * (level + known.powers.sum(axis=1) if known else level)
    directions, powers = np.zeros((len(level), 0, 3)), np.zeros((len(level), 0))
    noise = np.maximum(level / 2, lowest)
    precision = np.eye(manifold.n_sensors, dtype=complex) / noise[:, None, None]
    for step in range(n_sources + n_polishing_steps):
        filtered = precision @ covariance @ precision
        if step < n_sources:
            direction, power = best_addition(manifold, precision, filtered)
            directions = np.concatenate([directions, direction], axis=1)
            powers = np.concatenate([powers, power], axis=1)
            if known:
                known.impose(directions, powers)
        if step:
            excess = diagonal(filtered).sum(axis=1) / diagonal(precision).sum(axis=1)
            noise = np.maximum(noise * clip(excess, 0.05, 4), lowest)
        local = manifold.linearize(directions)
        precision = np.linalg.inv(model_covariance(local.steering, powers, noise))
        filtered = precision @ covariance @ precision
        moves, powers, _ = scoring_step(local, powers, precision, filtered, 0.05)
        directions = manifold.move(directions, local, moves)
        if known:
            known.impose(directions, powers)
        reweighted = snapshots is not None and step >= 2 and snapshots.shares.shape[1] > 2
        if step + 1 == n_sources + n_polishing_steps and not reweighted:
            break
        precision = np.linalg.inv(model_covariance(manifold.steering(directions), powers, noise))
        if snapshots is not None and reweighted:
            distance = snapshots.distance(precision)
            relative = distance / (snapshots.median(distance) + 1e-30)
            covariance = snapshots.covariance((relative + 0.5) ** -_TRUST_EXPONENT)
    return PointFit(directions, powers, noise, covariance)


def _trusted_covariance(snapshots: Snapshots) -> NDArray:
    """Discount unusual snapshots, before there is a model to judge them by."""
    energy = snapshots.energy() + 0.1
    trust = 1 / energy
    for loading in (0.3, 0.05):
        covariance = snapshots.covariance(trust)
        diagonal(covariance)[...] += loading
        trust = 1 / ((snapshots.distance(np.linalg.inv(covariance)) + 0.02) * np.sqrt(energy))
    return snapshots.covariance(trust)
