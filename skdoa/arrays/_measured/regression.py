"""Gaussian-process regression of an array's response on direction, at one frequency.

Sensor ``l`` hears ``a_l(u) * (1 + f_l(u))``, where ``a`` is the plane wave. The departure ``f`` is
a sum of independent terms, each with a variance of its own:

- a gain;
- coupling, ``sum_m c_lm a_m / a_l``, which falls off with distance or (as a swap does) does not;
- scatterers on a shell of radius ``r`` wavelengths round the sensor, or round the array's centre,
  whose covariance between two directions is ``sinc(2 r |u - u'|)``. Small shells are the sensor's
  own pattern and misplacement;
- noise, and echoes that change from one capture to the next.

The variances maximise the marginal likelihood, by MacKay's fixed-point update. So a term that the
data do not support fades out, and few angles leave just the gains. Each measured vector is known
only up to a complex factor, which is integrated out.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._sphere import azimuth_elevation, unit_vectors
from ..._validation import chunks
from .._response import phasors

# Radii in wavelengths. That of 0 is the gain.
_SENSOR_SHELLS = np.array([0, 0.1, 0.25, 0.5, 1, 2, 3])
_CENTRE_SHELLS = np.array([0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 4, 5, 6, 7])
# To a larger array, a scatterer is near some sensors and far from the rest.
_COMPACT_RADIUS = 4.0
# Keeps the covariances invertible when the data have no noise.
_LEAST_NOISE = 1e-7
# Radians, for a slope.
_STEP = 2e-3
# The variances are learned on this many sensors and directions.
_FEW_SENSORS, _FEW_DIRECTIONS = 8, 96


@dataclass(frozen=True)
class Samples:
    """Measured vectors over the plane wave's, with an RMS of 1.

    The shapes are (n, 3), (n_sensors, n) and, for the variance of one value, (n,).
    """

    directions: NDArray
    values: NDArray
    noise: NDArray


class Prior:
    """The terms of the model, for sensors at positions (n_sensors, 3) in wavelengths."""

    def __init__(self, positions: NDArray, coupled: bool) -> None:
        self.positions = positions - positions.mean(axis=0)
        self.radius = float(np.linalg.norm(self.positions, axis=1).max())
        near = (self.radius + 3 >= _CENTRE_SHELLS) & (self.radius <= _COMPACT_RADIUS)
        self.radii = np.r_[_SENSOR_SHELLS, _CENTRE_SHELLS[near]]
        gaps = np.linalg.norm(self.positions[:, None] - self.positions, axis=2)
        weights = np.stack([1 / np.maximum(gaps, 0.1) ** 2, np.ones_like(gaps)])
        weights *= 1 - np.eye(len(gaps))
        self.couplings = (weights / weights.sum(axis=2).mean(axis=1)[:, None, None])[: 2 * coupled]
        # Where each kind of term lies among the variances. The last one is the echoes'.
        self.local = slice(len(_SENSOR_SHELLS))
        self.central = slice(len(_SENSOR_SHELLS), len(self.radii))
        self.coupling = slice(len(self.radii), -1)

    def first_guess(self) -> NDArray:
        """Return variances from which to start."""
        variances = np.full(len(self.radii) + len(self.couplings) + 1, 1e-3)
        variances[0], variances[self.coupling] = 0.1, 1e-2
        return variances

    def waves(self, directions: NDArray) -> NDArray:
        """Return the plane waves about the array's centre, as (n_sensors, n)."""
        return phasors(2 * np.pi * self.positions @ directions.T)

    def shell_covariances(self, shells: Shells, variances: NDArray) -> list[NDArray]:
        """Return the summed covariances of the shells round a sensor, and round the centre."""
        return [
            shells.mix(self.radii[kind], variances[kind]) for kind in (self.local, self.central)
        ]

    def covariances(self, shells: Shells, variances: NDArray, sensors: NDArray) -> NDArray:
        """Return the covariance of ``f`` between two sets of directions, as (n_sensors, n, m)."""
        local, central = self.shell_covariances(shells, variances)
        first, second = self.waves(shells.first), self.waves(shells.second)
        weights = np.tensordot(variances[self.coupling], self.couplings[:, sensors], 1)
        total = (first.T * weights[:, None]) @ second.conj()
        total += central
        total *= first[sensors, :, None].conj()
        total *= second[sensors, None]
        total += local
        return total

    def bandwidth(self, variances: NDArray) -> float:
        """Return the wavelengths from a sensor to the farthest shell that matters."""
        reach = self.radii.copy()
        reach[self.central] += self.radius
        return float(reach[variances[: len(reach)] > 0].max(initial=0))


class Shells:
    """The covariances of shells between two sets of directions, each worked out once."""

    def __init__(self, first: NDArray, second: NDArray) -> None:
        self.first, self.second = first, second
        self._chords = np.sqrt(np.maximum(2 - 2 * first @ second.T, 0))
        self._known: dict[float, NDArray] = {}

    def __getitem__(self, radius: float) -> NDArray:
        if radius not in self._known:
            self._known[radius] = np.sinc(2 * radius * self._chords)
        return self._known[radius]

    def mix(self, radii: NDArray, variances: NDArray) -> NDArray:
        """Return the covariance of a sum of shells."""
        terms = (v * self[r] for r, v in zip(radii, variances, strict=True) if v)
        return sum(terms, np.zeros_like(self._chords))


@dataclass(frozen=True)
class Mean:
    """The posterior mean, as weights (n_sensors, n) on the covariances with the samples."""

    prior: Prior
    variances: NDArray
    weights: NDArray

    def pattern(self, shells: Shells) -> NDArray:
        """Return ``1 + f`` without its coupling, given `Shells` from the samples to elsewhere."""
        local, central = self.prior.shell_covariances(shells, self.variances)
        raw = (self.weights * self.prior.waves(shells.first)) @ central
        return 1 + self.weights @ local + raw * self.prior.waves(shells.second).conj()

    def coupling(self, directions: NDArray) -> NDArray:
        """Return the coupling matrix, given the samples' directions."""
        waves = self.prior.waves(directions)
        strengths = np.tensordot(self.variances[self.prior.coupling], self.prior.couplings, 1)
        return strengths * ((self.weights * waves) @ waves.conj().T)


class LeftOut(NamedTuple):
    """Each sample as the others predict it, and the `misfit` expected of that, less its noise.

    The rest says how leaving out each one, in a column, changes it and the samples' factors.
    """

    values: NDArray
    expected: NDArray
    errors: NDArray
    rescaling: NDArray


class Posterior:
    """The response given the samples, for some or all of the sensors."""

    def __init__(
        self,
        prior: Prior,
        samples: Samples,
        variances: NDArray,
        sensors: NDArray,
        shells: Shells,
        scales: NDArray | None = None,
    ) -> None:
        self.prior, self.samples, self.variances, self.sensors = prior, samples, variances, sensors
        values, covariances = samples.values[sensors], prior.covariances(shells, variances, sensors)
        every = np.arange(len(samples.noise))
        covariances[:, every, every] += samples.noise + variances[-1] + _LEAST_NOISE
        self.precisions = np.linalg.inv(covariances)
        # The misfit is s^H Q s - 2 Re(b^H s) in the unknown factors s.
        pairs = zip(self.precisions, values, strict=True)
        curvature = sum(precision * np.outer(row.conj(), row) for precision, row in pairs)
        pull = (values.conj() * self.precisions.sum(axis=2)).sum(axis=0)
        self.scale_covariance = np.linalg.inv(curvature)
        self.scales = fit_scales(self.scale_covariance, pull, scales)
        self.weights = (self.precisions @ (values * self.scales - 1)[..., None])[..., 0]
        self._values, self._shells = values, shells

    def left_out(self) -> LeftOut:
        """Predict each sample from the others.

        Their factors are refitted, so this is what a fit without it gives, for the same variances.
        """
        n_sensors, n = self._values.shape
        errors, expected = np.empty((n_sensors, n), complex), np.empty(n)
        scaled, rescaling = self._values * self.scales, np.empty((n, n), complex)
        for rows in np.array_split(np.arange(n), -(-n // 32)):
            each, alone = np.arange(len(rows)), self.scale_covariance[rows, rows].real
            links = (self.precisions[:, rows] * self._values[:, None]).swapaxes(0, 1)
            spread = (links.reshape(-1, n) @ self.scale_covariance).reshape(links.shape)
            own = spread[each, :, rows, None]
            precision = own * own.conj().swapaxes(1, 2) / alone[:, None, None]
            precision -= spread @ links.conj().swapaxes(1, 2)
            precision += self.precisions[:, rows, rows].T[:, None] * np.eye(n_sensors)
            covariance = np.linalg.inv(precision)
            error = (covariance @ self.weights[:, rows].T[..., None])[..., 0]
            covariance -= self.samples.noise[rows, None, None] * np.eye(n_sensors)
            errors[:, rows], expected[rows] = error.T, _across(covariance, scaled.T[rows] - error)
            change = (error[:, None] @ spread.conj())[:, 0]
            rescaling[:, rows] = (
                change.T - self.scale_covariance[:, rows] * change[each, rows] / alone
            )
        return LeftOut(scaled - errors, expected, errors, rescaling)

    def left_out_gradient(self, left_out: LeftOut, level: bool) -> NDArray:
        """Return the slopes (n_sensors, n, 3) of each fit of `left_out`, at its own direction."""
        at = self.samples.directions
        azimuth, elevation = azimuth_elevation(at).T
        axes = [unit_vectors(azimuth + 90, 0), unit_vectors(azimuth, elevation + 90)][: 2 - level]
        beside = [Shells(np.cos(_STEP) * at + np.sin(_STEP) * axis, at) for axis in axes]
        gradient = np.zeros((len(self.sensors), *at.shape), complex)
        for rows in chunks(len(self.sensors), len(at) ** 2, 2**20):
            shifts = self._values[rows, :, None] * left_out.rescaling
            shifts -= left_out.errors[rows, None] * np.eye(len(at))
            weights = self.weights[rows, :, None] + self.precisions[rows] @ shifts
            for axis, shells in zip(axes, beside, strict=True):
                cross = self.prior.covariances(shells, self.variances, self.sensors[rows])
                rise = 1 + np.einsum("lij,lji->li", cross, weights) - left_out.values[rows]
                gradient[rows] += rise[..., None] * axis / _STEP
        return gradient

    def predict(self, directions: NDArray) -> tuple[NDArray, NDArray]:
        """Return the values and the expected misfit, as `LeftOut` has them, anywhere."""
        prior, variances, n_sensors = self.prior, self.variances, len(self.sensors)
        cross = prior.covariances(Shells(directions, self._shells.first), variances, self.sensors)
        gain = cross @ self.precisions
        whole = variances[: len(prior.radii)].sum() + variances[-1]
        whole += variances[prior.coupling] @ prior.couplings[:, self.sensors].sum(axis=2)
        own = whole - (gain * cross.conj()).real.sum(axis=2).T
        links = (gain * self._values[:, None]).swapaxes(0, 1)
        covariance = links @ self.scale_covariance @ links.conj().swapaxes(1, 2)
        covariance += own[:, None] * np.eye(n_sensors)
        mean = 1 + (cross @ self.weights[..., None])[..., 0]
        return mean, _across(covariance, mean.T)

    def improved_variances(self) -> NDArray:
        """Return MacKay's update: each term's fit to the data, over the fit expected by chance."""
        links = self.precisions * self._values[:, None]
        chance = self.precisions - links @ self.scale_covariance @ links.conj().swapaxes(1, 2)
        found = self.weights[:, :, None] * self.weights[:, None].conj()
        waves = self.prior.waves(self.samples.directions)
        turns = waves[self.sensors, :, None] * waves[self.sensors, None].conj()
        prior, traces = self.prior, np.empty((2, len(self.variances)))
        for trace, matrices in zip(traces, (found, chance), strict=True):
            raw = matrices * turns
            for kind, part in ((prior.local, matrices), (prior.central, raw)):
                total = part.real.sum(axis=0)
                trace[kind] = [np.vdot(self._shells[r], total) for r in prior.radii[kind]]
            if len(prior.couplings):
                beams = ((waves.conj() @ raw) * waves).real.sum(axis=2)
                trace[prior.coupling] = (prior.couplings[:, self.sensors] * beams).sum(axis=(1, 2))
            trace[-1] = np.einsum("lii->", matrices).real
        return self.variances * np.clip(traces[0] / np.maximum(traces[1], 1e-300), 0.1, 10)


def _across(covariance: NDArray, mean: NDArray) -> NDArray:
    """Return the variance across each mean (n, n_sensors), relative to its squared size."""
    size = (np.abs(mean) ** 2).sum(axis=1) + 1e-300
    along = (mean.conj() * (covariance @ mean[..., None])[..., 0]).real.sum(axis=1) / size
    return np.maximum(np.einsum("nii->n", covariance).real - along, 1e-300) / size


def fit_scales(covariance: NDArray, pull: NDArray, start: NDArray | None) -> NDArray:
    """Minimise the misfit over factors whose geometric mean size is 1, lest they shrink to 0."""
    free = covariance @ pull
    scales = np.ones(len(pull), complex) if start is None else start
    for _ in range(60):
        outwards = covariance @ (1 / scales.conj())
        multiplier = (1 - (free / scales).real.mean()) / (outwards / scales).real.mean()
        step = 0.7 * (free + multiplier * outwards - scales)
        scales = scales + step
        scales /= np.exp(np.log(np.abs(scales) + 1e-300).mean())
        if np.abs(step).max() < 1e-4:
            break
    return scales


def few_sensors(n_sensors: int) -> NDArray:
    """Return sensors that stand for all."""
    return np.unique(np.linspace(0, n_sensors - 1, _FEW_SENSORS).round().astype(int))


def learn_variances(
    prior: Prior, samples: Samples, start: NDArray | None = None, least_gain: float = 0.0
) -> NDArray:
    """Return the variances under which the samples are likeliest."""
    rows = _few_directions(samples.directions)
    samples = Samples(samples.directions[rows], samples.values[:, rows], samples.noise[rows])
    sensors, shells = few_sensors(len(prior.positions)), Shells(*[samples.directions] * 2)
    variances, scales = prior.first_guess(), None
    if start is not None:
        variances = np.maximum(start, 1e-3 * start[1:].max() + _LEAST_NOISE)
    for _ in range(40):
        variances[0] = max(variances[0], least_gain)
        posterior = Posterior(prior, samples, variances, sensors, shells, scales)
        scales, before = posterior.scales, variances
        variances = np.minimum(posterior.improved_variances(), 10)
        noise = variances[-1] + np.median(samples.noise) + _LEAST_NOISE
        variances[variances < 1e-3 * noise] = 0
        if (np.abs(variances - before) < 0.05 * before + 0.03 * noise)[1:].all():
            break
    variances[0] = max(variances[0], least_gain)
    return variances


def _few_directions(directions: NDArray) -> NDArray:
    """Return an even spread, which shows the smooth terms, and a patch, which shows the rough."""
    if len(directions) <= _FEW_DIRECTIONS:
        return np.arange(len(directions))
    spread = spread_out(directions, _FEW_DIRECTIONS // 2)
    middle = directions[(directions @ directions.mean(axis=0)).argmax()]
    nearest = np.argsort(-directions @ middle, kind="stable")
    return np.r_[spread, nearest[~np.isin(nearest, spread)][: _FEW_DIRECTIONS // 2]]


def spread_out(directions: NDArray, count: int, apart: float = 0.0) -> NDArray:
    """Pick up to ``count`` directions, each the farthest from those before and ``apart`` away."""
    chosen, gaps = [0], np.linalg.norm(directions - directions[0], axis=1)
    while len(chosen) < count and gaps.max() > apart:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(directions - directions[chosen[-1]], axis=1))
    return np.array(chosen)


def misfit(first: NDArray, second: NDArray) -> NDArray:
    """Return the squared sine of the angle between vectors, which lie along axis -2."""
    sizes = [(np.abs(vectors) ** 2).sum(axis=-2) + 1e-300 for vectors in (first, second)]
    overlap = np.abs((first.conj() * second).sum(axis=-2)) ** 2
    return np.maximum(1 - overlap / sizes[0] / sizes[1], 0)
