"""Receivers that have lost coherence: lost samples, separate clocks, or I and Q exchanged.

Each fault leaves two groups of channels with little in common, until one group is shifted in time,
shifted in frequency, or conjugated. Only phases are compared, so that spikes count for little.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..arrays import SensorArray
from ._checks import joined

# A flag, and the clause that says what was seen.
Finding = tuple[str, str]

# Of one test on independent noise. A live stream makes about 70 tests a second.
_FALSE_ALARMS = 1e-8
# How many times as coherent a shift must make two channels as no shift, or any the other way,
# does. Two sources in adjacent bands or time slots reach 2.7, and tones repeat on both sides.
_GAIN = 3
# The share of the coherence in each of 16 parts that one shift must bring into phase. Sources in
# separate bands or slots reach it only if five or more have evenly stepped phases.
_ALIGNED, _N_PARTS = 0.85, 16
_MIN_SAMPLES, _MIN_WINDOW, _MAX_WINDOW, _N_SCREENED, _MAX_SENSORS = 256, 4096, 16384, 256, 64
# Samples of a stream for each full test, until one finds a fault.
_SPACING = 2**16


def find_incoherence(
    X: NDArray, array: SensorArray, channels: list[int], rate: float | None, consecutive: bool
) -> list[Finding | None]:
    """Return each scene's fault. ``consecutive`` scenes follow each other without a gap."""
    n_scenes, n_sensors, n_samples = X.shape
    findings: list[Finding | None] = [None] * n_scenes
    together = min(n_scenes, math.ceil(_MIN_WINDOW / n_samples)) if consecutive else 1
    if n_samples * together < _MIN_SAMPLES or n_sensors > _MAX_SENSORS:
        return findings
    runs, which = joined(X, together) if together > 1 else (X, np.arange(n_scenes))
    length = runs.shape[2] // math.ceil(runs.shape[2] / _MAX_WINDOW)
    windows = runs[..., : runs.shape[2] // length * length].reshape(*runs.shape[:2], -1, length)
    windows = windows.swapaxes(1, 2)
    suspects = np.argwhere(_is_split(windows[..., :: _stride(length, _N_SCREENED)]))

    def diagnose(run: int, window: int) -> Finding | None:
        return _diagnose(windows[run, window], array, channels, rate)

    if any(diagnose(*place) for place in suspects[:: -max(1, _SPACING // length)]):
        seen: dict[int, Finding | None] = {}
        for run, window in suspects.tolist():
            seen[run] = seen.get(run) or diagnose(run, window)
        return [seen.get(run) for run in which.tolist()]
    # Clocks that are nearly equal drift apart only over a longer time.
    span = n_samples * (n_scenes if consecutive else 1)
    if span >= 2 * length:
        stride, thin = _stride(span, _MIN_WINDOW), X
        if consecutive:
            scene, sample = np.divmod(np.arange(0, span, stride), n_samples)
            thin = X[scene, :, sample].T[None]
        else:
            thin = X[..., ::stride]
        for index in np.flatnonzero(_is_split(thin)):
            found = _diagnose(thin[index], array, channels, None, clock_only=True)
            findings[index] = found
        return findings[:1] * n_scenes if consecutive else findings
    return findings


def _stride(n_samples: int, n_kept: int) -> int:
    # Odd, so that a shift by a round fraction of the sample rate is not aliased to none.
    return n_samples // n_kept | 1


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
    array: SensorArray,
    channels: list[int],
    rate: float | None,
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
    own = abs(first @ first) * abs(second @ second)
    if not clock_only and _adds_up(product, max(least, _GAIN * own)):
        return "mirrored", f"the spectra of {named} are mirrored against each other, {wrong}"
    cycles = _phase_slope(second * first.conj(), least)
    # A source that moves can turn the phase by a cycle for each wavelength, there and back.
    if abs(cycles) > 1 + 2 * distances[i, j]:
        by = f" by {abs(cycles) * rate / n_samples:.3g} Hz" if rate else ""
        return "clock", f"{named} differ in frequency{by}, as if on separate clocks, {wrong}"
    if clock_only:
        return None
    spectra = fft.fftshift(fft.fft([first, second]), axes=1)
    lag = round(-_phase_slope(spectra[1] * spectra[0].conj() / n_samples, least))
    if not lag:
        return None
    return "delay", (
        f"{named} hold the same signal at different times, {abs(lag)} samples apart, {wrong}"
    )


def _phase_slope(terms: NDArray, least: float) -> float:
    """Return the cycles by which the terms' phase turns from end to end, if one slope fits them."""
    from scipy import fft

    power = np.abs(fft.fft(terms, 2 * len(terms))) ** 2
    peak, half = int(power.argmax()), len(terms)
    opposite = max(power[0], (power[half:] if peak < half else power[: half + 1]).max())
    if power[peak] <= max(least, _GAIN * opposite):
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
