"""What the network sees of each candidate: numbers that mean the same on every array.

Candidate 0 is the fitted interferer, which may yet be a source that comes in bursts. Nothing here
depends on the gain, on a snapshot's phase, or on the order of the sensors or the snapshots.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._algebra import adjoint, clip, diagonal, inner, power
from ...likelihood import (
    TEXTURE_LEVELS,
    Eigen,
    InterferenceFit,
    Local,
    LoudSources,
    Manifold,
    Snapshots,
    Whitening,
    condense,
    find_loud_sources,
    fit_with_interference,
    settle,
)
from .stacking import Features, Log, stack
from .subspace_features import subspace_features

N_CANDIDATES, N_SHOWN = 9, 16
# Weights suit only the features that they were trained on, so a saved network names its version.
# Version 1 makes no allowance for loud sources, and lacks the features that come last in 2.
FEATURE_VERSIONS = (1, 2)
_LOG_LEVELS = np.log(TEXTURE_LEVELS).astype(np.float32)
# Single precision cannot tell how much less than this a loud source leaves to the others.
_LEAST_LEFT = 1e-5


class Candidates(NamedTuple):
    """What the fit found, in the units of ``snapshots``, and the network's inputs.

    ``gains`` is what each candidate adds to the log-likelihood. The inputs are features of each
    candidate, of each candidate in each shown snapshot, and of each pair; and the vectors from
    which its shift is mixed: its own pulls, and the ways to the others. Any channel gains that the
    fit found have been divided out of ``snapshots`` and ``covariance``.
    """

    directions: NDArray
    powers: NDArray
    gains: NDArray
    local: Local
    snapshots: Snapshots
    covariance: NDArray
    inputs: list[NDArray]

    @property
    def jammed(self) -> NDArray:
        """Whether each scene clearly holds interference that is not far below its sources."""
        return (self.gains[:, 0] > 30) & (self.powers[:, 0] > 0.1 * self.powers.max(axis=1))


class _Beams:
    """Each candidate's output in each snapshot, with all else that the fit knows of nulled."""

    def __init__(
        self, fit: InterferenceFit, whitening: Whitening, steering: NDArray, snapshots: Snapshots
    ) -> None:
        self.snapshots, self.steering = snapshots, steering
        self.powers = fit.powers.astype(np.float32)[..., None]
        self.shares = snapshots.shares.astype(np.float32)[..., None]
        self.levels = whitening.shrinkage
        self.rotated, self.posterior = whitening.explain(snapshots, fit.prior)
        self.shrinkage = self.levels @ self.posterior
        self.filtered = self.rotated * snapshots.per_column(self.shrinkage)
        self.expected = power(steering).swapaxes(1, 2) @ self.shrinkage + np.float32(1e-30)
        self.output = adjoint(steering) @ self.filtered
        self.standard = self.output / np.sqrt(snapshots.per_column(self.expected))
        self.strength = snapshots.per_group(power(self.standard))
        self.left = np.maximum(1 - self.powers * self.expected, _LEAST_LEFT)
        self.texture = (
            _LOG_LEVELS @ self.posterior + np.log(fit.strength, dtype=np.float32)[:, None]
        )

    def mean(self, values: NDArray) -> NDArray:
        """Average (n_scenes, n, n_groups) over the groups."""
        return (values @ self.shares)[..., 0]

    def coherence(self, trust: NDArray | float) -> NDArray:
        """Return the candidates' correlation coefficients."""
        weights = self.shares[..., 0] * trust
        weights = self.snapshots.per_column(weights / weights.sum(axis=1, keepdims=True))
        products = (self.standard * weights[:, None]) @ adjoint(self.standard)
        root = np.sqrt(diagonal(products) + np.float32(1e-12))
        return products / (root[:, :, None] * root[:, None])

    def gains(self) -> tuple[NDArray, NDArray]:
        """Return each candidate's likelihood gain a snapshot: at the textures, and over them."""
        fixed = self.strength * (1 - self.left) / self.left + np.log(self.left)
        n_scenes, n_sensors, n_candidates = self.steering.shape
        by_level = self.levels.swapaxes(1, 2)
        filters = (adjoint(self.steering)[:, :, None] * by_level[:, None]).reshape(
            n_scenes, -1, n_sensors
        )
        outputs = self.snapshots.per_group(power(filters @ self.rotated))
        left = 1 - self.powers * (power(self.steering).swapaxes(1, 2) @ self.levels)
        left = np.maximum(left, _LEAST_LEFT)[..., None]
        without = outputs.reshape(n_scenes, n_candidates, len(_LOG_LEVELS), -1)
        without *= -self.powers[..., None] / left
        without += np.log(self.posterior)[:, None] - np.log(left)
        return self.mean(fixed), -self.mean(_log_sum_exp(without))

    def interferer_gain(self, prior: NDArray) -> NDArray:
        """Return the same for the interferer, against none."""
        odds = (1 - self.levels).swapaxes(1, 2) @ self.snapshots.per_group(power(self.rotated))
        odds += (np.log(self.levels).sum(axis=1) + np.log(prior + 1e-6))[..., None]
        return self.mean(_log_sum_exp(odds[:, None]))


def _log_sum_exp(values: NDArray) -> NDArray:
    top = values.max(axis=2)
    values -= top[:, :, None]
    np.exp(np.maximum(values, -40, out=values), out=values)
    return top + np.log(values.sum(axis=2))


def describe(
    manifold: Manifold, scenes: NDArray, version: int = FEATURE_VERSIONS[-1]
) -> Candidates:
    """Propose directions for scenes that are not all zeros, and describe them."""
    groups, singles = condense(scenes)
    eigen = Eigen.of(groups.covariance())
    loud = LoudSources.none(groups)
    if version > 1:
        loud = find_loud_sources(manifold, groups, singles, eigen)
    if (loud.gains != 1).any():
        short, groups = singles is groups, groups.calibrated(loud.gains)
        singles = groups if short else singles.calibrated(loud.gains)
        eigen = Eigen.of(groups.covariance())
    fit = fit_with_interference(manifold, groups, N_CANDIDATES - 1, known=loud.known)
    fit = settle(manifold, groups, fit)
    local = manifold.linearize(fit.directions)
    whitening = Whitening.of(manifold, fit, local.steering)
    steering = (whitening.basis @ local.steering).astype(np.complex64)
    beams = _Beams(fit, whitening, steering, groups)
    single_beams = beams if singles is groups else _Beams(fit, whitening, steering, singles)
    covariance = eigen.covariance

    powers, noise = fit.powers.copy(), fit.noise.mean(axis=1)
    powers[:, 0] = noise * beams.mean(np.exp(beams.texture)[:, None])[:, 0]
    shown, own, pulls, envelopes = _single_features(single_beams, whitening, local, noise)
    plain, beam_pull = _covariance_features(covariance, local, fit.noise)
    fixed, marginal = beams.gains()
    marginal[:, :1] = beams.interferer_gain(fit.prior)
    own += plain + _fit_features(beams, fit, powers, fixed, marginal)
    own += _scene_features(manifold, beams, fit, covariance)
    if version > 1:
        own += _loud_features(loud)
        own += subspace_features(eigen, groups.credited, local.steering, powers)
    ways = (fit.directions[:, None] - fit.directions[:, :, None]) @ manifold.metric
    distance = np.linalg.norm(ways, axis=3)
    pairs = [*_pair_features(beams, local, powers, distance), envelopes]

    inputs = [
        stack(own, powers.shape),
        stack(shown, (*powers.shape, N_SHOWN)),
        stack(pairs, distance.shape),
    ]
    inputs.append(np.concatenate([pulls, beam_pull[:, :, None]], axis=2) @ local.axes)
    inputs.append(ways * (distance < 3)[..., None])
    inputs = [values.astype(np.float32, copy=False) for values in inputs]
    gains = groups.credited[:, None] * marginal
    return Candidates(fit.directions, powers, gains, local, groups, covariance, inputs)


def _fit_features(
    beams: _Beams, fit: InterferenceFit, powers: NDArray, fixed: NDArray, marginal: NDArray
) -> Features:
    """Say how strong each candidate is, and how much the likelihood needs it."""
    count, n_sensors = beams.snapshots.credited[:, None], beams.steering.shape[1]
    noise = fit.noise.mean(axis=1, keepdims=True)
    alone = beams.mean(beams.expected / beams.left)
    excess = beams.mean(beams.strength / beams.left) - 1
    order = np.arange(N_CANDIDATES)
    return [
        order == 0,
        order / N_CANDIDATES,
        0.5 * np.arcsinh(clip(count * fixed, -1e6, 1e6) / 2),
        0.5 * np.arcsinh(clip(count * marginal, -1e6, 1e6) / 2),
        Log(marginal),
        Log(marginal / (np.abs(marginal[:, 1:]).max(axis=1, keepdims=True) + 1e-9)),
        0.5 * np.arcsinh(excess * np.sqrt(count)),
        Log(powers * alone),
        Log(powers * n_sensors / noise),
        Log(powers / noise, 1e-2),
        Log(powers / powers.max(axis=1, keepdims=True), 1e-6),
        Log(powers / powers[:, :1]),
        Log(alone * noise / n_sensors),
        Log(beams.mean(beams.strength)),
    ]


def _loud_features(loud: LoudSources) -> Features:
    """Say which candidates are coherent or pulses, and how far the channels were corrected."""
    known, coherent = np.zeros((len(loud.gains), N_CANDIDATES), bool), loud.coherent[:, None]
    known[:, 1 : 1 + loud.known.powers.shape[1]] = loud.known.powers > 0
    variance = power(loud.gains - 1).mean(axis=1, keepdims=True)
    return [known & coherent, known & ~coherent, variance > 0, Log(1e4 * variance, 1, 0.2)]


def _single_features(
    beams: _Beams, whitening: Whitening, local: Local, noise: NDArray
) -> tuple[Features, Features, NDArray, NDArray]:
    """Follow each candidate from snapshot to snapshot.

    Returns the shown snapshots' features, each candidate's, their pulls, and the correlation of
    the candidates' envelopes.
    """
    singles, steering = beams.snapshots, beams.steering
    n_scenes, n_sensors, n_candidates, n_angles = local.slopes.shape
    # A lone source that stands still leaves nothing in the beam of its slope.
    slopes = whitening.basis @ local.slopes.reshape(n_scenes, n_sensors, -1)
    slopes = slopes.astype(np.complex64).reshape(local.slopes.shape)
    usual = beams.mean(beams.shrinkage)[..., None]
    overlap = np.einsum("nlm,nlmd->nmd", steering.conj() * usual, slopes)
    slopes -= steering[..., None] * (overlap / beams.mean(beams.expected)[..., None])[:, None]
    slopes = slopes.reshape(n_scenes, n_sensors, -1)
    shape = (n_scenes, n_candidates, n_angles, -1)
    slope_output = (adjoint(slopes) @ beams.filtered).reshape(shape)
    slope_expected = (power(slopes).swapaxes(1, 2) @ beams.shrinkage).reshape(shape) + 1e-20
    sideways = (power(slope_output) / slope_expected).mean(axis=2)
    sharpness = (slope_expected @ beams.shares[:, None])[..., 0]
    level = beams.mean(beams.strength) + 1e-9
    twist = (
        beams.output.conj()[:, :, None] * slope_output / (sharpness * level[..., None])[..., None]
    )
    pulls = clip(twist.real, -6, 6)

    energy = singles.energy()[:, None].astype(np.float32)
    oddity = power(beams.rotated).mean(axis=1, keepdims=True)
    misfit = (power(beams.rotated) * beams.shrinkage).mean(axis=1, keepdims=True)
    plain = power(adjoint(local.steering) @ singles.columns).astype(np.float32) / n_sensors**2
    pooling = _pooling(oddity[:, 0], singles.shares > 0)
    pulls = (pulls @ pooling[:, None]).swapaxes(2, 3)
    shown = [
        Log(beams.strength @ pooling, 1e-2),
        Log((beams.strength / beams.left) @ pooling, 1e-2),
        Log(sideways @ pooling, 1e-2),
        Log((beams.expected / beams.left * noise[:, None, None] / n_sensors) @ pooling),
        Log((1 - plain / (energy + 1e-30)) @ pooling, 1e-3),
        Log(plain @ pooling, 1e-2),
        Log(oddity @ pooling, 1e-2),
        Log(misfit @ pooling, 1e-2),
        Log(energy @ pooling, 1e-2),
        0.3 * beams.texture[:, None] @ pooling,
        0.3 * np.linalg.norm(pulls, axis=3),
    ]

    # A source that moves pulls to and fro; two that are close also turn in phase.
    moving, turning = (beams.mean((part**2).sum(axis=2)) for part in (twist.real, twist.imag))
    precision = singles.credited[:, None] * (1 - beams.mean(beams.left)) * beams.powers[..., 0]
    own = [
        Log(beams.mean(sideways)),
        Log(beams.mean(beams.strength**2) / level**2 - 1, 1e-2),
        Log(beams.mean(plain**2) / (beams.mean(plain) ** 2 + 1e-30) - 1, 1e-2),
        Log(sharpness.min(axis=2) * noise[:, None] / n_sensors),
        Log(sharpness.max(axis=2) * noise[:, None] / n_sensors),
        Log(1 / (2 * precision * sharpness.min(axis=2) + 1e-3)),
        (moving - turning) / (moving + turning + 1e-20),
    ]
    envelope = np.log(beams.strength + 0.1)
    envelope = (envelope - beams.mean(envelope)[..., None]) * np.sqrt(beams.shares).swapaxes(1, 2)
    envelope /= np.linalg.norm(envelope, axis=2, keepdims=True) + 1e-3
    return shown, own, pulls, envelope @ envelope.swapaxes(1, 2)


def _pooling(oddity: NDArray, live: NDArray) -> NDArray:
    """Return the matrices that average snapshots, by rising oddity, into `N_SHOWN` equal parts."""
    rank = np.argsort(np.argsort(np.where(live, oddity, np.inf), axis=1), axis=1)
    width = (N_SHOWN / live.sum(axis=1)).astype(np.float32)[:, None, None]
    start = rank.astype(np.float32)[..., None] * width - np.arange(N_SHOWN, dtype=np.float32)
    return clip(start + width, 0, 1) - clip(start, 0, 1)


def _covariance_features(
    covariance: NDArray, local: Local, noise: NDArray
) -> tuple[Features, NDArray]:
    """Describe the candidates as textbook methods see them, with a beamformer's pull on each."""
    n_sensors = covariance.shape[1]
    unit = covariance / diagonal(covariance).sum(axis=1)[:, None, None]
    response = unit @ local.steering
    beam = inner(local.steering, response) + 1e-12
    pull = np.einsum("nlmd,nlm->nmd", local.slopes.conj(), response).real / beam[..., None]
    pull /= np.maximum(np.linalg.norm(pull, axis=2, keepdims=True), 1)
    # The leading eigenvectors dominate the covariance's square.
    leading = power(response).sum(axis=1) / power(unit).sum(axis=(1, 2))[:, None] / n_sensors
    loaded = unit.copy()
    diagonal(loaded)[...] += 0.01 / n_sensors
    nulled = np.linalg.solve(loaded, local.steering)
    capon = n_sensors / inner(local.steering, nulled)
    return [
        Log(beam / n_sensors),
        2 * beam / beam.max(axis=1, keepdims=True),
        np.linalg.norm(pull, axis=2),
        2 * leading,
        Log(1 - leading, 1e-4),
        Log(capon),
        Log(capon / beam * n_sensors),
    ], pull


def _scene_features(
    manifold: Manifold, beams: _Beams, fit: InterferenceFit, covariance: NDArray
) -> Features:
    """Describe the array, the interferer, the noise, and what the fit leaves unexplained."""
    n_sensors, count = manifold.n_sensors, beams.snapshots.credited[:, None]
    loudness = diagonal(covariance) + 1e-9
    # In the correlation matrix, unequal gains leave the noise white.
    root = np.sqrt(loudness)
    values = np.linalg.eigvalsh(covariance / (root[:, :, None] * root[:, None]))[:, ::-1]
    values = np.maximum(values, 1e-7)
    rank = np.minimum(count, n_sensors).astype(int)
    floor = values[np.arange(len(values))[:, None], 2 * rank // 3]
    spread = np.log1p(np.sqrt(n_sensors / count))
    leading = values.T[np.minimum(np.arange(5), n_sensors - 1), :, None]

    root_shares = beams.snapshots.per_column(np.sqrt(beams.shrinkage * beams.shares.mT))
    white = beams.rotated * root_shares
    residue = white @ adjoint(white)
    diagonal(residue)[...] -= 1
    misfit = power(residue).sum(axis=(1, 2))[:, None] / n_sensors**2
    texture = beams.mean(beams.texture[:, None])
    levels = np.array([fit.noise, loudness])
    totals, unevenness = levels.sum(axis=2, keepdims=True), np.log(levels).var(axis=2)[..., None]
    extent = manifold.rates
    return [
        *(Log(value, 1e-6) for value in leading / n_sensors),
        *(0.5 * np.arcsinh(np.log(leading / floor) / spread)),
        Log(floor, 1e-6),
        Log(misfit * count, 0.1),
        Log(misfit),
        Log(totals[0] / totals[1], 1e-6),
        Log(unevenness[0], 1e-3),
        Log(unevenness[1], 1e-3),
        np.log(fit.spread[:, None] / 0.15),
        0.3 * texture,
        Log(beams.mean((beams.texture - texture)[:, None] ** 2), 0.1),
        0.4 * np.log(count / 16),
        np.minimum(count, 4) / 2,
        np.log(n_sensors / 8),
        manifold.n_angles - 1,
        np.log(extent[-1] / 4),
        2 * extent[-2] / extent[-1],
        0.5 * np.log(len(manifold.points) / n_sensors / 8),
    ]


def _pair_features(beams: _Beams, local: Local, powers: NDArray, distance: NDArray) -> Features:
    """A ghost of an array's error, or an echo, is coherent with its source."""
    overlap = (adjoint(local.steering) @ local.steering).astype(np.complex64)
    overlap /= local.steering.shape[1]
    gram = adjoint(beams.steering) @ (beams.steering * beams.mean(beams.shrinkage)[..., None])
    own = np.sqrt(diagonal(gram)) + np.float32(1e-15)
    gram /= own[:, :, None] * own[:, None]
    coherence = beams.coherence(1.0)
    loud_coherence = beams.coherence(np.exp(beams.texture))
    overlap_power, coherence_power = power(overlap), power(coherence)
    return [
        overlap_power,
        Log(1 - overlap_power, 1e-3),
        power(gram),
        coherence_power,
        Log(1 - coherence_power, 1e-3),
        Log(power(coherence - gram) * beams.snapshots.credited[:, None, None], 0.1),
        (coherence * overlap.conj()).real,
        power(loud_coherence),
        Log(np.minimum(powers[:, :, None] / powers[:, None], np.exp(10))),
        np.exp(-(distance**2) / 4),
        np.exp(-2 * distance),
    ]
