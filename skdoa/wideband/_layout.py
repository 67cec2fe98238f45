"""The STFT bins in which a recording is analysed, and the array's response in each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.fft import irfft, next_fast_len, rfft
from scipy.spatial.distance import pdist, squareform

from .._wording import option, warn
from ..arrays import SensorArray

MAX_TABLE_VALUES = 2**27
N_BANDS = 28
_MAX_FRAME = 2**20
# Metres. A board's spacing is more than the first in any smaller unit, inches too.
_WIDE_GAP, _TINY_APERTURE = 0.6, 2e-3


@dataclass(frozen=True)
class Layout:
    """STFT bins, and the ``sensors`` in use of an ``array`` whose positions are in metres.

    A ``whitener`` has a matrix for each bin, which the steering passes through as the spectra do.
    """

    array: SensorArray
    sensors: NDArray
    speed: float
    sample_rate: float
    n_fft: int
    bins: slice
    whitener: NDArray | None = None

    @property
    def hop(self) -> int:
        """Samples between frames."""
        return self.n_fft // 4

    @cached_property
    def frequencies(self) -> NDArray:
        """The bins in hertz."""
        return np.arange(self.bins.start, self.bins.stop) * self.sample_rate / self.n_fft

    @property
    def bin_width(self) -> float:
        """Hertz between bins."""
        return self.sample_rate / self.n_fft

    @property
    def top(self) -> float:
        """The hertz of the highest bin that tells left from right."""
        return self.sample_rate / 2 - self.bin_width

    @cached_property
    def seconds(self) -> NDArray:
        """Each sensor's position, in seconds of travel."""
        return self.array.xyz[self.sensors] / self.speed

    @cached_property
    def gaps(self) -> NDArray:
        """The seconds between each two sensors, of shape (n_sensors, n_sensors)."""
        return squareform(pdist(self.seconds))

    def steering(self, vectors: NDArray, hertz: NDArray | None = None) -> NDArray:
        """Turn vectors (n, 3) into steering (n_bins, n_sensors, n), or that at ``hertz``."""
        hertz = self.frequencies if hertz is None else hertz
        steering = self.array.response(vectors, hertz / self.speed)[:, self.sensors]
        if self.whitener is None:
            return steering
        nearest = np.rint(hertz / self.bin_width - self.bins.start).astype(int)
        steering = self.whitener.take(nearest, axis=0, mode="clip") @ steering
        return steering / np.sqrt((np.abs(steering) ** 2).mean(axis=1, keepdims=True))

    def phases(self, vectors: NDArray, hertz: NDArray | None = None) -> NDArray:
        """Return `steering` with unit modulus, to match spectra whose levels were evened out."""
        steering = self.steering(vectors, hertz)
        is_even = self.array.is_ideal or self.whitener is not None
        return steering if is_even else steering / (np.abs(steering) + 1e-12)

    def check_size(self, values_per_bin: int) -> None:
        """Refuse a table that would not fit in memory."""
        if len(self.frequencies) * values_per_bin > MAX_TABLE_VALUES:
            raise ValueError(
                f"{len(self.frequencies)} bins, {len(self.sensors)} sensors and this many "
                "directions are past the limit. Check that positions are in metres, or narrow the "
                "band or the grid."
            )


class InSeconds(SensorArray):
    """A layout's sensors as an array whose `response` takes hertz."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout.seconds)
        self._layout = layout

    def response(self, vectors: ArrayLike, frequency: ArrayLike = 1.0) -> NDArray:
        array, sensors, speed = self._layout.array, self._layout.sensors, self._layout.speed
        return array.response(vectors, np.divide(frequency, speed))[..., sensors, :]


def band_shape(layout: Layout) -> tuple[int, int]:
    """Return the number of bands, and of bins in each. The last may be padded."""
    n_bins = len(layout.frequencies)
    width = -(-n_bins // N_BANDS)
    return -(-n_bins // width), width


def in_bands(values: NDArray, layout: Layout) -> NDArray:
    """Split a last axis of bins into (n_bands, bins_per_band), padding with zeros."""
    n_bands, width = band_shape(layout)
    padded = np.zeros((*values.shape[:-1], n_bands * width), values.dtype)
    padded[..., : values.shape[-1]] = values
    return padded.reshape(*values.shape[:-1], n_bands, width)


def aliasing_frequency(seconds: NDArray) -> float:
    """Return the hertz at which the closest sensors are half a wavelength apart."""
    gaps = pdist(seconds)
    return 1 / (2 * gaps[gaps > 0].min())


def known_band(array: SensorArray) -> tuple[float, float]:
    """Return the hertz between which the response is known: everywhere, unless it is measured."""
    learned = getattr(array, "frequencies", None)
    return (0, np.inf) if learned is None else (learned[0], learned[-1])


def choose_layout(
    array: SensorArray,
    speed: float,
    sample_rate: float,
    band: tuple[float, float] | None,
    n_fft: int | None,
    *,
    octaves: int,
    least_bins: int,
) -> Layout:
    """Choose the bins. ``octaves`` and ``least_bins`` stand in for a band or frame not given."""
    seconds = array.xyz / speed
    if band is None:
        high = min(aliasing_frequency(seconds), sample_rate / 2)
        bottom, top = known_band(array)
        high = min(high, top) if high > 2 * bottom else min(top, sample_rate / 2)
        band = max(high / 2**octaves, bottom), high
    elif np.shape(band) != (2,) or not 0 <= band[0] < band[1] <= sample_rate / 2:
        raise ValueError(
            f"{option('band')} must be a low and a high edge in hertz, rising within 0 to "
            f"{sample_rate / 2:g}, half the sample rate; got {band!r}."
        )
    low, high = band
    shortest = sample_rate * max(least_bins / (high - low), 8 * pdist(seconds).max())
    n_fft = n_fft or 2 ** int(np.ceil(np.log2(min(shortest, _MAX_FRAME))))
    # The first and last bins are real, and so cannot tell left from right.
    inner = np.fft.rfftfreq(n_fft, 1 / sample_rate)[1:-1]
    bins = 1 + np.flatnonzero((inner >= low) & (inner <= high))
    if not len(bins):
        raise ValueError("No STFT bin lies in the band. Widen the band, or raise n_fft.")
    return Layout(
        array, np.arange(len(seconds)), speed, sample_rate, n_fft, slice(bins[0], bins[-1] + 1)
    )


def check_units(metres: SensorArray, speed: float, sample_rate: float, scene: NDArray) -> None:
    """Warn of positions that are unlikely in metres, unless the scene's delays bear them out."""
    gaps = pdist(metres.xyz)
    closest, crossing = gaps[gaps > 0].min(), gaps.max() / speed * sample_rate
    if gaps.max() < _TINY_APERTURE and crossing < 0.5:
        doubt = f"The whole array is {gaps.max():.2g} m across"
    elif closest >= _WIDE_GAP and closest / speed * sample_rate > 8:
        if _longest_delay(scene, crossing) > 0.05 * crossing:
            return
        doubt = (
            f"The closest sensors are {closest:.3g} m apart, but the recording shows no delay "
            "between channels that needs so large an array"
        )
    else:
        return
    warn(f"{doubt}. Positions must be in metres: in any other unit, the angles are wrong.")


def _longest_delay(scene: NDArray, crossing: float) -> float:
    """Return the most samples by which a channel clearly leads or lags the first."""
    excerpt = scene[:, : 2**22 // len(scene)].astype(float)
    size = next_fast_len(2 * excerpt.shape[1], real=True)
    spectra = rfft(excerpt - excerpt.mean(axis=1, keepdims=True), size)
    cross = spectra[1:] * spectra[0].conj()
    # Half whitened: a narrow sound still stands above the noise, and a broad one has a sharp peak.
    correlation = np.abs(irfft(cross / np.sqrt(np.abs(cross) + 1e-300), size))
    lags = np.minimum(np.arange(size), size - np.arange(size))[correlation.argmax(axis=1)]
    clear = correlation.max(axis=1) > 9 * correlation.std(axis=1)
    return float(lags[clear & (lags <= 1.1 * crossing)].max(initial=0))
