"""Faulty channels, judged on a whole frame.

`skdoa.preprocessing.check_channels` looks for a signal that the channels share. One range bin of a
healthy radar often has none, so here the evidence is the converter's range, each channel's noise,
and the echoes that the frame does hold.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..likelihood import power
from ._config import RadarConfig
from ._detection import Peaks

# As in check_channels: a share of the samples, and a ratio of noise powers.
_CLIPPED_SHARE, _HISS = 0.02, 10.0
# An unplugged channel is 15 dB under the median one, in cells where noise alone is 20 dB under it.
_FAINT, _STRONG = 10**-1.5, 100.0
# Two echoes can cancel on a channel, but not on the same one in this many cells.
_FEWEST_CELLS = 3


def find_faults(frame: NDArray, config: RadarConfig, spectrum: NDArray) -> NDArray:
    """Name the channels that are "dead", "clipped" or "hissing", with "" for the others."""
    faults = np.full(config.n_channels, "", "U10")
    cells = power(spectrum[:: max(config.n_loops // 8, 1), :, : config.n_range_bins : 4])
    cells = np.sort(cells.swapaxes(0, 1).reshape(config.n_channels, -1), axis=1)
    noise = cells[:, cells.shape[1] // 2]
    chirps = frame[:: max(config.n_loops // 4, 1)]
    dead = (chirps == chirps[:1, :, :1]).all(axis=(0, 2))
    if not dead.all() and (typical := np.median(noise[~dead])) > 0:
        faults[noise > _HISS * typical] = "hissing"
    if config.adc_bits:
        at_limit = abs(chirps.view(np.float32) + 0.5) == 2 ** (config.adc_bits - 1) - 0.5
        faults[at_limit.mean(axis=(0, 2)) >= _CLIPPED_SHARE] = "clipped"
    faults[dead] = "dead"
    return faults


def find_unplugged(spectrum: NDArray, peaks: Peaks, config: RadarConfig) -> NDArray:
    """Mark the channels that lack the strong echoes which the others hear."""
    heard = power(spectrum[peaks.doppler_bin, :, peaks.range_bin])
    # The upper quartile is a working channel's even if one of two transmitters has failed.
    typical = np.sort(heard, axis=1)[:, 3 * config.n_channels // 4, None]
    strong = (typical[:, 0] > _STRONG * peaks.floor / config.n_channels) & (peaks.range_bin > 0)
    if strong.sum() < _FEWEST_CELLS:
        return np.zeros(config.n_channels, bool)
    return (heard < _FAINT * typical)[strong].mean(axis=0) > 0.75
