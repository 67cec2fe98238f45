"""Receivers that have lost coherence: lost samples, separate clocks, or I and Q exchanged.

Each fault leaves two groups of channels with little in common, until one group is shifted in time,
shifted in frequency, or conjugated. Only phases are compared, so that spikes count for little.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..arrays import SensorArray
from ..diagnostics import Detections
from ._checks import joined

# A flag, and the clause that says what was seen.
Finding = tuple[str, str]

# Of one test on independent noise. A live stream makes up to 100 tests a second.
_FALSE_ALARMS = 1e-8
# How many times as coherent a shift must make two channels as no shift, or any the other way,
# does. Two sources in adjacent bands or time slots reach 2.7, and tones repeat on both sides.
_GAIN = 3
# Sources that keep taking turns make lines on both sides: 4 to 1 for three, and 9 to 1 for four.
_LINE_GAIN = 10
# The share of the coherence in each of 16 parts that one shift must bring into phase. Sources in
# separate bands or slots reach it only if seven or more have evenly stepped phases.
_ALIGNED, _N_PARTS = 0.92, 16
_MIN_SAMPLES, _MIN_WINDOW, _MAX_WINDOW, _N_SCREENED, _MAX_SENSORS = 256, 4096, 16384, 256, 64
# Samples of a stream for each full test, until one finds a fault.
_SPACING = 2**18
_MAX_LAGGED, _THINNING, _N_THINNED = 2**17, 257, 1024
# What incoherent receivers make an estimator say.
_SYMPTOMS = {"bands", "crowded", "elevation", "mismatch", "missed"}


def blame(found: Detections, row: int, finding: Finding | None) -> None:
    """Flag a receiver's fault, in place of what it makes the estimator say."""
    if finding:
        found.flags[row] -= _SYMPTOMS
        found.flag(finding[0], row, finding[1])


class ReceiverCheck:
    """Judges each batch of one stream, whose channels have these numbers."""

    def __init__(self, channels: list[int]) -> None:
        self._channels = channels
        self._long_lag: Finding | None = None
        self._thinned: list[NDArray] = []
        self._next_thinned = 0
        self._untested, self._was_quiet = 0, False

    def findings(
        self, X: NDArray, array: SensorArray, rate: float | None, consecutive: bool, thorough: bool
    ) -> list[Finding | None]:
        """Return each scene's fault. ``consecutive`` scenes follow each other without a gap.

        ``rate`` is 0 if unknown, and None if the samples are not the recording's. Lags longer than
        half a window are sought only if ``thorough``, and remembered until the next time.
        """
        findings = self._findings(X, array, rate, consecutive, thorough)
        self._was_quiet &= not any(findings)
        return findings

    def _findings(
        self, X: NDArray, array: SensorArray, rate: float | None, consecutive: bool, thorough: bool
    ) -> list[Finding | None]:
        n_scenes, n_sensors, n_samples = X.shape
        together = min(n_scenes, math.ceil(_MIN_WINDOW / n_samples)) if consecutive else 1
        if n_samples * together < _MIN_SAMPLES or n_sensors > _MAX_SENSORS:
            return [None] * n_scenes
        diagnose = partial(_diagnose, array=array, channels=self._channels)
        runs, which = joined(X, together) if together > 1 else (X, np.arange(n_scenes))
        n_windows = math.ceil(runs.shape[2] / _MAX_WINDOW)
        length = runs.shape[2] // n_windows
        windows = runs[..., : n_windows * length].reshape(len(runs), n_sensors, n_windows, length)
        windows = windows.swapaxes(1, 2)
        # An odd stride, so that a shift by a round share of the sample rate is not aliased to none.
        split = _is_split(windows[..., :: length // _N_SCREENED | 1])
        suspects = np.argwhere(split).tolist()
        # Noise and weak signals are always split, so while that lasts only some batches are tested.
        self._untested += max(n_scenes * n_samples, _SPACING // 4)
        if self._was_quiet and split.all() and self._untested < 2 * _SPACING and not thorough:
            return [self._slow_drift(X, None, consecutive)] * n_scenes
        self._untested, self._was_quiet = 0, bool(split.all())
        sampled = suspects[:: -max(1, _SPACING // length)]
        if any(diagnose(windows[run, window], rate) for run, window in sampled):
            seen: dict[int, Finding | None] = {}
            for run, window in suspects:
                seen[run] = seen.get(run) or diagnose(windows[run, window], rate)
            return [seen.get(run) for run in which.tolist()]
        if not consecutive and n_scenes > 1:
            return [self._slow_drift(x[None], diagnose, False) for x in X]

        # The windows since the channels last had a signal in common.
        start = 1 + int(np.flatnonzero(~split.ravel()).max(initial=-1))
        if thorough and split.size - start > 1:
            n_tested = min((split.size - start) * length, n_scenes * n_samples, _MAX_LAGGED)
            tail = np.concatenate(X[-math.ceil(n_tested / n_samples) :], axis=1)[:, -n_tested:]
            self._long_lag = diagnose(tail, rate)
        elif start:
            self._long_lag = None
        if self._long_lag:
            return [self._long_lag if run >= start // n_windows else None for run in which]
        return [self._slow_drift(X, diagnose, consecutive)] * n_scenes

    def _slow_drift(
        self, X: NDArray, diagnose: Callable[..., Finding | None] | None, goes_on: bool
    ) -> Finding | None:
        """Test for nearly equal clocks, on a few samples from far back along the stream."""
        span, first = len(X) * X.shape[2], self._next_thinned * goes_on
        scene, sample = np.divmod(np.arange(first, span, _THINNING)[-_N_THINNED:], X.shape[2])
        parts = [*self._thinned[:goes_on], X[scene, :, sample].T]
        thinned = np.concatenate(parts, axis=1)[:, -_N_THINNED:]
        self._thinned, self._next_thinned = [thinned], (first - span) % _THINNING
        if not diagnose or thinned.shape[1] < _MAX_WINDOW / _THINNING or not _is_split(thinned):
            return None
        return diagnose(thinned, None, clock_only=True)


def _phases(samples: NDArray) -> NDArray:
    centred = samples - samples.mean(axis=-1, keepdims=True)
    size = np.abs(centred)
    return (centred * (1 / np.where(size > 0, size, 1))).astype(np.complex64, copy=False)


def _coherence(phases: NDArray) -> NDArray:
    """Return the squared coherences, in which a silent channel splits no others."""
    coherence = np.abs(phases @ phases.conj().swapaxes(-1, -2) / phases.shape[-1]) ** 2
    silent = np.einsum("...ii->...i", coherence) == 0
    first = (~silent).argmax(axis=-1)[..., None] == np.arange(silent.shape[-1])
    tied = silent[..., None] & first[..., None, :]
    return np.where(tied | tied.swapaxes(-1, -2), 1, coherence)


def _is_split(samples: NDArray) -> NDArray:
    """Say whether some channels have so little in common with the rest that a shift could gain."""
    linked = _coherence(_phases(samples)) > 1 / _GAIN
    linked |= np.eye(linked.shape[-1], dtype=bool)
    for _ in range(math.ceil(math.log2(linked.shape[-1]))):
        linked = linked @ linked
    return np.asarray(~linked[..., 0, :].all(axis=-1))


def _weakest_link(coherence: NDArray) -> tuple[NDArray, float]:
    """Split the channels where the groups share least, and return the most that they do share."""
    inside, group, least = np.arange(len(coherence)) == 0, np.empty(0, bool), np.inf
    while not inside.all():
        links = np.where(inside, -1, coherence[inside].max(axis=0))
        if links.max() < least:
            group, least = inside.copy(), float(links.max())
        inside[links.argmax()] = True
    return group, least


def _diagnose(
    samples: NDArray,
    rate: float | None,
    array: SensorArray,
    channels: list[int],
    clock_only: bool = False,
) -> Finding | None:
    from scipy import fft

    phases, n_samples = _phases(samples), samples.shape[1]
    group, shared = _weakest_link(_coherence(phases))
    live = phases.any(axis=1)
    distances = np.linalg.norm(array.positions[:, None] - array.positions, axis=2)
    distances[~np.outer(group & live, ~group & live)] = np.inf
    i, j = np.unravel_index(distances.argmin(), distances.shape)
    first, second, least = phases[i], phases[j], _GAIN * shared * n_samples**2
    named = f"channels {channels[i]} and {channels[j]}"
    wrong = "so counts and angles may be wrong"

    product = second * first
    # A real modulation, or tones on both sides of the centre, is like its own conjugate too.
    # Keeping only the phases would hide that.
    pair = (samples[[i, j]] - samples[[i, j]].mean(axis=1, keepdims=True)).astype(complex)
    own = max(n_samples * abs(x @ x) / (np.vdot(x, x).real or 1) for x in pair) ** 2
    if not clock_only and _adds_up(product, max(least, _GAIN * own)):
        return "mirrored", f"the spectra of {named} are mirrored against each other, {wrong}"
    cycles = _phase_slope(second * first.conj(), least, _LINE_GAIN)
    # A source that moves can turn the phase by a cycle for each wavelength, there and back.
    if abs(cycles) > 1 + 2 * distances[i, j]:
        by = f" by {abs(cycles) * rate / n_samples:.0f} Hz" if rate else ""
        return "clock", f"{named} differ in frequency{by}, as if on separate clocks, {wrong}"
    if clock_only:
        return None
    spectra = fft.fftshift(fft.fft([first, second]), axes=1)
    lag = round(-_phase_slope(spectra[1] * spectra[0].conj() / n_samples, least, _GAIN))
    if not lag:
        return None
    # The correlation is circular, so the match may lie in the part that wrapped round.
    early, late = (first, second) if lag > 0 else (second, first)
    inside, wrapped = np.split(np.roll(late, -abs(lag)) * early.conj(), [-abs(lag)])
    lag = abs(lag) if abs(inside.sum()) > abs(wrapped.sum()) else n_samples - abs(lag)
    apart = f"{lag} samples apart, " * (rate is not None)
    return "delay", f"{named} hold the same signal at different times, {apart}{wrong}"


def _phase_slope(terms: NDArray, least: float, gain: float) -> float:
    """Return the cycles by which the terms' phase turns from end to end, if one slope fits them."""
    from scipy import fft

    power = np.abs(fft.fft(terms, 2 * len(terms))) ** 2
    peak, half = int(power.argmax()), len(terms)
    opposite = max(power[0], (power[half:] if peak < half else power[: half + 1]).max())
    if power[peak] <= max(least, gain * opposite):
        return 0.0
    below, top, above = np.sqrt(power[[peak - 1, peak, (peak + 1) % len(power)]])
    cycles = (
        peak - 2 * half * (peak >= half) + (above - below) / (4 * top - 2 * (above + below))
    ) / 2
    turned = terms * np.exp(-2j * np.pi * cycles / half * np.arange(half))
    return float(cycles) if _adds_up(turned, least) else 0.0


def _adds_up(terms: NDArray, least: float) -> bool:
    """Say whether the squared sum exceeds ``least`` and chance, with all its parts in phase."""
    total, sizes = abs(terms.sum()) ** 2, np.abs(terms)
    if total <= max(least, np.log(len(terms) / _FALSE_ALARMS) * (sizes @ sizes)):
        return False
    weight = sizes.cumsum()
    starts = np.unique(weight.searchsorted(weight[-1] * np.arange(_N_PARTS) / _N_PARTS))
    parts = np.abs(np.add.reduceat(terms, starts)) ** 2 - np.add.reduceat(sizes**2, starts)
    return bool(total > _ALIGNED * np.sqrt(parts.clip(0)).sum() ** 2)
