"""Steady noise, learned from a recording with the sources off, and whitened out of each scene."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._algebra import quadratic_form
from .._validation import check_waveforms
from .._wording import option
from ._layout import Layout, in_bands
from ._stft import transform

# Of the mean eigenvalue. A deeper null would be lost to the microphones' errors.
_LOADING = 0.01
# The z-scores of a patch's whitened power between which its weight rises from nothing to full.
_GATE = 2, 5
# Four times the mean weight that this leaves to the noise alone.
_CHANCE_GATE = 0.04
# Microphones' gains are read from the noise, as far as tolerances explain: 4 dB.
_MOST_GAIN = 2.5
# Noise tops its mean by this factor in 3 cells of 10 million.
_LOUD_CELL = 15
# The ratios of level past which the noise has changed: 3 dB down, or 4 dB up.
_FALLEN, _RISEN = 0.5, 2.5
_FEWEST_FRAMES = 8


def check_background(background: ArrayLike, layout: Layout) -> NDArray:
    """Return recordings (n_scenes, n_sensors, n_samples), or say why they will not do."""
    name, n_sensors = option("background"), layout.array.n_sensors
    shape = np.shape(background)
    if np.iscomplexobj(background) or len(shape) not in (2, 3) or shape[-2] != n_sensors:
        raise ValueError(
            f"{name} must be real sound from the same {n_sensors} channels, of shape "
            f"({n_sensors}, n_samples); got {np.asarray(background).dtype} of shape {shape}."
        )
    least = max(_FEWEST_FRAMES, n_sensors) * layout.n_fft
    if shape[-1] < 2 * layout.n_fft or np.prod(shape) < n_sensors * least:
        raise ValueError(
            f"{name} is too short: it needs {least / layout.sample_rate:.2g} s, in pieces of "
            f"{2 * layout.n_fft} samples or more, and some seconds are better."
        )
    if not np.isfinite(background).all() or not np.ptp(background, axis=-1).any():
        raise ValueError(f"{name} is silent, or holds NaN or infinity.")
    return check_waveforms(background, n_sensors, warn_of_faults=False)


class Background:
    """Each bin's covariance in recordings of the noise alone.

    Attributes
    ----------
    covariance, whitener : ndarray of shape (n_bins, n_sensors, n_sensors)
        Of a frame's spectra, and the loaded inverse square root once the gains are evened out.
    spectrum : ndarray of shape (n_fft / 2 + 1,)
        The first sensor's mean power in every bin.
    """

    def __init__(self, scenes: NDArray, layout: Layout) -> None:
        self.layout, n_sensors = layout, len(layout.sensors)
        halves = np.zeros((2, len(layout.frequencies), n_sensors, n_sensors), complex)
        self.spectrum, counts = np.zeros(layout.n_fft // 2 + 1), np.zeros(2)
        for scene in scenes:
            for index, half in enumerate(np.array_split(scene.astype(float), 2, axis=1)):
                for spectra, spectrogram in transform(half, layout, layout.n_fft // 8):
                    cells = np.ascontiguousarray(spectra.transpose(2, 0, 1))
                    halves[index] += cells @ cells.conj().swapaxes(1, 2)
                    self.spectrum += spectrogram.sum(axis=0)
                # Each fade takes five eighths of its length.
                counts[index] += (half.shape[1] - 1.25 * (layout.n_fft // 8)) / layout.hop
        self.covariance = halves.sum(axis=0) / counts.sum()
        self.spectrum /= counts.sum()

        levels = np.einsum("bii->bi", self.covariance).real + 1e-300
        levels = np.median(levels / np.median(levels, axis=1, keepdims=True), axis=0)
        self._lacks_a_channel = levels.min() < 1e-3
        gains = levels.clip(1 / _MOST_GAIN, _MOST_GAIN) ** -0.5
        values, bases = np.linalg.eigh(self.covariance * np.outer(gains, gains))
        values = np.maximum(values, 0) + 1e-12 * values.max() + 1e-300
        loaded = values + _LOADING * values.mean(axis=1, keepdims=True)
        self.whitener = (bases / np.sqrt(loaded)[:, None]) @ bases.conj().swapaxes(1, 2)
        self._filter = self.whitener * gains
        # A covariance from few frames flatters itself, by the mean of an inverse Wishart matrix.
        independent = counts.sum() / 2
        left = values / loaded * independent / (independent - n_sensors)
        self._mean = in_bands(left.sum(axis=1), layout).sum(axis=1)
        # Neighbouring bins overlap, which doubles the variance.
        self._deviation = np.sqrt(2 * in_bands((left**2).sum(axis=1), layout).sum(axis=1))

        # One half gives the strongest eigenvector and the other its level, which is so unbiased.
        strongest = np.linalg.eigh(halves[0])[1][..., -1:]
        level = quadratic_form(halves[1] / counts[1], strongest) + 1e-12 * values.max() + 1e-300
        self._beam = strongest.conj().swapaxes(1, 2) / np.sqrt(level)[..., None]

    def whiten(self, spectra: NDArray, unit: float) -> tuple[NDArray, NDArray, NDArray]:
        """Whiten spectra (n_sensors, n_frames, n_bins) that were divided by ``unit``.

        Also returns, as (n_frames, n_bands), how surely each patch holds more than the noise, and
        its power in the noise's strongest dimension, against what the noise had there.
        """
        cells = np.ascontiguousarray(spectra.transpose(2, 0, 1), complex) * unit
        white = (self._filter @ cells).transpose(1, 2, 0)
        power = in_bands((np.abs(white) ** 2).sum(axis=0), self.layout).sum(axis=2)
        z_scores = (power - self._mean) / self._deviation
        gate = np.interp(z_scores, _GATE, (0, 1))
        # By themselves, the few patches that chance lets through would seem to be a source.
        # Frames that overhang an end spill the noise into other bins.
        whole = slice(3, -4) if len(gate) >= 7 + _FEWEST_FRAMES else slice(None)
        gate *= gate[whole].mean() > _CHANCE_GATE or (z_scores[whole] > 2 * _GATE[1]).sum() > 2
        along = in_bands(np.abs(self._beam @ cells)[:, 0].T ** 2, self.layout).sum(axis=2)
        along /= in_bands(np.ones(len(cells)), self.layout).sum(axis=1)
        white /= np.abs(white).max() + 1e-300
        return white.astype(np.complex64), gate.astype(np.float32), along

    def is_exceeded(self, spectrogram: NDArray) -> NDArray:
        """Mark the cells of the first sensor's power that the noise does not explain."""
        return spectrogram > _LOUD_CELL * self.spectrum

    def holds(self, hertz: float, power: float) -> bool:
        """Whether the noise explains a tone of this mean square."""
        nearest = round(hertz / self.layout.bin_width)
        held = self.spectrum[max(nearest - 2, 0) : nearest + 3].sum()
        # A Hann window's mean square is 3/8, and half of the power is at negative frequencies.
        return bool(power < _RISEN * held / (3 / 16 * self.layout.n_fft**2))

    def change(self, levels: NDArray, has_source: bool, is_steady: bool) -> str:
        """Say how the noise has changed, from the levels that `whiten` gave, or return "".

        Sources only add power, so a fall is the noise's. A rise is too, if the scene has no new
        source, or if the source comes and goes while the rise is alike in every band.
        """
        if self._lacks_a_channel:
            return "a channel that is in use was silent in the background"
        # Frames that overhang an end are quieter.
        if len(levels := levels[3:-4]) < _FEWEST_FRAMES:
            return ""
        loudness = np.log(levels + 1e-30).mean(axis=1)
        quiet = levels[loudness <= np.median(loudness)].mean(axis=0)
        # Low bands hear a source that has moved much as before.
        lowest = min(np.median(half) for half in np.array_split(quiet, min(2, len(quiet))))
        if lowest < _FALLEN:
            return "the noise that the background holds has faded or moved"
        low, middle = np.quantile(quiet, [0.15, 0.5])
        if low > _RISEN and (not has_source or (not is_steady and middle < 1.5 * low)):
            return "the noise is louder than the background has it"
        return ""
