"""Cutting one radio channel out of a wider capture."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import check_number, chunks
from .._wording import option
from ._base import SceneTransformer, as_scenes, carry_assumption
from ._spectra import fade, fast_length

_MIN_BINS = 4


class BandSelector(SceneTransformer):
    """Keep one band of frequencies, at the lowest sample rate that holds it.

    Each scene is faded in and out, and the band is cut from its Fourier transform. The samples
    that come back are as many as the band has independent ones, so white noise stays white, as
    counting needs. What lies in the band keeps its power, and is moved to the centre.

    Scenes do not affect each other, so a stream may be passed in any batches. The outer half of
    each fade is lost: a sixteenth of a short scene at each end, and about 16 of the new samples
    of a long one. A scene that gives 256 snapshots or more rejects by over 60 dB whatever lies a
    tenth of the band's width outside it. A shorter one needs a wider gap, in proportion.

    Parameters
    ----------
    band : (float, float)
        The lowest and highest frequency, in hertz from the centre of the capture.
    sample_rate : float
        Of ``X``, in hertz.
    frequency : float, optional
        The capture's centre frequency. With it, ``band`` may be absolute.

    Attributes
    ----------
    band_ : (float, float)
        The band, in hertz from the centre.
    sample_rate_ : float
        Of the result, for scenes as long as those given to `fit`.

    See Also
    --------
    BandScanner : Finds the occupied bands.
    select_bands : Cuts out several bands for the price of one.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.pipeline import make_pipeline
    >>> from skdoa import ULA, MUSICEstimator
    >>> from skdoa.preprocessing import BandSelector
    >>> tones = np.exp(2j * np.pi * np.outer([100e3, 150e3], np.arange(50_000) / 1e6))
    >>> X = ULA(4).steering([20, -40]) * [1, 30] @ tones
    >>> selector = BandSelector(band=(94e3, 106e3), sample_rate=1e6)
    >>> make_pipeline(selector, MUSICEstimator(n_sources=1)).fit(X).predict(X)[:, 0].round()
    array([20.])
    """

    def __init__(
        self,
        band: tuple[float, float] | None = None,
        sample_rate: float | None = None,
        *,
        frequency: float | None = None,
    ) -> None:
        self.band = band
        self.sample_rate = sample_rate
        self.frequency = frequency

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Check the band against the scenes ``X``. ``y`` is ignored."""
        _, n_sensors, n_samples = self._check_scenes(X, None).shape
        self._tune(n_samples)
        self.n_features_in_ = n_sensors
        self._mark_fitted()
        return self

    def _tune(self, n_samples: int) -> None:
        band = relative_band(self.band, self.sample_rate, self.frequency)
        size, rate = fast_length(n_samples), float(self.sample_rate or 0)
        self.sample_rate_ = len(_bins(band, rate, n_samples)) * rate / size
        self.band_, self._n_samples = band, n_samples

    def _reconfigure(self, changed: frozenset[str]) -> None:
        self._tune(self._n_samples)

    def transform(self, X: ArrayLike) -> NDArray:
        """Return the band, as scenes of shape (n_scenes, n_sensors, fewer snapshots)."""
        scenes = self._check_fitted_scenes(X)
        return carry_assumption(X, _select(scenes, [self.band_], float(self.sample_rate or 0))[0])


def select_bands(
    X: ArrayLike,
    bands: Iterable[tuple[float, float]],
    sample_rate: float,
    *,
    delays: ArrayLike | None = None,
) -> list[NDArray]:
    """Return what `BandSelector` gives for each of several bands, from one Fourier transform.

    Parameters
    ----------
    X : complex array-like of shape (n_scenes, n_sensors, n_snapshots)
        A 2-D array is one scene.
    bands : array-like of shape (n_bands, 2)
        In hertz from the centre. All share the fade that the narrowest needs.
    sample_rate : float
        In hertz.
    delays : array-like of shape (n_sensors,), optional
        Each channel's lag, of at most one sample, to remove on the way.

    Examples
    --------
    >>> import numpy as np
    >>> from skdoa.preprocessing import select_bands
    >>> [x.shape for x in select_bands(np.ones((4, 8000), complex), [(-80, 0), (0, 160)], 1000)]
    [(1, 4, 560), (1, 4, 1120)]
    """
    checked = [relative_band(band, sample_rate) for band in bands]
    scenes, lags = as_scenes(X), None if delays is None else np.asarray(delays, float)
    if lags is not None and (lags.shape != scenes.shape[1:2] or not (np.abs(lags) <= 1).all()):
        raise ValueError(
            f"delays must be {scenes.shape[1]} numbers from -1 to 1. For more, use Calibrator."
        )
    selected = _select(scenes, checked, sample_rate, lags) if checked else []
    return [carry_assumption(X, scenes) for scenes in selected]


def relative_band(band: Any, sample_rate: Any, frequency: Any = None) -> tuple[float, float]:
    """Check that a capture holds a band, and return it in hertz from the centre.

    The arguments are those of `BandSelector`.

    Examples
    --------
    >>> from skdoa.preprocessing import relative_band
    >>> relative_band((433.1e6, 433.2e6), 2.4e6, frequency=433e6)
    (100000.0, 200000.0)
    """
    check_number(sample_rate, "sample_rate", 0, above=True)
    check_number(frequency, "frequency", 0, optional=True)
    if np.shape(band) != (2,) or not -np.inf < band[0] < band[1] < np.inf:
        raise ValueError(f"The band must be (low, high) in hertz, and rise; got {band!r}.")
    edge = sample_rate / 2
    # Where both readings fit, as on short wave, the frequency was given to be used.
    for centre in (frequency or 0, 0):
        if centre - edge <= band[0] and band[1] <= centre + edge:
            return float(band[0] - centre), float(band[1] - centre)
    absolute = (
        f"or {frequency - edge:.10g} to {frequency + edge:.10g} Hz"
        if frequency
        else f"and absolute frequencies need the carrier's {option('frequency')}"
    )
    raise ValueError(
        f"The band from {band[0]:.10g} to {band[1]:.10g} Hz is outside the capture, which spans "
        f"±{edge:.10g} Hz from its centre, {absolute}."
    )


def _bins(band: tuple[float, float], sample_rate: float, n_samples: int) -> NDArray:
    size = fast_length(n_samples)
    bins = np.arange(*np.ceil(np.multiply(band, size / sample_rate) - 1e-6).astype(int))
    if len(bins) < _MIN_BINS:
        width = band[1] - band[0]
        raise ValueError(
            f"A scene of {n_samples} samples is too short to single out a band {width:.4g} Hz "
            f"wide. It needs {_MIN_BINS * sample_rate / width:.0f} snapshots, and better "
            f"{256 * sample_rate / width:.0f}. Or widen the band, which is in hertz."
        )
    return bins


def _select(
    scenes: NDArray,
    bands: list[tuple[float, float]],
    sample_rate: float,
    lags: NDArray | None = None,
) -> list[NDArray]:
    from scipy import fft

    n_scenes, n_sensors, n_samples = scenes.shape
    size = fast_length(n_samples)
    chosen = [_bins(band, sample_rate, n_samples) for band in bands]
    # Cut off sharply, a loud neighbour would splash across every band.
    step = size / min(map(len, chosen))
    wanted = min(max(n_samples / 8, 3 * step), max(32 * step, 2048), n_samples / 2)
    rise = fade(int(wanted))
    length, real = len(rise), scenes.real.dtype

    plans, results = [], []
    for bins in chosen:
        times = np.arange(len(bins)) * size / len(bins)
        inward = np.minimum(times, n_samples - 1 - times)
        kept = (inward >= (length - 1) / 2) & (times < n_samples - length / 2)
        gain = np.interp(inward[kept], np.arange(length), rise, right=1) * size / len(bins)
        plans.append((fft.ifftshift(bins), kept, (1 / gain).astype(real)))
        results.append(np.empty((n_scenes * n_sensors, kept.sum()), scenes.dtype))
    for part in chunks(n_scenes * n_sensors, size, 2**17):
        rows, channels = np.divmod(np.arange(part.start, part.stop), n_sensors)
        faded = scenes[rows, channels]
        faded[:, :length] *= rise.astype(real)
        faded[:, -length:] *= rise[::-1].astype(real)
        spectrum = fft.fft(faded, size, overwrite_x=True)
        for result, (bins, kept, scale) in zip(results, plans, strict=True):
            inside = spectrum[:, bins]
            if lags is not None:
                inside *= np.exp(2j * np.pi / size * np.outer(lags[channels], bins))
            result[part] = fft.ifft(inside, overwrite_x=True)[:, kept] * scale
    return [result.reshape(n_scenes, n_sensors, -1) for result in results]
