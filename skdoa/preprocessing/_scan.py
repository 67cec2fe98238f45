"""Finding the occupied channels of a capture."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import check_number
from ..base import SceneEstimator
from ._base import as_scenes
from ._occupancy import find_bands
from ._spectra import cross_spectra

_MIN_BINS, _MAX_BINS, _MIN_FRAMES = 32, 4096, 16
_MAX_TABLE_VALUES = 2**22
# Parts of one signal, such as a carrier and its sidebands, lie closer than any channel spacing.
_SAME_SIGNAL_HZ = 4e3


class BandScanner(SceneEstimator):
    """Find the bands in which the sensors share a signal.

    A frequency is occupied where the channels are more coherent than independent noise can be,
    by the statistic ``n sum |C_ij|^2`` over the pairs of sensors, in bins of several widths. So
    the noise may have any colour and any level in each channel, and the channels need no
    calibration. Neighbouring signals are told apart by a gap, or by their directions. Noise alone
    gives a band about once in 10,000 scans.

    Parameters
    ----------
    sample_rate : float
        In hertz.
    resolution : float, optional
        The spacing of the bins, in hertz; a pure tone fills about five. By default there are up
        to 4,096 bins, and a thirty-second as many as the first scene has samples.

    Attributes
    ----------
    bands_ : ndarray of shape (n_bands, 2)
        The lowest and highest frequency of each, in hertz from the centre, rising. They are for
        all the scenes given to `fit` and `partial_fit`, taken together.
    resolution_ : float
        The spacing in use.

    See Also
    --------
    select_bands : Cuts the bands out.

    Examples
    --------
    >>> import numpy as np
    >>> from skdoa import ULA
    >>> from skdoa.preprocessing import BandScanner
    >>> tones = np.exp(2j * np.pi * np.outer([-200e3, 150e3], np.arange(50_000) / 1e6))
    >>> noise = np.random.default_rng(0).normal(size=(4, 100_000)).view(complex)
    >>> X = ULA(4).steering([20, -40]) @ tones + noise
    >>> BandScanner(sample_rate=1e6).fit(X).bands_.mean(axis=1).round(-4)
    array([-200000.,  150000.])
    """

    _needs_refit = frozenset({"sample_rate", "resolution"})

    def __init__(
        self, sample_rate: float | None = None, *, resolution: float | None = None
    ) -> None:
        self.sample_rate = sample_rate
        self.resolution = resolution

    def _check_scenes(self, X: ArrayLike, n_sensors: int | None) -> NDArray:
        check_number(self.sample_rate, "sample_rate", 0, above=True)
        check_number(self.resolution, "resolution", 0, above=True, optional=True)
        return as_scenes(X, n_sensors)

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Find the bands that are occupied in the scenes ``X``. ``y`` is ignored."""
        scenes = self._check_scenes(X, None)
        _, n_sensors, n_samples = scenes.shape
        most = _MAX_TABLE_VALUES // n_sensors**2
        if self.resolution:
            size = max(_MIN_BINS, round(float(self.sample_rate or 0) / self.resolution))
        else:
            size = 2 ** int(np.log2(max(_MIN_BINS, min(n_samples / 32, _MAX_BINS, most))))
        if size > most:
            raise ValueError(
                f"{size} bins for {n_sensors} sensors are past the limit of {_MAX_TABLE_VALUES} "
                "bins times sensors squared. Scan with fewer channels, or a coarser resolution."
            )
        if n_samples < size * _MIN_FRAMES // 2:
            raise ValueError(
                f"A scene of {n_samples} samples is too short to scan. It needs at least "
                f"{size * _MIN_FRAMES // 2} snapshots, and many more to part narrow channels."
            )
        self._sums: NDArray = np.zeros((size, n_sensors, n_sensors), complex)
        self._moments, self.n_features_in_ = np.zeros(2), n_sensors
        self._mark_fitted()
        return self._add(scenes)

    def partial_fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Add the next scenes of a stream, and find the bands again. ``y`` is ignored."""
        if not self.__sklearn_is_fitted__():
            return self.fit(X)
        scenes = self._check_fitted_scenes(X)
        return self._add(scenes) if scenes.shape[2] >= len(self._sums) else self

    def _add(self, scenes: NDArray) -> Self:
        size, rate = len(self._sums), float(self.sample_rate or 0)
        # Overlap finds a burst at the edge of a frame, but a long scene cannot afford it live.
        hop = size if scenes.shape[2] > max(32 * size, 2**17) else size // 2
        sums, levels = cross_spectra(scenes, size, hop)
        self._sums = self._sums + sums
        self._moments = self._moments + np.array([levels.sum(), (levels**2).sum()])
        # Frames of unequal level count for fewer.
        n_frames = self._moments[0] ** 2 / self._moments[1] if self._moments[1] else len(levels)
        self.resolution_ = rate / size
        reach = max(2, min(_SAME_SIGNAL_HZ / self.resolution_, size / 50))
        edges = np.reshape(find_bands(self._sums, n_frames, reach), (-1, 2))
        self.bands_ = ((edges - size // 2 - 0.5) * self.resolution_).clip(-rate / 2, rate / 2)
        return self
