"""From a sweep's vectors to a table: merge repeats, set outliers aside, regress and tabulate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..._validation import chunks
from .captures import Captures
from .coverage import Gaps, find_gaps, one_elevation
from .regression import (
    LeftOut,
    Mean,
    Posterior,
    Prior,
    Samples,
    Shells,
    few_sensors,
    learn_variances,
    misfit,
    spread_out,
)
from .table import Table, nodes

# Labels less than a quarter of a degree apart are one direction.
_SAME = np.radians(0.25)
# Bounds on n_sensors * n**2 (memory) and on that times n * n_frequencies (time), for n directions.
_MEMORY, _WORK = 2**23, 2**32
# Gains this near to 1, in RMS, may be chance, and so are drawn towards 1 like the other terms.
_SMALL_GAINS = 0.3
# Times the usual misfit. Chance exceeds the second in 1 capture of 2**20 on two sensors, and in
# fewer on more. An outlier spoils its own test, so past the first it is tested on a refit.
_SUSPECT, _OUTLIER = 4.0, 20.0
# A capture that errs by less than 5% is no outlier, however exact the others are.
_HARMLESS = 0.05**2
_SCREENED_FREQUENCIES, _SCREENED_DIRECTIONS, _ROUNDS = 5, 360, 6


@dataclass(frozen=True)
class Learned:
    """A fit, and how it predicts each capture when that direction is left out.

    ``predicted`` is shaped as `Captures.values`, and ``gradient`` is its slope with direction.
    ``errors`` is the relative RMS error expected between the directions, at each frequency.
    """

    table: Table
    gaps: Gaps
    used: NDArray
    predicted: NDArray
    gradient: NDArray
    errors: NDArray
    n_directions: int


class _Sweep:
    """The captures in use, merged into at most ``most`` directions."""

    def __init__(self, captures: Captures, used: NDArray, positions: NDArray, most: int) -> None:
        self.captures, self.used, self._positions = captures, used, positions
        self._labels = captures.directions
        labels = self._labels[used]
        centres = labels[spread_out(labels, most, _SAME)]
        self.group = (labels @ centres.T).argmax(axis=1)
        self.directions = self._sums(labels.T).T
        self.directions /= np.linalg.norm(self.directions, axis=1, keepdims=True)
        self.shells = Shells(self.directions, self.directions)

    def _sums(self, values: NDArray) -> NDArray:
        """Sum the last axis over the captures of each direction."""
        order = np.argsort(self.group, kind="stable")
        starts = np.flatnonzero(np.diff(self.group[order], prepend=-1))
        return np.add.reduceat(values[..., order], starts, axis=-1)

    def regress(
        self, index: int, sensors: NDArray, start: NDArray | None
    ) -> tuple[Posterior, NDArray]:
        """Return the fit at one frequency, and the gains (n_sensors, 1) that were taken out."""
        values = self.captures.values[index][:, self.used]
        noise = np.minimum(self.captures.noise[index, self.used], 1e3)
        # No capture counts for more than one with errors of 3%, since echoes do not show as noise.
        weights = 1 / (noise + 1e-3)
        gains = common_gains(values, weights)[0]
        if small := np.mean(np.abs(gains - 1) ** 2) < _SMALL_GAINS**2:
            gains = np.ones_like(gains)
        samples = self._merge(_unit(values / gains), noise, weights)
        frequencies = self.captures.frequencies
        prior = Prior(self._positions * frequencies[index], coupled=len(frequencies) == 1)
        if start is not None and len(start) != len(prior.first_guess()):
            start = None
        variances = learn_variances(prior, samples, start, 0.0 if small else _SMALL_GAINS)
        return Posterior(prior, samples, variances, sensors, self.shells), gains

    def _merge(self, values: NDArray, noise: NDArray, weights: NDArray) -> Samples:
        weights = weights / self._sums(weights)[self.group]
        merged = values[:, np.unique(self.group, return_index=True)[1]]
        for _ in range(4):
            overlap = (values.conj() * merged[:, self.group]).sum(axis=0)
            merged = _unit(self._sums(values * overlap * weights))
        # Repeats that disagree show more noise than each one's own snapshots do.
        scatter = misfit(values, merged[:, self.group]) * len(values) / (len(values) - 1)
        noise = np.maximum(self._sums(noise * weights**2), self._sums(2 * scatter * weights**2))
        return Samples(self.directions, merged * np.exp(-1j * np.angle(merged.sum(axis=0))), noise)

    def check(
        self, index: int, fit: Posterior, left_out: LeftOut, gains: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return each capture as other directions predict it, its misfit, and the one expected."""
        predicted = np.empty((len(fit.sensors), len(self.used)), complex)
        expected = np.empty(len(self.used))
        predicted[:, self.used] = left_out.values[:, self.group]
        expected[self.used] = left_out.expected[self.group]
        aside = np.flatnonzero(~self.used)
        for part in chunks(len(aside), 1, 64):
            predicted[:, aside[part]], expected[aside[part]] = fit.predict(
                self._labels[aside[part]]
            )
        found = misfit((self.captures.values[index] / gains)[fit.sensors], predicted)
        expected += np.minimum(self.captures.noise[index], 1e3) * (1 - 1 / len(fit.sensors))
        return predicted * gains[fit.sensors], found, expected


def _unit(values: NDArray) -> NDArray:
    return values / np.sqrt((np.abs(values) ** 2).mean(axis=0) + 1e-300)


def common_gains(values: NDArray, weights: NDArray) -> tuple[NDArray, float]:
    """Return the gains (n_sensors, 1) that vectors share, and the share of their power left."""
    sizes = np.sqrt(np.abs(values) ** 2 @ weights + 1e-300)[:, None]
    even = _unit(values / sizes)
    powers, vectors = np.linalg.eigh(even * weights @ even.conj().T)
    gains = _unit(sizes * np.exp(1j * np.angle(vectors[:, -1:])))
    return gains * np.exp(-1j * np.angle(gains.sum())), float(1 - powers[-1] / powers.sum())


def _screen(captures: Captures, positions: NDArray) -> NDArray:
    """Mark the captures to use: trim the worst, and then take back those that fit the rest."""
    # A sweep is densest for the lower frequencies.
    reach = np.linspace(0.1, 0.5, _SCREENED_FREQUENCIES) * (len(captures.frequencies) - 1)
    bins, sensors = np.unique(reach.round().astype(int)), few_sensors(len(positions))
    starts: dict[int, NDArray] = {}

    def surprise(used: NDArray) -> NDArray:
        sweep, ratios, misfits = _Sweep(captures, used, positions, _SCREENED_DIRECTIONS), [], []
        for index in bins:
            fit, gains = sweep.regress(index, sensors, starts.get(index))
            _, found, expected = sweep.check(index, fit, fit.left_out(), gains)
            starts[index] = fit.variances
            ratios.append(found / expected / max(np.median((found / expected)[used]), 0.5))
            misfits.append(found)
        return np.median(ratios, axis=0) * (np.median(misfits, axis=0) > _HARMLESS)

    heard = np.isfinite(captures.noise).mean(axis=0) >= 0.25
    used, labels = heard.copy(), captures.directions
    if len(spread_out(labels[heard], 5, _SAME)) < 5:
        return used
    scores = surprise(used)
    for _ in range(_ROUNDS):
        room = max(1, heard.sum() // 5) - (heard & ~used).sum()
        worst = _worst(np.where(used, scores, 0), labels)[:room]
        if not len(worst):
            break
        used[worst] = False
        scores = surprise(used)
    for _ in range(2):
        if not (back := heard & ~used & (scores < _OUTLIER)).any():
            break
        used |= back
        if (heard & ~used).any():
            scores = surprise(used)
    return used


def _worst(scores: NDArray, labels: NDArray) -> NDArray:
    """Return the suspects, the worst first, without those that a worse one may have spoiled."""
    order = np.argsort(-scores)[: (scores > max(_SUSPECT, scores.max() / 4)).sum()]
    spoiled, chosen = np.zeros(len(scores), bool), []
    for row in order:
        if not spoiled[row]:
            chosen.append(row)
            spoiled[np.argsort(-labels @ labels[row])[:7]] = True
    return np.array(chosen, int)


def learn(captures: Captures, positions: NDArray) -> Learned:
    """Learn the response of sensors at positions (n_sensors, 3)."""
    n_frequencies, n_sensors, _ = captures.values.shape
    used = _screen(captures, positions)
    most = min((_MEMORY / n_sensors) ** 0.5, (_WORK / n_sensors / n_frequencies) ** (1 / 3))
    sweep = _Sweep(captures, used, positions, int(most))
    gaps = find_gaps(sweep.directions)
    probes = gaps.between[:: -(-len(gaps.between) // 24)]
    means, all_gains, errors = [], [], np.empty(n_frequencies)
    predicted, start = np.empty_like(captures.values), None
    gradient = np.zeros((*predicted.shape, 3), np.complex64)
    for index in range(n_frequencies):
        fit, gains = sweep.regress(index, np.arange(n_sensors), start)
        left_out = fit.left_out()
        predicted[index], found, expected = sweep.check(index, fit, left_out, gains)
        slopes = fit.left_out_gradient(left_out, one_elevation(sweep.directions) is not None)
        gradient[index][:, used] = gains[..., None] * slopes[:, sweep.group]
        # The model's own estimate, corrected by how it fares on the directions left out.
        trust = max(np.mean(found[used]) / np.mean(expected[used]), 0.5)
        errors[index] = trust * fit.predict(probes)[1].mean() * n_sensors / (n_sensors - 1)
        means.append(Mean(fit.prior, fit.variances, fit.weights))
        all_gains.append(gains)
        start = fit.variances
    table = _tabulate(means, np.array(all_gains), sweep.directions, positions, captures.frequencies)
    errors = np.sqrt(errors.clip(0, 1))
    return Learned(table, gaps, used, predicted, gradient, errors, len(sweep.directions))


def _tabulate(
    means: list[Mean], gains: NDArray, directions: NDArray, positions: NDArray, frequencies: NDArray
) -> Table:
    elevation = one_elevation(directions)
    grid = nodes(max(mean.prior.bandwidth(mean.variances) for mean in means), elevation)
    points = grid.reshape(-1, 3)
    pattern = np.empty((len(points), len(means), len(positions)), np.complex64)
    for part in chunks(len(points), len(directions)):
        shells = Shells(directions, points[part])
        values = np.array([mean.pattern(shells) for mean in means]) * gains
        if len(means) > 1:
            # Each frequency has its own arbitrary factor, and interpolation needs them alike.
            values /= np.sqrt((np.abs(values) ** 2).mean(axis=1, keepdims=True))
            turns = np.angle((values[1:] * values[:-1].conj()).sum(axis=1, keepdims=True))
            values[1:] *= np.exp(-1j * turns.cumsum(axis=0))
        pattern[part] = values.transpose(2, 0, 1)
    coupling = gains[0] * means[0].coupling(directions) if len(means) == 1 else None
    pattern = pattern.reshape(*grid.shape[:2], *pattern.shape[1:])
    return Table(positions, np.arange(len(positions)), frequencies, pattern, coupling, elevation)
