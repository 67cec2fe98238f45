"""The noise and the interference in a scene, learnt with the wanted sources projected out.

So no source can pass for interference, however loud, pulsed or coherent it is. How much of the
interference falls on the sources' own steering vectors then follows from its being made of plane
waves. The data may correct that only as far as errors in the array's response explain.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..likelihood import Manifold, Snapshots, adjoint, diagonal, power
from ._compound import LEVELS, CompoundPrecision, outer_sum, rescaled
from ._mismatch import RESPONSE_VARIANCE

_SMOOTHING = np.exp(-(np.subtract.outer(*[np.arange(len(LEVELS))] * 2) ** 2.0))
_SMOOTHING /= _SMOOTHING.sum(axis=1, keepdims=True)
_FIRST_PRIOR = LEVELS**0.3 * np.exp(-LEVELS / 10)
# Minus the logarithm of a spread source's correlation over half a wavelength.
_SPREAD = 0.1
_N_ITERATIONS = 8
# Each step raises the clutter's spectrum to this power, which favours few directions.
_SPARSITY = 1.15
# Nats by which a richer model must win. Noise alone does so in a few scenes in a hundred.
_WORTHWHILE_GAIN = 8.0
# Snapshots that must carry an interferer, or its signature is mostly their own noise.
_LEAST_SUPPORT = 5.0


class Interference(NamedTuple):
    """Covariances ``steady + texture * clutter``, and how often the texture is at each level."""

    steady: NDArray
    clutter: NDArray
    prior: NDArray
    log_likelihood: NDArray


class Blocked(NamedTuple):
    """Snapshots, and the least-squares split of them into the sources and the rest."""

    snapshots: Snapshots
    covariance: NDArray
    steering: NDArray
    unmixing: NDArray
    blocking: NDArray

    @classmethod
    def of(cls, snapshots: Snapshots, steering: NDArray) -> Blocked:
        """Split along steering vectors of shape (n_scenes, n_sensors, n_sources)."""
        unmixing = np.linalg.pinv(steering, 1e-4)
        blocking = np.eye(steering.shape[1]) - steering @ unmixing
        return cls(snapshots, snapshots.covariance(), steering, unmixing, blocking)

    @property
    def n_spare(self) -> NDArray:
        """The dimensions that the sources leave, and at least 1."""
        return np.maximum(np.rint(diagonal(self.blocking).sum(axis=1)), 1)

    @property
    def floor(self) -> NDArray:
        """The least noise power that keeps the models invertible."""
        return 1e-10 * diagonal(self.covariance).mean(axis=1)

    def precision(self, steady: NDArray, clutter: NDArray) -> CompoundPrecision:
        """Return a model's precision for what the sources leave."""
        blocking = self.blocking
        filled = blocking @ steady @ blocking + np.eye(blocking.shape[1]) - blocking
        form = CompoundPrecision.of(filled, blocking @ clutter @ blocking)
        return form._replace(basis=form.basis @ blocking)


def fit_interference(manifold: Manifold, data: Blocked) -> Interference:
    """Fit white noise, then spread clutter, then point interferers, while the data support it."""
    n_sensors, spare, count = manifold.n_sensors, data.n_spare, data.snapshots.credited
    level = np.abs(diagonal(data.blocking @ data.covariance).sum(axis=1)) / spare + data.floor
    prior = np.tile(_FIRST_PRIOR / _FIRST_PRIOR.sum(), (len(level), 1))
    white = level[:, None, None] * np.eye(n_sensors, dtype=complex)
    best = Interference(white, 0 * white, prior, -spare * (np.log(level) + 1))

    quiet = data.snapshots.median(data.snapshots.distance(data.blocking))[:, 0] * n_sensors / spare
    spread = _fit(manifold, data, data.steering[..., :0], quiet / 2 + data.floor, level)
    _keep_better(best, spread, _WORTHWHILE_GAIN / count)

    values, vectors, noise = _interference_subspace(data)
    if values.any():
        signatures = _signatures(data, values, vectors, spread)
        noise = np.minimum(noise, quiet) + data.floor
        # Akaike's penalty, for the entries of each signature.
        n_entries = np.count_nonzero(values, axis=1) * spare
        penalty = np.where(n_entries > 0, n_entries + _WORTHWHILE_GAIN, np.inf)
        _keep_better(best, _fit(manifold, data, signatures, noise, noise), penalty / count)
    return best


def _keep_better(best: Interference, richer: Interference, penalty: NDArray) -> None:
    wins = richer.log_likelihood - penalty > best.log_likelihood
    for kept, other in zip(best, richer, strict=True):
        kept[wins] = other[wins]


def _fit(
    manifold: Manifold, data: Blocked, signatures: NDArray, noise: NDArray, level: NDArray
) -> Interference:
    """Fit the powers of the noise, of the signatures and of spread sources all round."""
    snapshots, points = data.snapshots, manifold.steering(manifold.points)
    taper, identity = manifold.taper(np.array([_SPREAD])), np.eye(manifold.n_sensors)
    spectrum = np.outer(level, np.full(points.shape[1], 1 / points.shape[1]))
    prior = np.tile(_FIRST_PRIOR / _FIRST_PRIOR.sum(), (len(level), 1))
    lasting = spiky = np.full(signatures.shape[::2], 0.5)
    for step in range(_N_ITERATIONS + 1):
        steady = noise[:, None, None] * identity + outer_sum(signatures, lasting)
        clutter = taper * outer_sum(points, spectrum) + outer_sum(signatures, spiky)
        form = data.precision(steady, clutter)
        rotated = form.basis @ snapshots.columns
        posterior, fits = form.posterior(snapshots.per_group(power(rotated)), prior)
        if step == _N_ITERATIONS:
            break
        prior = (posterior @ snapshots.shares[..., None])[..., 0] @ _SMOOTHING
        observed, expected = form.score_terms(snapshots, rotated, posterior, 1.0)
        excess = diagonal(observed).sum(axis=1) / (diagonal(expected).sum(axis=1) + 1e-100)
        noise = np.maximum(noise * np.clip(excess, 0.05, 4), data.floor)
        lasting = rescaled(lasting, signatures, observed, expected)
        observed, expected = form.score_terms(snapshots, rotated, posterior, LEVELS)
        spiky = rescaled(spiky, signatures, observed, expected)
        scale = taper / (diagonal(expected).sum(axis=1) + 1e-20)[:, None, None]
        ratio = manifold.scan(scale * observed) / (manifold.scan(scale * expected) + 1e-5)
        spectrum = spectrum * np.clip(ratio, 0.05, 20)
        total = spectrum.sum(axis=1, keepdims=True)
        peaked = (spectrum / total) ** _SPARSITY
        spectrum = peaked * total / peaked.sum(axis=1, keepdims=True)
    return Interference(steady, clutter, prior, (fits * snapshots.shares).sum(axis=1))


def _interference_subspace(data: Blocked) -> tuple[NDArray, NDArray, NDArray]:
    """Return the eigenvalues that stand out (0 for the rest), their vectors, and the noise."""
    snapshots, spare = data.snapshots, data.n_spare[:, None]
    values, vectors = np.linalg.eigh(data.blocking @ data.covariance @ data.blocking)
    values, vectors = np.maximum(values[:, ::-1], 1e-30), vectors[..., ::-1]
    count, n_larger = snapshots.credited[:, None], np.arange(values.shape[1])
    from_here = values[:, ::-1].cumsum(axis=1)[:, ::-1]
    n_smaller, freedom = spare - 1 - n_larger, np.maximum(count - 1 - n_larger, 1)
    mean_below = (from_here - values) / np.maximum(n_smaller, 1)
    # Half as much again as the Marchenko-Pastur edge.
    edge = 1.5 * (1 + np.sqrt(np.maximum(n_smaller + 2, 0) / freedom)) ** 2 * count / freedom
    large = (values > edge * mean_below) & (n_smaller >= 1) & (freedom > count / 2)
    large = np.logical_or.accumulate(large[:, ::-1], axis=1)[:, ::-1]
    rank = large.sum(axis=1, keepdims=True)
    noise = np.take_along_axis(from_here, rank, axis=1) / (spare - rank)
    energy = snapshots.per_group(power(adjoint(vectors) @ snapshots.columns))
    support = count * values**2 / ((energy**2 @ snapshots.shares[..., None])[..., 0] + 1e-100)
    values = values * (large & (support >= _LEAST_SUPPORT))
    return values[:, : rank.max()], vectors[..., : rank.max()], noise[:, 0]


def _signatures(data: Blocked, values: NDArray, vectors: NDArray, model: Interference) -> NDArray:
    """Complete the interferers' eigenvectors with their leakage into the sources' beams.

    The plane-wave model predicts the leakage, and a regression measures it. One that is three
    standard deviations off comes from an echo of the source, and would cancel the source.
    """
    along = (model.clutter * (model.prior @ LEVELS)[:, None, None] + model.steady) @ vectors
    heights = (vectors.conj() * along).real.sum(axis=1, keepdims=True)
    predicted = data.unmixing @ along / (heights + 1e-100)
    divisor = np.where(values > 0, values, np.inf)[:, None]
    measured = data.unmixing @ data.covariance @ vectors / divisor
    beams = diagonal(data.unmixing @ data.covariance @ adjoint(data.unmixing))[..., None]
    unexplained = np.maximum(beams - power(measured) @ values[..., None], 0)
    by_chance = unexplained / (divisor * data.snapshots.credited[:, None, None])
    noise_gain = power(data.unmixing).sum(axis=2, keepdims=True)
    by_errors = (RESPONSE_VARIANCE + 0.3 * power(predicted)) * noise_gain
    variance = by_errors + by_chance + 1e-100
    trust = (power(measured - predicted) < 9 * variance) * by_errors / variance
    leakage = predicted + trust * (measured - predicted)
    return (vectors + data.steering @ leakage) * np.sqrt(values)[:, None]
