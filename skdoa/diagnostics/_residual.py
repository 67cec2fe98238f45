"""The residual test: take out the sources found, and classify what is left.

Each source is taken out by its waveform, by regression, so a loud one leaves nothing behind however
imperfect the channels are. That splits the covariance in two. The part that is coherent with the
sources shows how well their wavefronts fit their directions. The rest shows what else is there.

Either part matters only where it is *discrete*: where its eigenvalue stands further above the next
than the narrowest spread interference could, given how many snapshots carry it.
"""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from .._algebra import adjoint, diagonal, power, quadratic_form
from ..directions import DirectionSpace
from ..directions._space import compact
from ..likelihood import polish_deterministic
from ._allowances import (
    CALIBRATED,
    FALSE_ALARM,
    HINT,
    PERFECT,
    TOLERATED,
    UNEQUAL_NOISE,
    Geometry,
    hint_rate,
    is_white,
    upper,
)
from ._detections import Detections
from ._moments import ROUNDING, Moments
from ._separation import are_separate

_MOST_MISSED = 4


class Verdict(IntEnum):
    """What the sources leave."""

    NOISE, SPREAD, MISSED, MISMATCH = range(4)


class Residual(NamedTuple):
    """The test's result for each scene.

    Attributes
    ----------
    verdict : int ndarray of shape (n_scenes,)
        A `Verdict`.
    suspect : ndarray of shape (n_scenes, 3)
        The direction of the plane wave that was missed or, under another verdict, hinted at.
    better : ndarray of shape (n_scenes, width + 1, 3)
        The sources with that wave last among them, where it is surely one. Otherwise NaN.
    left : ndarray of shape (n_scenes,)
        The power that the sources leave, over that of the strongest. Under two spare snapshots, a
        wavefront's misfit cannot be told from the rest, and is part of it.
    gap : ndarray of shape (n_scenes,)
        The largest ratio between eigenvalues of the rest, over that of the narrowest interference.
    """

    verdict: NDArray
    suspect: NDArray
    better: NDArray
    left: NDArray
    gap: NDArray


class _Split(NamedTuple):
    """Unit steering, the projector off it, and the covariance's two parts."""

    steering: NDArray
    outside: NDArray
    coherent: NDArray
    rest: NDArray
    counts: NDArray

    @classmethod
    def of(cls, steering: NDArray, covariance: NDArray) -> _Split:
        n_sensors, width = steering.shape[1:]
        loaded = covariance + ROUNDING * np.eye(n_sensors)
        across, heard = adjoint(steering), loaded @ steering
        gram = across @ steering
        present = diagonal(gram) > 0
        padding = np.eye(width) * np.where(present, 1e-13, 1)[:, None]
        coherent = heard @ np.linalg.solve(across @ heard + padding, adjoint(heard))
        outside = np.eye(n_sensors) - steering @ np.linalg.solve(gram + padding, across)
        return cls(steering, outside, coherent, loaded - coherent, present.sum(axis=1))

    def take(self, rows: Any) -> _Split:
        return _Split(*(part[rows] for part in self))


def classify(
    geometry: Geometry, moments: Moments, vectors: NDArray, hints: bool = False
) -> Residual:
    """Classify what sources at unit vectors (n_scenes, width, 3), NaN after them, leave.

    With ``hints``, even a slight misfit is searched for a plane wave, to name it as the suspect.
    """
    n_scenes, width = vectors.shape[:2]
    split = _Split.of(geometry.unit_steering(vectors), moments.covariance)
    size, dof = geometry.n_sensors - split.counts, moments.n_snapshots - split.counts
    values = np.maximum(np.linalg.eigvalsh(split.rest)[:, ::-1], ROUNDING / 2)
    total = diagonal(split.rest).sum(axis=1) + ROUNDING
    leak = np.einsum("nij,nji->n", split.outside, split.coherent).real
    gaps = _gaps(geometry, values, size, dof)
    white = is_white(total, (values**2).sum(axis=1), np.maximum(size, 1), dof)
    strongest = quadratic_form(split.coherent, split.steering).max(axis=1) + ROUNDING
    result = Residual(
        np.where(white, Verdict.NOISE, Verdict.SPREAD),
        np.full((n_scenes, 3), np.nan),
        np.full((n_scenes, width + 1, 3), np.nan),
        (total + leak * (dof < 2)) / strongest,
        gaps.max(axis=1),
    )

    def examine(test: Any, where: NDArray, *more: NDArray) -> None:
        if len(rows := np.flatnonzero(where)):
            own = Residual(*(part[rows] for part in result))
            given = split.take(rows), moments.take(rows), vectors[rows]
            test(geometry, *given, own, *(part[rows] for part in more))
            for part, new in zip(result, own, strict=True):
                part[rows] = new

    # With one snapshot or one dimension to spare, a wavefront has nothing to stand out from.
    testable = (size >= 1) & (dof >= 2)
    plain = white & (moments.n_snapshots >= 2 * geometry.n_sensors)
    examine(_test_faint, plain & (size >= 2))
    examine(_test_rest, testable & ~white & (result.gap > 1), gaps)
    strength = diagonal(split.coherent).sum(axis=1) + ROUNDING
    sampling = total / np.maximum(size * dof, 1)
    off = leak > sampling * upper(size * split.counts, HINT)
    # Only a misfit that a reportable echo, or for a hint a close pair, could cause is searched.
    off &= leak > strength * (PERFECT if hints else CALIBRATED) / 4
    gap = strength / values[:, 0] / geometry.spread_gaps[0]
    # A wavefront that the sources hardly catch is left partly in each half, and stands out in none.
    halved = (strength > geometry.spread_gaps[0] * values[:, 1]) & (leak > strength / 2)
    open_ = testable & off & (result.verdict < Verdict.MISSED)
    examine(_test_wavefront, open_ & ((gap > 1) | halved | plain), gap, sampling)
    return result


def is_heard(geometry: Geometry, moments: Moments, vectors: NDArray, others: NDArray) -> NDArray:
    """Test whether what the sources leave stands above its mean in any of the other directions."""
    split, steering = (
        _Split.of(geometry.unit_steering(vectors), moments.covariance),
        geometry.unit_steering(others),
    )
    noise = diagonal(split.rest).sum(axis=1) / (geometry.n_sensors - split.counts)
    beams = split.outside @ steering
    heard = quadratic_form(split.rest, beams) / (power(beams).sum(axis=1) + 1e-4)
    dof = moments.n_snapshots - split.counts
    return np.asarray(heard.max(axis=1) > noise * upper(dof, HINT) / dof)


def flag_residual(
    found: Detections, space: DirectionSpace, verdict: NDArray, suspect: NDArray
) -> None:
    """Flag the scenes that failed, but not for a plane wave outside the directions searched."""
    for row in np.flatnonzero(verdict >= Verdict.MISSED).tolist():
        if verdict[row] == Verdict.MISMATCH:
            found.flag("mismatch", row)
        elif not np.isnan(inside := space.confine(suspect[None, row : row + 1])).any():
            where = ", ".join(f"{angle:z.0f}°" for angle in space.to_angles(inside).ravel())
            found.flag("missed", row, f"a plane wave from near {where} is missing from the result")


def _gaps(geometry: Geometry, values: NDArray, size: NDArray, dof: NDArray) -> NDArray:
    """Return how each leading eigenvalue stands above the next, as a multiple of a spread gap."""
    floored = (size > 3) & (dof >= size)
    floor = (values[np.arange(len(values)), size - 1] * floored)[:, None]
    leading = values[:, : _MOST_MISSED + 1] - floor
    gaps = leading[:, :-1] / np.maximum(leading[:, 1:], ROUNDING)
    gaps /= np.where(floored, geometry.spread_gaps[1], geometry.spread_gaps[0])[:, None]
    # What follows a gap must be an eigenvalue that the scene has, and clear of the floor.
    last = np.minimum(size - 2 * floored, dof)
    return np.asarray(gaps * (np.arange(1, gaps.shape[1] + 1) < last[:, None]))


def _is_discrete(moments: Moments, wavefronts: NDArray, gap: NDArray) -> NDArray:
    """Allow for how far chance parts two eigenvalues that few snapshots carry: an F test."""
    n_snapshots = moments.effective_snapshots(wavefronts)
    share = betaincinv(np.maximum(n_snapshots - 1, 1e-3), n_snapshots, FALSE_ALARM)
    return np.asarray(gap * share > 1 - share)


def _best_wave(geometry: Geometry, split: _Split, matrices: NDArray) -> tuple[NDArray, ...]:
    """Return the direction that maximises ``a^H M a / a^H P a``, that, and ``a^H P a / a^H a``."""
    scan = geometry.scan
    seen = scan.beams(split.outside)
    floor = 1e-4 * seen.max(axis=1, keepdims=True)
    start = scan.points[(scan.beams(matrices) / (seen + floor)).argmax(axis=1)]

    def forms(vectors: NDArray, rows: Any) -> list[NDArray]:
        a = geometry.unit_steering(vectors)
        return [(a.conj() * (m[rows] @ a)).real.sum(axis=1) for m in (matrices, split.outside)]

    def ratio(vectors: NDArray, rows: Any) -> NDArray:
        heard, seen = forms(vectors, rows)
        return np.asarray(heard / (seen + 1e-6))

    best = geometry.space.refine(start[:, None], ratio)
    heard, seen = (form[:, 0] for form in forms(best, slice(None)))
    return best[:, 0], heard / (seen + 1e-12), seen


def _with(vectors: NDArray, extra: NDArray) -> NDArray:
    joined = np.concatenate([vectors, extra[:, None]], axis=1)
    return compact(joined, ~np.isnan(joined[..., 0]), joined.shape[1])


def _test_faint(
    geometry: Geometry, split: _Split, moments: Moments, vectors: NDArray, result: Residual
) -> None:
    """Look for a beam that stands out of white noise, once each channel's own level is fitted."""
    dof, outside = moments.n_snapshots - split.counts, split.outside
    size = geometry.n_sensors - split.counts
    excess = split.rest * (size / diagonal(split.rest).sum(axis=1))[:, None, None] - outside
    prior = np.eye(geometry.n_sensors) / (dof * UNEQUAL_NOISE)[:, None, None]
    levels = np.linalg.solve(power(outside) + prior, diagonal(excess)[..., None])
    excess = outside @ (excess - levels * outside) @ outside
    seen = geometry.scan.beams(outside)
    beams = geometry.scan.beams(excess) / (seen + 1e-4 * seen.max(axis=1, keepdims=True))
    peak = beams.max(axis=1)
    # The mean that was taken off holds a share of any one beam.
    kept = 1 - 1 / size

    def limit(chance: NDArray | float) -> NDArray:
        return (upper(dof, chance / geometry.n_beams) / dof - 1) * np.sqrt(kept)

    hinted = peak > limit(hint_rate(moments.n_snapshots))
    if not hinted.any():
        return
    result.suspect[hinted] = geometry.scan.points[beams.argmax(axis=1)[hinted]]
    # The rest must be chance, and widens the limit if it shows the snapshots to be dependent.
    n_left = np.maximum(size**2 - geometry.n_sensors - 2, 1)
    left = (power(excess).sum(axis=(1, 2)) - peak**2 / kept) * dof
    sure = (n_left > geometry.n_sensors) & (left < 2 * upper(n_left / 2, HINT))
    sure &= peak > limit(FALSE_ALARM / 10) * np.sqrt(np.maximum(left / n_left, 1))
    if not sure.any():
        return
    direction, _, share = _best_wave(geometry, split, excess + outside)
    better = _with(vectors, direction)
    # A wave that is louder than the noise in its own beam could be interference.
    sure &= (peak < share) & are_separate(geometry, moments, better, split.counts)
    result.verdict[sure], result.better[sure] = Verdict.MISSED, better[sure]


def _test_rest(
    geometry: Geometry,
    split: _Split,
    moments: Moments,
    vectors: NDArray,
    result: Residual,
    gaps: NDArray,
) -> None:
    """Look for a plane wave among the discrete wavefronts that the sources leave."""
    values, axes = (part[..., ::-1] for part in np.linalg.eigh(split.rest))
    scenes, last = np.arange(len(gaps)), gaps.argmax(axis=1)
    discrete = _is_discrete(moments, axes[scenes, :, last], gaps[scenes, last])
    if not discrete.any():
        return
    signal = axes * (np.arange(geometry.n_sensors) <= last[:, None])[:, None]
    direction, match, seen = _best_wave(geometry, split, signal @ adjoint(signal))
    spare = geometry.n_sensors - split.counts - last - 1 - geometry.space.n_angles / 2
    sampling = values[scenes, last + 1] / values[scenes, last] / moments.n_snapshots

    def fits(error_power: float) -> NDArray:
        allowed = (error_power / geometry.n_sensors / seen + sampling) * upper(spare, FALSE_ALARM)
        return np.asarray(1 - match < np.minimum(allowed, 0.5))

    better = _with(vectors, direction)
    # What lies right beside a source, or glides, is that source's own.
    missed = discrete & fits(TOLERATED) & are_separate(geometry, moments, better, split.counts)
    if missed.any():
        # Sources beside it may hide what would show interference there to be spread.
        spread = np.linalg.eigvalsh(split.outside @ geometry.spread(direction) @ split.outside)
        plain = _gaps(
            geometry,
            spread[:, ::-1],
            geometry.n_sensors - split.counts,
            moments.n_snapshots - split.counts,
        )
        missed &= _is_discrete(
            moments, axes[scenes, :, last], gaps[scenes, last] / np.maximum(plain[:, 0], 1)
        )
    result.verdict[missed], result.suspect[missed] = Verdict.MISSED, direction[missed]
    sure = missed & fits(CALIBRATED)
    result.better[sure] = better[sure]
    strong = values[:, 0] > TOLERATED * geometry.n_sensors
    result.verdict[discrete & strong & ~fits(TOLERATED)] = Verdict.MISMATCH


def _test_wavefront(
    geometry: Geometry,
    split: _Split,
    moments: Moments,
    vectors: NDArray,
    result: Residual,
    gap: NDArray,
    sampling: NDArray,
) -> None:
    """Ask whether channel errors, or one more coherent plane wave, explain the strongest misfit."""
    n_sensors, n_angles = geometry.n_sensors, geometry.space.n_angles
    values, axes = np.linalg.eigh(moments.covariance)
    values, wave = np.maximum(values, ROUNDING), axes[..., -1]
    gap = np.maximum(gap, values[:, -1] / values[:, -2] / geometry.spread_gaps[0])
    discrete = _is_discrete(moments, wave, gap) | moments.is_constant(wave)
    if not discrete.any():
        return
    outer = wave[:, :, None] * wave[:, None].conj()
    misfit = np.einsum("nij,nji->n", split.outside, outer).real
    noise = sampling / values[:, -1]
    spare = n_sensors - split.counts * (1 + n_angles / 2)

    def limit(error_power: float, spare: NDArray | float) -> NDArray:
        return (error_power / n_sensors + noise) * upper(spare, FALSE_ALARM)

    # Enough coherent plane waves fit any wavefront, so several must fit as calibrated channels do.
    alone = 1 - power(adjoint(split.steering) @ wave[..., None]).max(axis=(1, 2))
    mixed = alone > limit(TOLERATED, n_sensors - 1 - n_angles / 2)
    mixed &= values[:, -1] > geometry.spread_gaps[0] * values[:, -2]
    wrong = misfit > np.where(mixed, limit(CALIBRATED, spare), limit(TOLERATED, spare))
    # Echoes make the level uneven, and wrong phases do not.
    uneven = 1 - np.abs(wave).sum(axis=1) ** 2 / n_sensors
    level = uneven < limit(CALIBRATED, (n_sensors - 1) / 2)
    wrong |= mixed & level & (misfit > limit(PERFECT, spare))
    white = result.verdict == Verdict.NOISE
    result.verdict[discrete & wrong] = Verdict.MISMATCH

    left = spare - 1 - n_angles / 2
    # One more wave must take so much of the misfit, and can take none of the noise's part.
    needed = (HINT / geometry.n_beams) ** (1 / np.maximum(left, 0.5))
    rows = np.flatnonzero(discrete & white & (left >= 0.5) & (misfit * needed > noise * left))
    if not len(rows):
        return
    outside = split.outside[rows]
    extra = _best_wave(geometry, split.take(rows), outside @ outer[rows] @ outside)[0]
    # Every wavefront that is well above the noise holds the sources in place, at one weight.
    held = (values > 100 * (sampling * moments.n_snapshots)[:, None])[rows]
    held[:, -1] = True
    target = (axes[rows] * held[:, None]) @ adjoint(axes[rows])
    before = polish_deterministic(geometry.space, target, vectors[rows], 3)
    fit = polish_deterministic(geometry.space, target, _with(before.directions, extra), 12)
    last = np.arange(len(rows)), split.counts[rows]
    # Under isotropic errors, the share that one of the beams leaves is a beta variable.
    share = np.minimum(fit.residual / before.residual, 1)
    chance = geometry.n_beams * share ** left[rows]
    hinted = chance < HINT
    result.suspect[rows[hinted]] = fit.directions[last][hinted]
    exact = (chance < FALSE_ALARM) & (fit.residual < limit(PERFECT, left)[rows])
    # An echo that is no stronger than the channels' errors is left as one of them.
    exact &= fit.powers[last] * n_sensors > CALIBRATED
    exact &= are_separate(geometry, moments.take(rows), fit.directions, split.counts[rows])
    result.verdict[rows[exact]], result.better[rows[exact]] = Verdict.MISSED, fit.directions[exact]
