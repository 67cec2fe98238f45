"""Real-valued wideband recordings, from microphones and hydrophones."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._grids import grid_period, search_grid
from ..._validation import check_choice, check_counts, check_number, check_waveforms, chunks
from ...arrays import SensorArray
from ...base import DirectionEstimator, keep_strongest
from ...peaks import find_peaks, refine_peaks

METHODS = ("music", "mvdr", "bartlett")
_MAX_TABLE_VALUES = 2**27


class WidebandEstimator(DirectionEstimator):
    """Directions from real waveforms: a spectrum for each STFT bin, normalised and averaged.

    ``X`` is real, of shape (n_scenes, n_sensors, n_samples). Each bin's spectrum is divided by
    its highest value, so every frequency in the band has one vote.

    Parameters
    ----------
    positions : array-like of shape (n_sensors,), (n_sensors, 2) or (n_sensors, 3)
        x, y and optionally z, in metres. A single coordinate is y.
    sample_rate : float
        In hertz.
    band : (float, float), optional
        Hertz. By default the three octaves below the frequency at which the closest sensors are
        half a wavelength apart, or below half the sample rate if that is lower.
    speed : float, default=343
        Of propagation, in metres a second: about 1500 in water.
    method : {"music", "mvdr", "bartlett"}, default="music"
        The spectrum of each bin.
    n_sources : int, default=1
        Echoes defeat counting by eigenvalues, so the count is given.
    n_fft : int, optional
        Samples in a frame. By default the power of two that puts 32 or more bins in the band and
        spans eight crossings of the array. A shorter scene is padded with zeros.
    grid : array-like of shape (n_grid,), optional
        Degrees to search. By default the array's whole field of view.
    max_sources : int, default=8
        Width of a prediction.

    Attributes
    ----------
    grid_ : ndarray of shape (n_grid,)
        Degrees over which `spectrum` is given.
    frequencies_ : ndarray of shape (n_bins,)
        The bins in use, in hertz.
    """

    positions: ArrayLike
    sample_rate: float
    band: tuple[float, float] | None
    speed: float
    method: str
    n_sources: int
    n_fft: int | None

    def __init__(
        self,
        *,
        positions: ArrayLike | None = None,
        sample_rate: float | None = None,
        band: tuple[float, float] | None = None,
        speed: float = 343.0,
        method: str = "music",
        n_sources: int = 1,
        n_fft: int | None = None,
        grid: ArrayLike | None = None,
        max_sources: int = 8,
    ) -> None:
        self._store(locals())

    def _check_scenes(self, X: ArrayLike, n_sensors: int | None) -> NDArray:
        return check_waveforms(X, n_sensors)

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Check the parameters, and lay out the bins and the grid. ``y`` is ignored."""
        if self.positions is None:
            raise ValueError("WidebandEstimator needs the sensors' positions, in metres.")
        check_number(self.sample_rate, "sample_rate", 0, above=True)
        check_number(self.speed, "speed", 0, above=True)
        check_number(self.n_fft, "n_fft", 8, 2**20, whole=True, optional=True)
        check_choice(self.method, "method", METHODS)
        self._check_max_sources()
        metres = SensorArray(self.positions)
        self._check_scenes(X, metres.n_sensors)
        check_counts(self.n_sources, 1, metres.n_sensors, self.max_sources)

        low, high = self._band(metres)
        shortest = self.sample_rate * max(32 / (high - low), 8 * metres.aperture / self.speed)
        n_fft = self.n_fft or 2 ** int(np.ceil(np.log2(min(shortest, 2**20))))
        frequencies = np.fft.rfftfreq(n_fft, 1 / self.sample_rate)
        # The first and last bins are real, and so cannot tell left from right.
        bins = 1 + np.flatnonzero((frequencies[1:-1] >= low) & (frequencies[1:-1] <= high))
        if not len(bins):
            raise ValueError("No STFT bin lies in the band. Widen the band, or raise n_fft.")

        # Aliases move with frequency and wash out, so only the lowest bin limits the field of view.
        lowest, highest = (
            SensorArray(metres.positions * f / self.speed) for f in frequencies[bins[[0, -1]]]
        )
        grid = search_grid(lowest, self.grid)
        if self.grid is None:
            grid = highest.default_grid(lowest.field_of_view)
        if len(bins) * metres.n_sensors * max(len(grid), metres.n_sensors) > _MAX_TABLE_VALUES:
            raise ValueError(
                f"{len(bins)} bins, {metres.n_sensors} sensors and {len(grid)} directions are past "
                "the limit. Check that positions are in metres, or narrow the band or the grid."
            )
        self.array_, self.grid_, self.frequencies_ = lowest, grid, frequencies[bins]
        self._n_fft, self._bins = n_fft, bins
        self._grid_steering = self._steering(grid)
        self.n_features_in_ = metres.n_sensors
        return self

    def _band(self, metres: SensorArray) -> tuple[float, float]:
        if self.band is None:
            gaps = np.linalg.norm(metres.positions[:, None] - metres.positions, axis=2)
            high = min(self.speed / (2 * gaps[gaps > 0].min()), self.sample_rate / 2)
            return high / 8, high
        if (
            np.shape(self.band) != (2,)
            or not 0 <= self.band[0] < self.band[1] <= self.sample_rate / 2
        ):
            raise ValueError(
                f"band must be (low, high) in hertz, rising within 0 to {self.sample_rate / 2:g}, "
                f"half the sample rate; got {self.band!r}."
            )
        return self.band

    def _steering(self, angles: NDArray) -> NDArray:
        ratio = (self.frequencies_ / self.frequencies_[0])[:, None, None]
        return np.exp(2j * np.pi * ratio * self.array_.path_lengths(angles))

    def _bin_covariances(self, scene: NDArray) -> NDArray:
        n_fft, (n_sensors, n_samples) = self._n_fft, scene.shape
        hop, window = n_fft // 4, np.hanning(n_fft + 1)[:-1]
        offset = scene.mean(axis=1, keepdims=True, dtype=float)
        # Frames overhang both ends, so that a click at the very start is heard in full.
        starts = np.arange(hop - n_fft, n_samples, hop)
        covariance = np.zeros((len(self._bins), n_sensors, n_sensors), complex)
        for part in chunks(len(starts), n_sensors * n_fft, 2**20):
            index = starts[part, None] + np.arange(n_fft)
            inside = (index >= 0) & (index < n_samples)
            frames = (scene[:, index.clip(0, n_samples - 1)] - offset[..., None]) * (
                window * inside
            )
            snapshots = np.fft.rfft(frames)[..., self._bins].transpose(2, 0, 1)
            covariance += snapshots @ snapshots.conj().swapaxes(1, 2)
        power = np.einsum("nii->n", covariance).real / n_sensors
        return covariance / np.where(power > 0, power, 1)[:, None, None]

    def _analyse(self, scene: NDArray, count: int) -> tuple[NDArray, Any]:
        """Return the scene's spectrum over the grid, and a function that gives it elsewhere."""
        matrices, identity = self._bin_covariances(scene), np.eye(len(scene))
        if not matrices.any():
            return np.zeros(len(self.grid_)), np.zeros_like
        if self.method == "music":
            noise = np.linalg.eigh(matrices)[1][:, :, : len(scene) - count]
            # Without the floor, a clean bin's peak would be narrower than the grid's step.
            matrices = noise @ noise.conj().swapaxes(1, 2) + 1e-3 * identity
        elif self.method == "mvdr":
            matrices = np.linalg.inv(matrices + 1e-2 * identity)

        def by_bin(steering: NDArray) -> NDArray:
            form = np.maximum((steering.conj() * (matrices @ steering)).real.sum(axis=1), 1e-30)
            return form if self.method == "bartlett" else 1 / form

        spectra = by_bin(self._grid_steering)
        votes = 1 / (len(spectra) * spectra.max(axis=1))
        return votes @ spectra, lambda angles: (votes @ by_bin(self._steering(angles[0])))[None]

    def _counts(self, scenes: NDArray, counts: NDArray | None) -> NDArray:
        given = self.n_sources if counts is None else counts
        return check_counts(given, len(scenes), scenes.shape[1], self.max_sources)

    def spectrum(self, X: ArrayLike, n_sources: ArrayLike | None = None) -> NDArray:
        """Return the mean of the bins' spectra, from 0 to 1, of shape (n_scenes, n_grid)."""
        scenes, counts = self._check_request(X, n_sources)
        pairs = zip(scenes, self._counts(scenes, counts), strict=True)
        return np.array([self._analyse(scene, count)[0] for scene, count in pairs])

    def _locate(self, scenes: NDArray, counts: NDArray | None) -> NDArray:
        counts, period = self._counts(scenes, counts), grid_period(self.array_, self.grid_)
        angles = np.empty((len(scenes), self.max_sources))
        for index, (scene, count) in enumerate(zip(scenes, counts, strict=True)):
            spectrum, elsewhere = self._analyse(scene, count)
            peaks = find_peaks(spectrum[None], self.grid_, self.max_sources, period=period)[0]
            angles[index] = refine_peaks(peaks, self.grid_, elsewhere, period=period)
        return keep_strongest(angles, counts, self.max_sources)
