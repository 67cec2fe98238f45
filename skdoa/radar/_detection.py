"""The range-Doppler transform, and the CFAR detector on its power."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from ._config import RadarConfig

# Cells behind each noise estimate. With 12 channels, its error then costs under 0.1 dB.
_TRAINING_CELLS = 320
# A Hann window correlates neighbouring cells' powers by 4/9, and the next by 1/36. For the median,
# which sees only signs, this many cells along each axis count as one.
_CELLS_AS_ONE = 1.6
# Of the noise cells above the threshold, this share are local maxima. Simulation gives 0.6 at a
# rate of 1e-2, and 0.8 at 1e-4.
_SUMMIT_SHARE = 0.75
# Range bins on each side of a cell that stand for its clutter, past a target's own lobe.
_GUARD, _CLUTTER_CELLS = 2, 16
# The ratio of those cells' quartiles in K-distributed clutter with a shape of about 0.5.
_SPIKINESS = 6.0
# Single precision resolves no power this far below the strongest cell.
_DYNAMIC_RANGE = 1e-13
# Every peak is compared with every other.
_MOST_PEAKS = 4000


class Peaks(NamedTuple):
    """Detected cells: their bins, the offsets of their summits, and power summed over channels."""

    doppler_bin: NDArray
    range_bin: NDArray
    doppler: NDArray
    range: NDArray
    power: NDArray
    floor: NDArray


def centred_times(n: int) -> NDArray:
    """Return the middles of n equal steps from -1/2 to 1/2."""
    return (np.arange(n) + 0.5) / n - 0.5


def hann(times: NDArray) -> NDArray:
    """Return the Hann window over `centred_times`, with a mean of 1."""
    return 1 + np.cos(2 * np.pi * times)


def hann_envelope(bins: NDArray) -> NDArray:
    """Bound the amplitude that a tone leaks, through `hann`, this many bins away."""
    bins = abs(bins)
    far = np.maximum(bins, 1.5)
    envelope = 1 / (np.pi * far * (far**2 - 1))
    envelope[bins < 1.5] = np.interp(bins[bins < 1.5], [0, 0.5, 1, 1.5], [1, 0.86, 0.51, 0.17])
    return envelope


def wrapped(bins: NDArray, n: int) -> NDArray:
    """Return differences of bins the short way round."""
    return bins - n * np.rint(bins / n)


@lru_cache(maxsize=2)
def _window(config: RadarConfig) -> NDArray:
    # One window spans all the chirps, and each transmitter takes its own samples of it. A bin then
    # differs between transmitters by the phase of its own frequency, wherever the target lies.
    slow = hann(centred_times(config.n_loops * config.n_transmitters)) / config.n_loops
    fast = hann(centred_times(config.n_samples)) / config.n_samples
    slow = slow.reshape(config.n_loops, -1).repeat(config.n_receivers, axis=1)
    return (slow[..., None] * fast).repeat(2, axis=2).astype(np.float32)


def range_doppler(frame: NDArray, config: RadarConfig, remove_clutter: bool) -> NDArray:
    """Return (Doppler bin, channel, range bin), in which a tone on a bin keeps its amplitude."""
    if config.slope < 0:
        frame = np.ascontiguousarray(frame[..., ::-1])
    window = _window(config)
    if remove_clutter:
        # Taken out first, what is exactly still leaves no rounding error to detect.
        frame = frame - frame[:1]
    windowed = frame.view(np.float32) * window
    if remove_clutter:
        windowed -= windowed.sum(axis=0) * (window[..., :1] / window[..., :1].sum(axis=0))
    return fft.fft2(windowed.view(np.complex64), axes=(0, 2), overwrite_x=True)


def summed_power(spectrum: NDArray) -> NDArray:
    """Return (Doppler bin, range bin), integrated over the channels without their phases."""
    parts = spectrum.view(np.float32)
    squares = np.einsum("dcr,dcr->dr", parts, parts)
    return squares[:, ::2] + squares[:, 1::2]


def noise_floor(power: NDArray, n_channels: int) -> NDArray:
    """Return each range bin's mean noise power, from the median of it and its neighbours."""
    width = _training_width(*power.shape)
    blocks = np.lib.stride_tricks.sliding_window_view(power.T, width, axis=0)
    cells = np.sort(blocks.reshape(len(blocks), -1), axis=1)
    median = np.pad(cells[:, cells.shape[1] // 2], width // 2, mode="edge").astype(float)
    mean = median * n_channels / special.gammaincinv(n_channels, 0.5)
    return np.maximum(mean, _DYNAMIC_RANGE * float(power.max()))


def _training_width(n_doppler: int, n_range: int) -> int:
    return min(max(_TRAINING_CELLS // n_doppler, 3), n_range - 1) | 1


@lru_cache(maxsize=16)
def threshold_factor(false_alarm_rate: float, n_channels: int, shape: tuple[int, int]) -> float:
    """Return the multiple of `noise_floor` above which noise peaks at this rate.

    A cell is gamma-distributed. The estimate is taken as a gamma variable with the variance of a
    sample median, so their ratio has an F distribution.
    """
    median = special.gammaincinv(n_channels, 0.5)
    density = np.exp(n_channels * np.log(median) - median - special.gammaln(n_channels))
    n_independent = shape[0] * _training_width(*shape) / _CELLS_AS_ONE**2
    dof = 4 * n_independent * density**2
    share = special.betaincinv(dof, n_channels, false_alarm_rate / _SUMMIT_SHARE)
    return float((1 / share - 1) * dof / n_channels)


def find_peaks(
    power: NDArray, n_channels: int, false_alarm_rate: float, remove_clutter: bool
) -> Peaks:
    """Return the local maxima that stand above noise, clutter and stronger ones' sidelobes."""
    n_doppler, n_range = power.shape
    noise = noise_floor(power, n_channels)
    factor = threshold_factor(false_alarm_rate, n_channels, power.shape)
    rows, columns = np.nonzero(power > factor * noise)
    relief = power
    if remove_clutter:
        # The notch would otherwise cut a slow target in two.
        relief = power.copy()
        relief[0] = np.maximum(power[1], power[-1]) * (1 - 1e-6)
    steps = np.arange(-1, 2)
    around = relief[
        (rows[:, None, None] + steps[:, None]) % n_doppler,
        (columns[:, None, None] + steps) % n_range,
    ]
    summit = (around.reshape(-1, 9).argmax(axis=1) == 4) & ((rows > 0) | (not remove_clutter))
    rows, columns, around = rows[summit], columns[summit], around[summit]
    if len(rows) > _MOST_PEAKS:
        raise ValueError(
            f"A frame has {len(rows)} peaks above the noise; the limit is {_MOST_PEAKS}. Lower the "
            "false-alarm rate, and check that the settings are the capture's."
        )
    here, noise = power[rows, columns].astype(float), noise[columns]

    sizes = np.sqrt(np.maximum(around - noise[:, None, None], 0))
    doppler, range_ = _offset(sizes[:, :, 1]), _offset(sizes[:, 1])
    height = here / (_hann_lobe(doppler) * _hann_lobe(range_)) ** 2
    clutter = _clutter_level(power, rows, columns, noise, factor)
    # Clutter is the same wave on every channel, so summing them does not steady it.
    threshold = factor * noise - np.log(false_alarm_rate) * clutter
    peaks = Peaks(rows, columns, doppler, range_, height, noise + clutter)
    kept = np.sqrt(here) > np.sqrt(threshold) + _sidelobes(peaks, power.shape)
    return Peaks(*(part[kept] for part in peaks))


def _offset(sizes: NDArray) -> NDArray:
    """Return a tone's offset from the middle of three Hann-windowed amplitudes."""
    before, middle, after = sizes.T
    return (2 * (after - before) / (before + 2 * middle + after)).clip(-0.5, 0.5)


def _hann_lobe(offset: NDArray) -> NDArray:
    return np.sinc(offset) / (1 - offset**2)


def _clutter_level(
    power: NDArray, rows: NDArray, columns: NDArray, noise: NDArray, factor: float
) -> NDArray:
    """Return the clutter's power beside each cell along range, or 0 where there is only noise.

    The upper quartile is near the mean of spiky clutter. A row of separate targets would raise it
    too, but leaves gaps, so the lower quartile limits it.
    """
    reach = np.arange(_GUARD + 1, min(_GUARD + _CLUTTER_CELLS, power.shape[1] // 2) + 1)
    beside = power[rows[:, None], (columns[:, None] + np.r_[-reach, reach]) % power.shape[1]]
    low, high = np.sort(beside, axis=1)[:, [len(reach) // 2, 3 * len(reach) // 2]].T - noise
    return np.where(low > (np.sqrt(factor) - 1) * noise, np.minimum(high, _SPIKINESS * low), 0)


def _sidelobes(peaks: Peaks, shape: tuple[int, ...]) -> NDArray:
    """Bound the amplitude that stronger peaks leak into each peak's cell."""
    leak = peaks.power > peaks.power[:, None]
    for bins, offsets, n in zip(peaks[:2], peaks[2:4], shape, strict=True):
        leak = leak * hann_envelope(wrapped(bins[:, None] - bins - offsets, n)) ** 2
    return np.sqrt(leak @ peaks.power)
