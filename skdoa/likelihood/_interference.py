"""Point sources fitted together with one spread interferer, whose power varies by snapshot.

Snapshot k has the covariance ``A diag(powers) A^H + diag(noise) + texture_k * C``, where
``C = exp(-spread * 2 * distance) * c c^H`` for the interferer's steering vector ``c``. The textures
are hidden: each is one of a few levels, with a prior that is learnt from the scene. One basis
diagonalises the covariance at every level, so a step costs one eigendecomposition.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._algebra import adjoint, clip, diagonal, power
from ._loud_sources import LEAST_SPREAD, MOST_KNOWN
from ._manifold import Local, Manifold
from ._points import (
    LOWEST_NOISE,
    KnownSources,
    best_addition,
    fit_point_sources,
    likelihood_gain,
    model_covariance,
    scoring_step,
    shortened,
)
from ._snapshots import Snapshots

# In units of the noise's power.
TEXTURE_LEVELS = np.geomspace(0.03, 3000, 12)
_LEVELS = TEXTURE_LEVELS.astype(np.float32)
# Weights on the levels: for the precision's own scatter, and for the interferer's.
_LEVEL_WEIGHTS = np.stack([np.ones_like(_LEVELS), np.sqrt(_LEVELS)])[:, None, None]
_LEVEL_SMOOTHING = np.exp(-(np.subtract.outer(*[np.arange(len(TEXTURE_LEVELS))] * 2) ** 2.0))
_LEVEL_SMOOTHING /= _LEVEL_SMOOTHING.sum(axis=1, keepdims=True)
_FIRST_PRIOR = TEXTURE_LEVELS**0.3 * np.exp(-TEXTURE_LEVELS / 30)
_USUAL_SPREAD, _SPREAD_LIMITS = 0.18, (LEAST_SPREAD, 0.6)
# The robust fit's last source is often the interferer, so it only helps to locate that.
_N_ROBUST_SOURCES, _N_KEPT_SOURCES = 4, 3
# Sources that add less than this to the log-likelihood fade, and stop pulling at the others.
_WORTHWHILE_GAIN = 5
# Precision of the prior that the sensors' log noise powers are alike.
_NOISE_LIKENESS = 20
# From this many snapshots, the likelihood is sharp enough to see the lowest level.
LONG_RECORD = 100


class InterferenceFit(NamedTuple):
    """Point sources, an interferer and noise, in the units of `Snapshots.columns`.

    Attributes
    ----------
    directions : ndarray of shape (n_scenes, 1 + n_sources, 3)
        Unit vectors. The first is the interferer's.
    powers : ndarray of shape (n_scenes, 1 + n_sources)
        Of the point sources. The first is 0.
    noise : ndarray of shape (n_scenes, n_sensors)
        Each sensor's noise power.
    spread : ndarray of shape (n_scenes,)
        Minus the logarithm of the interferer's correlation over half a wavelength.
    prior : ndarray of shape (n_scenes, n_levels)
        How often the texture is at each of `TEXTURE_LEVELS`.
    strength : ndarray of shape (n_scenes,)
        A factor on those levels, at most 1. With it a long record can rule the interferer out.
    least_powers : ndarray of shape (n_scenes, n_known)
        The least powers of the first point sources: those of `KnownSources`.
    """

    directions: NDArray
    powers: NDArray
    noise: NDArray
    spread: NDArray
    prior: NDArray
    strength: NDArray
    least_powers: NDArray = np.zeros((1, 0))


class Whitening(NamedTuple):
    """A fit's precision at texture level t, which is ``basis^H diag(shrinkage[..., t]) basis``."""

    basis: NDArray
    shrinkage: NDArray
    interferer: NDArray
    values: NDArray

    @classmethod
    def of(cls, manifold: Manifold, fit: InterferenceFit, steering: NDArray) -> Whitening:
        """Diagonalise the sources with the noise, and the interferer, at once."""
        level = fit.noise.sum(axis=1) * fit.strength / manifold.n_sensors
        centre = steering[..., :1] * np.sqrt(level)[:, None, None]
        interferer = manifold.taper(fit.spread) * (centre * adjoint(centre))
        steady = model_covariance(steering, fit.powers, fit.noise)
        whitener = np.linalg.inv(np.linalg.cholesky(steady))
        values, vectors = np.linalg.eigh(whitener @ interferer @ adjoint(whitener))
        shrinkage = 1 / (1 + np.maximum(values, 0)[..., None] * TEXTURE_LEVELS)
        return cls(adjoint(vectors) @ whitener, shrinkage.astype(np.float32), interferer, values)

    def explain(self, snapshots: Snapshots, prior: NDArray) -> tuple[NDArray, NDArray]:
        """Return the columns in this basis, and each group's probability of each level."""
        rotated = (self.basis @ snapshots.columns).astype(np.complex64)
        odds = (np.log(self.shrinkage).sum(axis=1) + np.log(prior + 1e-6)).astype(np.float32)
        odds = odds[..., None] - self.shrinkage.swapaxes(1, 2) @ snapshots.per_group(power(rotated))
        posterior = np.exp(np.maximum(odds - odds.max(axis=1, keepdims=True), -40))
        return rotated, posterior / posterior.sum(axis=1, keepdims=True)


def fit_with_interference(
    manifold: Manifold,
    snapshots: Snapshots,
    n_sources: int = 8,
    n_polishing_steps: int = 3,
    known: KnownSources | None = None,
) -> InterferenceFit:
    """Fit point sources beside spiky, spread interference, by expectation-maximisation.

    Sources that the data do not support are left with little power, so ``n_sources`` may be
    more than there are.
    """
    known = known or KnownSources.none(len(snapshots.columns), MOST_KNOWN)
    fit = _start(manifold, snapshots, min(n_sources, _N_KEPT_SOURCES), known)
    fit = improve(manifold, snapshots, fit, n_added=0, fade=False)
    while missing := n_sources + 1 - fit.powers.shape[1]:
        fit = improve(manifold, snapshots, fit, n_added=2 - missing % 2, fade=False)
    for _ in range(n_polishing_steps):
        fit = improve(manifold, snapshots, fit, n_added=0, fade=True)
    return fit


def _start(
    manifold: Manifold, snapshots: Snapshots, n_kept: int, known: KnownSources
) -> InterferenceFit:
    """Fit the quiet snapshots, and put the interferer where the loud ones depart from that."""
    quiet = fit_point_sources(manifold, snapshots, _N_ROBUST_SOURCES, 0, known)
    model = model_covariance(manifold.steering(quiet.directions), quiet.powers, quiet.noise)
    loud = snapshots.covariance(snapshots.distance(np.linalg.inv(model)) + 1e-30)
    diagonal(model)[...] += 2 * quiet.noise[:, None]
    precision = np.linalg.inv(model) * quiet.noise[:, None, None]
    taper = manifold.taper(np.array([_SPREAD_LIMITS[1]]))
    expected = np.maximum(manifold.scan(precision * taper), 1e-9)
    departure = manifold.scan(precision @ loud @ precision * taper) / (expected * np.sqrt(expected))
    n_scenes = len(model)
    return InterferenceFit(
        directions=np.hstack(
            [manifold.points[departure.argmax(axis=1), None], quiet.directions[:, :n_kept]]
        ),
        powers=np.hstack([np.zeros((n_scenes, 1)), quiet.powers[:, :n_kept]]),
        noise=quiet.noise[:, None].repeat(manifold.n_sensors, axis=1),
        spread=np.full(n_scenes, _USUAL_SPREAD),
        prior=np.tile(_FIRST_PRIOR, (n_scenes, 1)),
        strength=np.ones(n_scenes),
        least_powers=known.powers[:, :n_kept],
    )


def improve(
    manifold: Manifold, snapshots: Snapshots, fit: InterferenceFit, *, n_added: int, fade: bool
) -> InterferenceFit:
    """Take one step on every parameter, and then add sources. ``fade`` weakens the needless."""
    local = manifold.linearize(fit.directions)
    whitening = Whitening.of(manifold, fit, local.steering)
    rotated, posterior = whitening.explain(snapshots, fit.prior)
    frequency = np.vecdot(posterior, snapshots.shares[:, None])
    factors = whitening.shrinkage * _LEVEL_WEIGHTS
    scatter, weighted_scatter = expected_scatter(snapshots, factors, rotated, posterior)
    basis, back = whitening.basis, adjoint(whitening.basis)
    precision = (back * (whitening.shrinkage @ frequency[..., None]).swapaxes(1, 2)) @ basis
    filtered = back @ scatter @ basis

    count = snapshots.credited[:, None]
    damping = 0.8 / np.maximum(count, 16)
    moves, powers, forms = scoring_step(local, fit.powers, precision, filtered, damping)
    if fade:
        margin = clip(count * likelihood_gain(fit.powers, *forms) - _WORTHWHILE_GAIN, -30, 30)
        powers *= np.maximum(1 / (1 + np.exp(-margin)), 0.3)
    known = powers[:, 1 : 1 + fit.least_powers.shape[1]]
    np.maximum(known, fit.least_powers, out=known)
    spread, strength, moves[:, 0] = _interferer_step(
        manifold, snapshots.credited, fit, local, whitening, weighted_scatter, frequency
    )
    directions = manifold.move(fit.directions, local, moves)
    noise = _noise_step(fit.noise, diagonal(precision), diagonal(filtered), count)
    for added in range(n_added):
        if added:
            precision, filtered = _with_source(manifold, precision, filtered, directions, powers)
        direction, loudness = best_addition(manifold, precision, filtered)
        directions = np.concatenate([directions, direction], axis=1)
        powers = np.concatenate([powers, loudness], axis=1)
    noise = np.maximum(noise, LOWEST_NOISE * (1 + powers.sum(axis=1, keepdims=True)))
    return InterferenceFit(
        directions, powers, noise, spread, frequency @ _LEVEL_SMOOTHING, strength, fit.least_powers
    )


def _with_source(
    manifold: Manifold, precision: NDArray, filtered: NDArray, directions: NDArray, powers: NDArray
) -> tuple[NDArray, NDArray]:
    """Return ``P`` and ``P S P`` once the last source is in the model, by a rank-one update."""
    steering, strength = manifold.steering(directions[:, -1:]), powers[:, -1, None, None]
    weights = precision @ steering
    gain = strength / (1 + strength * (adjoint(steering) @ weights).real)
    nulling = np.eye(manifold.n_sensors) - (gain * weights) * adjoint(steering)
    return nulling @ precision, nulling @ filtered @ adjoint(nulling)


def expected_scatter(
    snapshots: Snapshots, factors: NDArray, rotated: NDArray, posterior: NDArray
) -> NDArray:
    """Return the mean of ``y y^H`` over snapshots and levels, for ``y = factors[..., t] * x``.

    All of a snapshot's factors fall together as its texture rises, so their covariance is taken
    as the product of their standard deviations.
    """
    mean = factors @ posterior
    deviation = np.sqrt(np.maximum(np.square(factors) @ posterior - np.square(mean), 0))
    root = np.sqrt(snapshots.shares).astype(np.float32)[:, None]
    steady = rotated * snapshots.per_column(root * mean)
    varying = rotated * snapshots.per_column(root * deviation)
    return steady @ adjoint(steady) + varying @ adjoint(varying)


def _interferer_step(
    manifold: Manifold,
    count: NDArray,
    fit: InterferenceFit,
    local: Local,
    whitening: Whitening,
    misfit: NDArray,
    frequency: NDArray,
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the interferer's new spread and strength, and its step for `Manifold.move`.

    ``misfit`` comes as the `expected_scatter` weighted by the texture, and is overwritten.
    """
    reach = whitening.shrinkage * _LEVELS
    weighted = reach * frequency[:, None].astype(np.float32)
    diagonal(misfit)[...] -= weighted.sum(axis=2)
    information = weighted @ reach.mT

    # The covariance's relative change with the spread's logarithm, and then with each angle.
    changes = np.empty((1 + manifold.n_angles, *misfit.shape), np.complex64)
    changes[0] = -fit.spread[:, None, None] * manifold.half_wavelengths
    centre = local.steering[:, :, 0, None]
    turning = (local.slopes[:, :, 0] * centre.conj() / (power(centre) + 1e-12)).transpose(2, 0, 1)
    changes[1:] = turning[..., None] + turning[:, :, None].conj()
    changes *= whitening.interferer.astype(np.complex64)
    basis, flat = whitening.basis.astype(np.complex64), (len(count), -1)
    changes = (basis @ changes @ adjoint(basis)).reshape(len(changes), *flat)
    gradient = count * np.vecdot(misfit.reshape(flat), changes).real
    fisher = count * np.vecdot(information.reshape(flat), power(changes))

    step = (gradient[0] - 2 * np.log(fit.spread / _USUAL_SPREAD)) / (fisher[0] + 2)
    spread = clip(fit.spread * np.exp(clip(step, -0.5, 0.5)), *_SPREAD_LIMITS)
    move, strength = shortened((gradient[1:] / (fisher[1:] + 1)).T, 0.6), fit.strength
    if count.max() > LONG_RECORD:
        # In this basis the interferer is diagonal.
        gradient = count * np.vecdot(whitening.values, diagonal(misfit))
        fisher = count * np.vecdot(whitening.values**2, diagonal(information))
        growth = clip(1 + gradient / (fisher + 1), 0.2, 2) ** (count > LONG_RECORD)
        strength = clip(strength * growth, 1e-3, 1)
    return spread, strength, move


def _noise_step(noise: NDArray, expected: NDArray, observed: NDArray, count: NDArray) -> NDArray:
    """Move the sensors' noise powers together, and then apart as far as the data insist."""
    excess = observed.sum(axis=1, keepdims=True) / expected.sum(axis=1, keepdims=True) + 1e-12
    ranked, n_sensors = np.sort(noise, axis=1), noise.shape[1]
    oddity = np.log(
        2 * noise / (ranked[:, n_sensors // 2] + ranked[:, (n_sensors - 1) // 2])[:, None]
    )
    # The prior gives way to one sensor that is far off, as a hissing one is.
    likeness = _NOISE_LIKENESS / (1 + _NOISE_LIKENESS * oddity**2 / 4)
    gradient = count * noise * (observed / excess - expected) - likeness * oddity
    step = gradient / (1.5 * count * (noise * expected) ** 2 + likeness)
    return noise * clip(excess, 0.05, 4) ** 1.3 * np.exp(clip(step, -1, 1))
