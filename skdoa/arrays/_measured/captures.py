"""From captures of one source to the steering vector that each holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._sphere import unit_vectors
from ..._validation import check_angles, check_scenes, check_waveforms, count_angles
from ..._wording import either, option
from .._geometries import SensorArray

_N_FREQUENCIES = 64
# In a shorter scene the mean is largely signal.
_MIN_CENTRED = 256
_BLOCK = 2**15


@dataclass(frozen=True)
class Captures:
    """The source's vector in each capture, over the plane wave from its label.

    Attributes
    ----------
    angles : ndarray of shape (n, 2)
        The labels' azimuth and elevation.
    numbers : ndarray of shape (n,)
        Each capture's place in the user's list.
    frequencies : ndarray of shape (n_frequencies,)
        Factors on the positions; just 1 for IQ.
    values : ndarray of shape (n_frequencies, n_sensors, n)
        With an RMS of 1 across the sensors.
    noise : ndarray of shape (n_frequencies, n)
        The variance of a value, which is infinite where no source was heard.
    purity : ndarray of shape (n,)
        The share of a channel's power that the one wavefront holds.
    echoes : ndarray of shape (n,)
        The power of a second wavefront, beyond what noise would give, over that of the first.
    """

    angles: NDArray
    numbers: NDArray
    frequencies: NDArray
    values: NDArray
    noise: NDArray
    purity: NDArray
    echoes: NDArray

    @property
    def directions(self) -> NDArray:
        """The labels as unit vectors."""
        return unit_vectors(*self.angles.T)

    def take(self, rows: NDArray) -> Captures:
        """Return some of the captures."""
        each = {
            name: getattr(self, name)[rows] for name in ("angles", "numbers", "purity", "echoes")
        }
        return replace(self, values=self.values[..., rows], noise=self.noise[:, rows], **each)

    def at(self, bins: NDArray) -> Captures:
        """Return some of the frequencies."""
        values, noise = self.values[bins], self.noise[bins]
        return replace(self, frequencies=self.frequencies[bins], values=values, noise=noise)


def single_directions(y: Any, n_scenes: int, elevation: float | None = None) -> NDArray:
    """Return each scene's azimuth and elevation, or NaN where it has not just one source.

    Two columns with no half-filled row are azimuth and elevation, and not two sources.
    """
    angles = check_angles(y, n_scenes)
    if angles.shape[1:] == (2,) and not (count_angles(angles) == 1).any():
        angles = check_angles(y, n_scenes, n_angles=2)
    single = count_angles(angles) == 1
    if not single.any():
        raise ValueError("Calibration needs scenes with exactly one source, and y has none.")
    directions = np.full((n_scenes, 2), float(elevation or 0))
    directions[:, : angles.ndim - 1] = angles[:, 0].reshape(n_scenes, -1)
    directions[~single] = np.nan
    return directions


def as_captures(X: Any, y: Any, n_sensors: int | None, real: bool) -> Sequence[NDArray]:
    """Return the scenes, which may differ in length."""
    if isinstance(X, list | tuple) and X and np.ndim(X[0]) == 2:
        scenes = [as_captures(np.asarray(x)[None], None, n_sensors, real)[0] for x in X]
        if len({len(scene) for scene in scenes}) > 1:
            raise ValueError("The captures differ in their number of sensors. Use one array.")
        return scenes
    if not real and np.ndim(X) == 2 and hasattr(y, "__len__") and len(y) == len(X) > 2:
        X = np.asarray(X)[..., None]
    if real == np.iscomplexobj(X) and np.size(X) and np.asarray(X).dtype.kind in "biufc":
        rate = option("sample_rate")
        raise ValueError(
            f"The captures are complex, and {rate} is for sound. Leave it out."
            if real
            else f"The captures are real-valued. For sound, give {rate} and the positions in "
            f"metres; for IQ, {either('pass I + 1j * Q', 'give --iq')}."
        )
    if real:
        return list(check_waveforms(X, n_sensors, warn_of_faults=False))
    return list(check_scenes(X, n_sensors=n_sensors, warn_of_faults=False))


def sound_frequencies(
    array: SensorArray, sample_rate: float, speed: float, band: tuple[float, float] | None
) -> NDArray:
    """Return the hertz at which to learn."""
    if band is None:
        gaps = np.linalg.norm(array.xyz[:, None] - array.xyz, axis=2)
        # Up to 8 wavelengths across the array, or 1 between the closest sensors.
        high = min(0.45 * sample_rate, speed * max(8 / gaps.max(), 1 / gaps[gaps > 0].min()))
        band = (0, high)
    elif np.shape(band) != (2,) or not 0 <= band[0] < band[1] <= sample_rate / 2:
        raise ValueError(
            f"{option('band')} must be (low, high) in hertz, rising within 0 to "
            f"{sample_rate / 2:g}, half the sample rate; got {band!r}."
        )
    return np.linspace(max(band[0], band[1] / _N_FREQUENCIES), band[1], _N_FREQUENCIES)


def measure(
    scenes: Sequence[NDArray],
    angles: NDArray,
    array: SensorArray,
    frequencies: NDArray,
    samples_per_metre: float | None = None,
) -> Captures:
    """Return the vectors of the scenes that have a label. Sound needs ``samples_per_metre``."""
    numbers = np.flatnonzero(~np.isnan(angles[:, 0]))
    parts = []
    for number in numbers.tolist():
        paths = array.xyz @ unit_vectors(*angles[number])
        scene = scenes[number] / (np.abs(scenes[number]).max() or 1.0)
        if samples_per_metre is None:
            turn = np.exp(-2j * np.pi * paths)
            covariance = _covariance(scene) * np.outer(turn, turn.conj())
            parts.append(_rank_one(covariance[None], scene.shape[1]))
        else:
            cycles = frequencies / samples_per_metre
            parts.append(_rank_one(*_cross_spectra(scene, paths * samples_per_metre, cycles)))
    stacked = (np.stack(part, axis=-1) for part in zip(*parts, strict=True))
    values, noise, purity, echoes, shares = stacked
    heard = np.isfinite(noise)
    if not heard.any():
        raise ValueError(
            "The channels share no signal in any capture. Use a louder source, and check that the "
            "channels share a clock and start together."
        )
    sharing = (shares & heard[:, None]).sum(axis=(0, 2)) / heard.sum()
    # A directional element may be deaf to most of the sweep, but not to nine tenths of it.
    if sharing.min() < 0.1:
        raise ValueError(
            f"Channel {sharing.argmin()} shares no signal with the others. Check that it works and "
            "is in step with them, or leave it out."
        )
    purity, echoes = np.median(purity, axis=0), np.median(echoes, axis=0)
    captures = Captures(angles[numbers], numbers, frequencies, values, noise, purity, echoes)
    return captures.at(heard.mean(axis=1) >= 0.5 * heard.mean(axis=1).max())


def _covariance(scene: NDArray) -> NDArray:
    """Return the covariance, without the mean if that is a receiver's offset and not the source."""
    n_snapshots = scene.shape[1]
    blocks = (scene[:, at : at + _BLOCK].astype(complex) for at in range(0, n_snapshots, _BLOCK))
    whole: Any = sum(block @ block.conj().T for block in blocks) / n_snapshots
    if n_snapshots < _MIN_CENTRED:
        return whole
    mean = scene.mean(axis=1, dtype=complex)
    varying = whole - np.outer(mean, mean.conj())
    if np.trace(varying).real < 0.1 * np.trace(whole).real:
        return whole
    return varying if _sharing(_coherence(varying[None])[0], n_snapshots / 4).any() else whole


def _cross_spectra(scene: NDArray, leads: NDArray, cycles: NDArray) -> tuple[NDArray, float]:
    """Return covariances in triangular bands, less the leads in samples; and their snapshots.

    There is no window, so that an impulse at the start counts in full.
    """
    from scipy import fft

    step = cycles[1] - cycles[0]
    length = min(scene.shape[1], max(_BLOCK, int(8 / step)))
    size = fft.next_fast_len(max(length, int(8 / step)), real=True)
    bins = fft.rfftfreq(size)
    turns = np.exp(-2j * np.pi * leads[:, None] * bins)
    edges = np.searchsorted(bins, [cycles - step, cycles + step], side="right").T
    # An impulse response's mean is part of its spectrum; a recording's is an offset.
    centred = scene - np.median(scene, axis=1, keepdims=True)
    total = np.zeros((len(cycles), len(scene), len(scene)), complex)
    for at in range(0, scene.shape[1], length):
        spectra = fft.rfft(centred[:, at : at + length].astype(float), size) * turns
        for covariance, centre, (low, high) in zip(total, cycles, edges, strict=True):
            part = spectra[:, low:high]
            covariance += part * (1 - np.abs(bins[low:high] - centre) / step) @ part.conj().T
    return total, max(1.0, 1.5 * step * scene.shape[1])


def _coherence(covariances: NDArray) -> tuple[NDArray, NDArray]:
    """Return coherences with a diagonal of zeros, and the channels' levels."""
    levels = np.sqrt(np.maximum(np.einsum("nii->ni", covariances).real, 0))
    safe = np.where(levels > 0, levels, 1)
    return covariances / safe[:, None] / safe[..., None] * (1 - np.eye(safe.shape[1])), levels


def _sharing(coherence: NDArray, n_snapshots: float) -> NDArray:
    """Mark the channels whose squared coherence is well above noise's, ``1 / n_snapshots``."""
    n_others = coherence.shape[1] - 1
    chance = (1 + 7 / np.sqrt(n_others)) / n_snapshots
    return (np.abs(coherence) ** 2).sum(axis=2) / n_others > min(0.5, chance)


def _rank_one(covariances: NDArray, n_snapshots: float) -> tuple[NDArray, ...]:
    """Fit ``v v^H`` off the diagonal, which each channel's own noise does not reach."""
    coherence, levels = _coherence(covariances)
    powers, vectors = np.linalg.eigh(coherence)
    shape = vectors[..., -1] * np.sqrt(np.maximum(powers[:, -1:], 0))
    for _ in range(12):
        power = np.abs(shape) ** 2
        better = (coherence @ shape[..., None])[..., 0] + np.minimum(power, 1) * shape
        shape = (shape + better / (power.sum(axis=1, keepdims=True) + 1e-300)) / 2
    shares = _sharing(coherence, n_snapshots)
    heard = shares.sum(axis=1) >= max(2, shares.shape[1] / 4)
    purity = np.clip((np.abs(shape) ** 2).mean(axis=1), 1e-12, 1)
    noise = (1 - purity) / purity / n_snapshots * (1 + (1 - purity) / purity / shape.shape[1])
    others = coherence - shape[..., None] * shape[:, None].conj() * (1 - np.eye(shape.shape[1]))
    # Noise's largest eigenvalue is about 2 sqrt(n_sensors / n_snapshots) times its power.
    chance = 3 * np.sqrt(shape.shape[1] / n_snapshots) * (1 - purity)
    echoes = np.maximum(np.linalg.eigvalsh(others)[:, -1] - chance, 0) / (shape.shape[1] * purity)
    values = np.where(heard[:, None], shape * levels, 1)
    values /= np.sqrt((np.abs(values) ** 2).mean(axis=1, keepdims=True))
    return values, np.where(heard, noise, np.inf), purity, echoes, shares
