"""Finding and removing each channel's delay, in samples."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._validation import chunks
from .._wording import either
from ._spectra import cross_spectra, fade, fast_length

# More than this many values add nothing but time.
MAX_VALUES = 2**21
_MIN_SNAPSHOTS, _MIN_SAMPLES = 64, 512
# An error of this many samples turns a channel by 3.6 degrees at the edge of the capture.
_PRECISE = 0.02


class Delays(NamedTuple):
    """Each channel's lag behind the first, and whether the beacon was too narrow to trust them."""

    samples: NDArray
    too_narrow: bool = False


def find_delays(scenes: NDArray) -> Delays:
    """Return the delays of scenes whose beacon would otherwise be in phase in every channel.

    Correlation gives the whole samples, and the slope of phase against frequency the rest. Delays
    that the noise could explain are given as zero.
    """
    n_scenes, n_sensors, n_samples = scenes.shape
    none = np.zeros(n_sensors)
    if n_samples < _MIN_SNAPSHOTS or n_scenes * n_samples < _MIN_SAMPLES:
        return Delays(none)
    centred = scenes - scenes.mean(axis=2, keepdims=True)
    level = np.abs(centred).max(axis=(0, 2), keepdims=True)
    if not (level > 1e-6 * np.abs(scenes).max(axis=(0, 2), keepdims=True)).all():
        return Delays(none, True)
    centred = (centred / level).astype(np.complex64)
    whole, sharp = _whole_delays(centred)
    if np.ptp(whole) > centred.shape[2] - _MIN_SNAPSHOTS // 2:
        return Delays(none)
    rest, error, width = _slopes(_shift(centred, whole), 8 if sharp else 32)
    delays = whole + rest
    too_narrow = bool(width < 0.1 and error.max() > _PRECISE)
    if not (np.abs(delays) > np.maximum(5 * error, _PRECISE / 2)).any():
        return Delays(none, too_narrow)
    nearest = np.rint(delays)
    if (np.abs(delays - nearest) < np.maximum(3.5 * error, _PRECISE / 4)).all() and not too_narrow:
        delays = nearest
    return Delays(delays + 0, too_narrow)


def _whole_delays(scenes: NDArray) -> tuple[NDArray, bool]:
    """Return the lags, and whether plain correlation has a sharp peak, as no few tones give."""
    from scipy import fft
    from scipy.ndimage import uniform_filter1d

    n_samples = scenes.shape[2]
    size = fast_length(n_samples + n_samples // 2)
    lags = np.arange(-(n_samples // 2), n_samples // 2 + 1)
    spectra = fft.fft(scenes, size)
    power = (np.abs(spectra) ** 2).mean(axis=(0, 1), dtype=float)
    power = np.maximum(power, uniform_filter1d(power, 33, mode="wrap")) + 1e-6 * power.mean()
    whole, sharp, chance = np.zeros(scenes.shape[1], int), True, 2 * np.log(len(lags)) + 12
    for channel in range(1, len(whole)):
        cross = (spectra[:, channel] * spectra[:, 0].conj()).sum(axis=0)
        # Plain correlation suits a weak or narrow beacon, and whitened, one beside a loud spur.
        tries = np.abs(fft.ifft(np.stack([cross, cross / power]))[:, lags]) ** 2
        tries /= tries.mean(axis=1, keepdims=True) + 1e-300
        height = tries[0 if tries[0].max() > chance else 1]
        sharp &= bool(tries[0].max() > chance)
        if height.max() > chance:
            # A beacon that repeats matches at many lags, of which the least is the likeliest.
            peaks = (height >= np.roll(height, 1)) & (height >= np.roll(height, -1))
            likely = lags[peaks & (height > 0.9 * height.max())]
            whole[channel] = likely[np.abs(likely).argmin()]
    return whole, sharp


def _slopes(scenes: NDArray, least_bins: int) -> tuple[NDArray, NDArray, float]:
    """Return the remaining delays, their standard errors, and the beacon's width in cycles."""
    n_scenes, n_sensors, n_samples = scenes.shape
    size = 2 ** int(np.log2(min(max(32, n_scenes * n_samples / 32), n_samples, 8192)))
    cycles = (np.arange(size) - size // 2) / size
    delays, errors, width = np.zeros(n_sensors), np.zeros(n_sensors), 1.0
    for channel in range(1, n_sensors):
        sums, levels = cross_spectra(scenes[:, [channel, 0]], size, size // 2)
        cross, power = sums[:, 0, 1], sums[:, 0, 0].real * sums[:, 1, 1].real
        coherence = np.abs(cross) ** 2 / (power + 1e-12 * power.max() + 1e-300)
        weight = 2 * len(levels) * np.minimum(coherence / (1 - coherence.clip(max=0.9999)), 1e4)
        heard = coherence > 1 - (0.01 / size) ** (1 / max(1, len(levels) - 1))
        # A few tones fit any delay; so do bins at the edge, which hold both ends of the band.
        heard[:3] = heard[-3:] = False
        if heard.sum() < min(least_bins, size // 2):
            # One bin at a time hears nothing of a faint, wide beacon, but together they may.
            if heard.any() and coherence[~heard].mean() < 1.5 / len(levels):
                errors[channel], width = np.inf, 0.0
                continue
            heard, weight = np.abs(cycles) < 0.5 - 3 / size, 2 * len(levels) * coherence / 2
        found = _fit_slope(cross[heard], weight[heard], cycles[heard])
        delays[channel], errors[channel], width = *found[:2], min(width, found[2])
    return delays, errors, width


def _fit_slope(cross: NDArray, weight: NDArray, cycles: NDArray) -> tuple[float, float, float]:
    phasors = weight * np.exp(1j * np.angle(cross))
    offsets = cycles - weight @ cycles / weight.sum()
    width = float(np.sqrt(weight @ offsets**2 / weight.sum()))
    trials = np.linspace(-0.3, 0.3, 25) / width
    delay = trials[np.abs(np.exp(2j * np.pi * np.outer(trials, offsets)) @ phasors).argmax()]
    for _ in range(8):
        turned = phasors * np.exp(2j * np.pi * delay * offsets)
        residual = np.angle(turned * turned.sum().conj())
        delay -= (weight * offsets) @ np.sin(residual) / (2 * np.pi * width**2 * weight.sum())
    # From the misfit, so that echoes and other sources count as noise. Three bins are as one.
    agreement = weight @ np.cos(residual) / weight.sum()
    if agreement < min(0.9, 5 * np.linalg.norm(weight) / weight.sum()):
        return 0.0, np.inf, 0.0
    misfit = np.sqrt(3 * ((weight * offsets * np.sin(residual)) ** 2).sum())
    return delay, misfit / (2 * np.pi * width**2 * weight.sum() * agreement), width


def _shift(scenes: NDArray, whole: NDArray) -> NDArray:
    length = scenes.shape[2] - np.ptp(whole)
    starts = (whole - whole.min()).tolist()
    return np.stack([scenes[:, k, at : at + length] for k, at in enumerate(starts)], axis=1)


def samples_lost(delays: NDArray, n_samples: int) -> int:
    """Return by how many samples `remove_delays` shortens a scene."""
    span = int(np.ptp(np.rint(delays)))
    return span + 2 * _margin(delays, n_samples - span)


def _margin(delays: NDArray, n_samples: int) -> int:
    fractional = np.abs(delays - np.rint(delays)).max() > 1e-6
    return min(max(n_samples // 16, 32), 512) if fractional else 0


def remove_delays(scenes: NDArray, delays: NDArray) -> NDArray:
    """Return the stretch of the scenes that every channel holds, brought into step."""
    if not delays.any():
        return scenes
    if (lost := samples_lost(delays, scenes.shape[2])) >= scenes.shape[2]:
        raise ValueError(
            f"Bringing the channels into step takes {lost} samples from a scene, and these have "
            f"only {scenes.shape[2]}. "
            + either("Transform the record before cutting it into scenes.", "Use longer scenes.")
        )
    whole = np.rint(delays)
    shifted = _shift(scenes, whole.astype(int))
    if not (margin := _margin(delays, n_samples := shifted.shape[2])):
        return shifted
    from scipy import fft

    size = fast_length(n_samples)
    response = _response(tuple(delays - whole), size, margin, scenes.dtype)
    for rows in chunks(len(scenes), shifted[0].size):
        for channels in chunks(len(delays), (rows.stop - rows.start) * size, 2**17):
            spectrum = fft.fft(shifted[rows, channels], size)
            spectrum *= response[channels]
            shifted[rows, channels] = fft.ifft(spectrum, overwrite_x=True)[..., :n_samples]
    return shifted[..., margin:-margin]


@lru_cache(maxsize=1)
def _response(fractions: tuple[float, ...], size: int, margin: int, dtype: np.dtype) -> NDArray:
    """Return each channel's filter, which rings for no longer than the margin.

    At half the sample rate the two ends of the band meet with different phases. No short filter
    can follow that, so every channel is faded out there alike.
    """
    edge = fade(max(2, int(2.4 * size / margin)))
    gain = np.r_[edge, np.ones(size - 2 * len(edge)), edge[::-1]]
    gain, cycles = np.fft.ifftshift(gain), np.fft.fftfreq(size)
    return np.stack([(gain * np.exp(2j * np.pi * f * cycles)).astype(dtype) for f in fractions])
