"""From the spectrum around each peak to one snapshot of the virtual array."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..likelihood import power
from ._config import RadarConfig
from ._detection import Peaks, centred_times, hann, hann_envelope, wrapped

_TAPS = np.arange(-2, 3)
_TIMES = centred_times(64)
_BASIS = hann(_TIMES)[:, None] * np.exp(-2j * np.pi * _TIMES[:, None] * _TAPS)
# The covariance of neighbouring bins' noise, over one bin's variance.
_TAP_COVARIANCE = (_BASIS.conj().T @ _BASIS).real / np.sum(hann(_TIMES) ** 2)
_MEAN_SQUARE_TIME = np.mean(hann(_TIMES) * _TIMES**2)
# A neighbour's frequency is only estimated, so about this share of its leaked power stays.
_UNCANCELLED = 0.03
MOST_MISFIT = 6.0
"""The log-likelihood that range migration can take from a velocity."""


class Cells(NamedTuple):
    """Detected cells, in skdoa's sign convention, with the Doppler phase of their bins removed.

    Attributes
    ----------
    frame : int ndarray of shape (n_cells,)
    doppler, range : ndarray of shape (n_cells,)
        Fractional bins.
    snapshots : complex ndarray of shape (n_cells, n_channels)
    noise : ndarray of shape (n_cells,)
        The variance of each channel's snapshot.
    moments : complex ndarray of shape (n_cells, n_channels, 4)
        Hann-windowed snapshots weighted by 1, slow time, fast time, and their product.
    moment_noise : ndarray of shape (n_cells,)
        The variance of the first of those.
    """

    frame: NDArray
    doppler: NDArray
    range: NDArray
    snapshots: NDArray
    noise: NDArray
    moments: NDArray
    moment_noise: NDArray

    def take(self, rows: NDArray) -> Cells:
        """Return some of the cells."""
        return Cells(*(part[rows] for part in self))


def extract_cells(spectrum: NDArray, peaks: Peaks, config: RadarConfig, frame: int) -> Cells:
    """Filter the 5 x 5 bins around each peak at its own frequencies, less its neighbours."""
    slow, fast = _filters(peaks.doppler), _filters(peaks.range)
    patches, leaked = _without_neighbours(_patches(spectrum, peaks, config), peaks, config)
    # One small product for each cell and axis is much faster than einsum.
    n_cells, n_channels, n_taps = len(patches), config.n_channels, len(_TAPS)
    filtered = slow.swapaxes(1, 2) @ patches.reshape(n_cells, n_taps, n_channels * n_taps)
    filtered = filtered.reshape(n_cells, 3 * n_channels, n_taps) @ fast
    filtered = filtered.reshape(n_cells, 3, n_channels, 3).swapaxes(1, 2)
    floor = (peaks.floor + _UNCANCELLED * leaked) / config.n_channels
    gains = _noise_gain(slow) * _noise_gain(fast)

    # The flatter window has about half the noise, but hears more of its surroundings. It is taken
    # where the two differ by no more than the noise that it sheds (Hausman's test).
    tapered, flat = filtered[..., 0, 0], filtered[..., 2, 2]
    scale = (flat.conj() * tapered).sum(axis=1) / (power(flat).sum(axis=1) + 1e-300)
    difference = power(tapered - scale[:, None] * flat).sum(axis=1)
    allowed = special.gammainccinv(config.n_channels - 1, 1e-3) * (gains[:, 0] - gains[:, 2])
    alone = (difference < allowed * floor) & (abs(scale - 1) < 0.25) & (leaked < peaks.floor)
    moments = filtered[..., [0, 1, 0, 1], [0, 0, 1, 1]]
    # A longer path raises the beat signal's phase, where skdoa's steering vectors lower it.
    return Cells(
        np.full(len(floor), frame),
        wrapped(peaks.doppler_bin + peaks.doppler, config.n_loops),
        peaks.range_bin + peaks.range,
        np.where(alone[:, None], flat, tapered).conj(),
        floor * np.where(alone, gains[:, 2], gains[:, 0]),
        moments.conj(),
        floor * gains[:, 0],
    )


def _response(bins: NDArray) -> NDArray:
    """Return the Hann window's transform, with time counted from its middle."""
    return np.sinc(bins) + (np.sinc(bins - 1) + np.sinc(bins + 1)) / 2


@cache
def _filter_table() -> NDArray:
    """Return least-squares taps for a Hann window, that times time, and no window, by offset."""
    offsets = np.linspace(-0.5, 0.5, 257)
    windows = np.column_stack([hann(_TIMES), hann(_TIMES) * _TIMES, np.ones_like(_TIMES)])
    tones = np.exp(-2j * np.pi * offsets[:, None] * _TIMES)
    taps = np.linalg.pinv(_BASIS) @ (tones[..., None] * windows)
    gains = np.einsum("nk,nki->ni", _response(offsets[:, None] - _TAPS), taps)
    return taps / gains[:, None, [0, 0, 2]]


def _filters(offsets: NDArray) -> NDArray:
    return _filter_table()[np.rint(256 * (offsets + 0.5)).astype(int)]


def _noise_gain(taps: NDArray) -> NDArray:
    return (taps.conj() * (_TAP_COVARIANCE @ taps)).real.sum(axis=1)


def _first_times(config: RadarConfig) -> NDArray:
    """Return when each channel's first chirp falls, in frames from the frame's middle."""
    times = centred_times(config.n_loops * config.n_transmitters)
    return times[: config.n_transmitters].repeat(config.n_receivers)


def _patches(spectrum: NDArray, peaks: Peaks, config: RadarConfig) -> NDArray:
    """Return (cell, Doppler, channel, range), with every phase taken at the frame's middle."""
    doppler = _signed_bins(peaks, config)[:, None] + _TAPS
    range_ = peaks.range_bin[:, None] + _TAPS
    values = spectrum[doppler[..., None] % config.n_loops, :, range_[:, None] % config.n_samples]
    slow = np.exp(-2j * np.pi * doppler[..., None] * _first_times(config))
    fast = np.exp(-2j * np.pi * range_ * centred_times(config.n_samples)[0])
    return np.multiply(values.swapaxes(2, 3) * fast[:, None, None], slow[..., None], order="C")


def _signed_bins(peaks: Peaks, config: RadarConfig) -> NDArray:
    summits = wrapped(peaks.doppler_bin + peaks.doppler, config.n_loops)
    return np.rint(summits - peaks.doppler).astype(int)


def _without_neighbours(
    patches: NDArray, peaks: Peaks, config: RadarConfig
) -> tuple[NDArray, NDArray]:
    """Subtract the other peaks' tones from each patch. Also return the power that they leaked."""
    bins = _signed_bins(peaks, config)
    unwrapped = bins + peaks.doppler - bins[:, None]
    doppler = wrapped(unwrapped, config.n_loops)
    range_ = peaks.range_bin + peaks.range - peaks.range_bin[:, None]
    leaks = peaks.power * (hann_envelope(doppler) * hann_envelope(range_)) ** 2
    np.fill_diagonal(leaks, 0)
    into, source = np.nonzero(leaks > 0.01 * peaks.floor[:, None])
    if not len(into):
        return patches, leaks.sum(axis=1)
    folds = np.exp(2j * np.pi * (unwrapped - doppler)[into, source, None] * _first_times(config))
    slow, fast = (_response(apart[into, source, None] - _TAPS) for apart in (doppler, range_))
    shapes = (slow[..., None] * folds[:, None])[..., None] * fast[:, None, None]
    own = _filters(peaks.doppler)[:, :, None, 0] * _filters(peaks.range)[:, None, :, 0]
    cleaned, (crowded, starts) = patches.copy(), np.unique(into, return_index=True)
    for _ in range(2):
        amplitudes = np.einsum("nab,nacb->nc", own[source], cleaned[source])
        others = np.add.reduceat(shapes * amplitudes[:, None, :, None], starts)
        cleaned[crowded] = patches[crowded] - others
    return cleaned, leaks.sum(axis=1)


def frequency_offsets(moments: NDArray) -> NDArray:
    """Return the Doppler and range bins from a cell's summit to a wave, from its four moments."""
    first = moments[..., :1]
    ratios = -(moments[..., 1:3] * first.conj()).imag / (power(first) + 1e-300)
    return (ratios / (2 * np.pi * _MEAN_SQUARE_TIME)).clip(-1.5, 1.5)


def range_walk(velocity: NDArray, config: RadarConfig) -> NDArray:
    """Return the range bins that a target crosses during a frame."""
    return velocity * config.frame_duration / config.range_resolution


@cache
def _walk_table() -> tuple[NDArray, NDArray]:
    walks = np.linspace(-32, 32, 257)
    products, weights = np.outer(_TIMES, _TIMES).ravel(), np.outer(*[hann(_TIMES)] * 2).ravel()
    phases = 2 * np.pi * walks[:, None] * products
    return walks, np.sin(phases) @ (weights * products) / (np.cos(phases) @ weights)


def migration_misfit(cells: Cells, velocities: NDArray, config: RadarConfig) -> NDArray:
    """Return minus the log-likelihood of velocities (n_cells, n), from range migration alone.

    A walk through the range bins adds a phase in the product of slow and fast time. It does not
    alias, but real targets are no points, so it is given only the weight to settle a tie.
    """
    first, product = cells.moments[..., 0], cells.moments[..., 3]
    energy = power(first).sum(axis=1) + 1e-300
    measured = -(product * first.conj()).sum(axis=1).imag / energy
    expected = np.interp(range_walk(velocities, config), *_walk_table())
    spread = np.sum((hann(_TIMES) * _TIMES) ** 2) / np.sum(hann(_TIMES) ** 2)
    one_fold = abs(np.diff(np.sort(expected), axis=1)).min(axis=1, initial=1)
    # The floor is a walk of a twentieth of a bin.
    doubt = (0.25 * one_fold) ** 2 + (2 * np.pi * _MEAN_SQUARE_TIME**2 / 20) ** 2
    variance = spread**2 * cells.moment_noise / (2 * energy) + doubt
    return np.minimum((measured[:, None] - expected) ** 2 / (2 * variance[:, None]), MOST_MISFIT)
