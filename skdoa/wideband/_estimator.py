"""The estimator for real-valued wideband recordings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import (
    check_choice,
    check_counts,
    check_number,
    check_waveforms,
)
from .._wording import either, option
from ..arrays import SensorArray
from ..base import DirectionEstimator
from ..diagnostics import Detections, check_channels
from ..directions import Elevation, check_elevation, direction_space
from ._incoherent import IncoherentSpectrum
from ._layout import check_units, choose_layout
from ._power import source_powers
from ._voting import PatchVoting

METHODS = ("evidence", "music", "mvdr", "bartlett")
_N_PIECES, _PIECE = 8, 1024
# Pickles leave these out, or hold older forms of them.
_TABLES = ("_layout", "_patch_layout", "_voting", "_incoherent", "_listeners", "_spectra")
_LATER_PARAMETERS = {"elevation": None, "threshold": 0.5, "channels": None}


class WidebandEstimator(DirectionEstimator):
    """Counts and locates sounds, from microphones or hydrophones.

    ``X`` is real, of shape (n_scenes, n_sensors, n_samples). Each patch of time and frequency votes
    for the direction that it matches best. A vote weighs more where the power has just risen, since
    the direct sound arrives before its echoes; where the patch is a single plane wave; and where it
    is loud. Talkers seldom share a patch, so there may be more of them than microphones. Sources
    are assumed to be distant, and still during a scene.

    A dead, hissing or unplugged microphone is flagged, and left out.

    Parameters
    ----------
    positions : array-like of shape (n_sensors,), (n_sensors, 2) or (n_sensors, 3)
        x, y and optionally z, in metres. A single coordinate is y.
    sample_rate : float
        In hertz.
    band : (float, float), optional
        Hertz. By default it ends where the closest sensors are half a wavelength apart, or at half
        the sample rate if that is lower. It spans four octaves for "evidence", and otherwise three.
    speed : float, default=343
        Of propagation, in metres a second: about 1500 in water.
    method : {"evidence", "music", "mvdr", "bartlett"}, default="evidence"
        The last three average that spectrum over the STFT bins, each divided by its highest value,
        so that every frequency has one vote however quiet it is. They give no confidence, and
        leave counting to "evidence".
    n_sources : int or "auto", default=1
        "auto" counts, down to none. Given fewer than it finds, "evidence" keeps the loudest.
    n_fft : int, optional
        Samples in a frame. By default the power of two that puts 64 or more bins in the band (32
        for the other methods) and spans eight crossings of the array.
    grid : array-like of shape (n_grid,), optional
        Azimuths to search, in degrees. By default the array's whole field of view.
    max_sources : int, default=8
        Width of a prediction.
    elevation : None, float, (float, float) or True, default=None
        None gives azimuths alone, and a number fixes the sources' elevation in degrees. A pair
        searches that range, and True all that the array tells apart.
    threshold : float, default=0.5
        The least confidence of a source that "auto" counts.
    channels : sequence of int, optional
        The numbers by which warnings call the sensors. By default they count from 0.

    Attributes
    ----------
    array_ : SensorArray
        The geometry, in wavelengths of the lowest bin.
    space_ : DirectionSpace
        The directions that are searched.
    grid_ : ndarray of shape (n_grid,) or (n_grid, 2)
        Degrees over which `spectrum` is given.
    frequencies_ : ndarray of shape (n_bins,)
        The bins in use, in hertz.
    n_features_in_ : int
        The number of sensors.

    See Also
    --------
    MUSICEstimator : For complex snapshots of one frequency.

    Examples
    --------
    A noise from 60°, and then a pause:

    >>> import numpy as np
    >>> from skdoa import WidebandEstimator
    >>> positions = 0.03 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    >>> lead = positions @ [np.cos(np.pi / 3), np.sin(np.pi / 3)] / 343
    >>> shift = np.exp(2j * np.pi * np.outer(lead, np.fft.rfftfreq(8000, 1 / 16000)))
    >>> rng = np.random.default_rng(0)
    >>> X = 0.02 * rng.normal(size=(2, 4, 8000))
    >>> X[0] += np.fft.irfft(shift * np.fft.rfft(rng.normal(size=8000)))
    >>> estimator = WidebandEstimator(positions=positions, sample_rate=16000, n_sources="auto")
    >>> estimator.fit(X).predict(X)[:, :2].round()
    array([[60., nan],
           [nan, nan]])
    """

    def __init__(
        self,
        *,
        positions: ArrayLike | None = None,
        sample_rate: float | None = None,
        band: tuple[float, float] | None = None,
        speed: float = 343.0,
        method: str = "evidence",
        n_sources: int | str = 1,
        n_fft: int | None = None,
        grid: ArrayLike | None = None,
        max_sources: int = 8,
        elevation: Elevation = None,
        threshold: float = 0.5,
        channels: Sequence[int] | None = None,
    ) -> None:
        self.positions = positions
        self.sample_rate = sample_rate
        self.band = band
        self.speed = speed
        self.method = method
        self.n_sources = n_sources
        self.n_fft = n_fft
        self.grid = grid
        self.max_sources = max_sources
        self.elevation = elevation
        self.threshold = threshold
        self.channels = channels

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in super().__getstate__().items() if name not in _TABLES}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_LATER_PARAMETERS | {k: state[k] for k in state if k not in _TABLES})
        if "n_features_in_" in state:
            # A parameter that was changed after fit may be invalid, so the fitted ones go first.
            latest = self.get_params(deep=False)
            vars(self).update(state.get("_applied", {}))
            with self._fitting() as fitted:
                fitted._configure(*fitted._check_parameters())
            self.set_params(**latest)

    def _check_scenes(self, X: ArrayLike, n_sensors: int | None) -> NDArray:
        return check_waveforms(X, n_sensors, warn_of=())

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Check the parameters, and lay out the bins and the grid. ``y`` is ignored."""
        metres, sample_rate = self._check_parameters()
        scenes = self._check_scenes(X, metres.n_sensors)
        with self._fitting() as fitted:
            fitted._configure(metres, sample_rate)
            loudest = scenes[scenes[:, 0].max(axis=1).argmax()]
            check_units(metres, self.speed, sample_rate, loudest)
        return self

    def _reconfigure(self, changed: frozenset[str]) -> None:
        checked = self._check_parameters()
        if changed - {"threshold", "max_sources", "channels"}:
            self._configure(*checked)

    def _check_parameters(self) -> tuple[SensorArray, float]:
        if self.positions is None:
            raise ValueError("WidebandEstimator needs the sensors' positions, in metres.")
        if self.sample_rate is None:
            raise ValueError(f"The wideband method needs {option('sample_rate')}, in hertz.")
        check_number(self.sample_rate, "sample_rate", 0, above=True)
        check_number(self.speed, "speed", 0, above=True)
        check_number(self.n_fft, "n_fft", 8, 2**20, whole=True, optional=True)
        check_number(self.threshold, "threshold", 0, 1)
        check_choice(self.method, "method", METHODS)
        self._check_max_sources()
        metres = SensorArray(self.positions)
        if self.channels is not None and np.shape(self.channels) != (metres.n_sensors,):
            raise ValueError(f"channels must hold a number for each of {metres.n_sensors} sensors.")
        if isinstance(self.n_sources, str):
            check_choice(self.n_sources, "n_sources", ("auto",))
        else:
            check_counts(self.n_sources, 1, self._count_limit(metres.n_sensors), self.max_sources)
        return metres, self.sample_rate

    def _count_limit(self, n_sensors: int) -> int:
        return max(n_sensors, self.max_sources + 1) if self.method == "evidence" else n_sensors

    def _configure(self, metres: SensorArray, sample_rate: float) -> None:
        given = metres, self.speed, sample_rate, self.band, self.n_fft
        layout = self._patch_layout = choose_layout(*given, octaves=4, least_bins=64)
        if self.method != "evidence":
            layout = choose_layout(*given, octaves=3, least_bins=32)
        lowest, highest = (
            SensorArray(metres.positions * f / self.speed) for f in layout.frequencies[[0, -1]]
        )
        space = direction_space(highest, self.grid, self.elevation, aliases=False)
        if self.method != "evidence":
            layout.check_size(metres.n_sensors * max(len(space.grid), metres.n_sensors))
        self._layout, self.space_ = layout, space
        self._build_tables()
        if self.method == "evidence" or self.n_sources == "auto":
            self._voting.table  # noqa: B018 (a table that is too large is refused by fit)
        self.array_, self.grid_, self.frequencies_ = lowest, space.grid, layout.frequencies
        self.n_features_in_ = metres.n_sensors

    def _build_tables(self) -> None:
        any_height = check_elevation(self.elevation) is None
        self._voting = PatchVoting(self._patch_layout, self.space_, any_height)
        self._incoherent = IncoherentSpectrum(self._layout, self.space_, self.method)

    @property
    def _leaves_out_channels(self) -> bool:
        return True

    def _faults(self, scenes: NDArray) -> NDArray:
        # Pieces spread along each scene are several times as quick to judge.
        if scenes.shape[2] > _N_PIECES * _PIECE:
            starts = np.linspace(0, scenes.shape[2] - _PIECE, _N_PIECES).astype(int)
            scenes = np.concatenate([scenes[..., at : at + _PIECE] for at in starts], axis=2)
        return check_channels(scenes)

    def _on_channels(self, kept: NDArray) -> Self:
        # The band and the directions stay those of the whole array.
        twin, sensors = self._shallow_copy(), np.flatnonzero(kept)
        twin._layout = replace(self._layout, sensors=sensors)
        twin._patch_layout = replace(self._patch_layout, sensors=sensors)
        twin._build_tables()
        return twin

    def _detections(self, *request: Any, **options: Any) -> Detections:
        found = super()._detections(*request, **options)
        found.channel_numbers = self.channels
        choose = either("leave them out of X", "choose the microphones with --channels")
        advice = f"If the board also sends processed or playback channels, {choose}"
        found.flag("channel", found.flagged("channel"), advice)
        return found

    def _counts(self, n_scenes: int, counts: NDArray | None) -> list[Any]:
        if counts is not None:
            return counts.tolist()
        return [None if self.n_sources == "auto" else int(np.ravel(self.n_sources)[0])] * n_scenes

    def _count_for_bins(self, scene: NDArray, count: int | None) -> int:
        if count is not None:
            return count
        most = min(self.max_sources, len(scene) - 1)
        return len(self._voting.locate(scene, None, most, self.threshold)[0])

    def spectrum(self, X: ArrayLike, n_sources: ArrayLike | None = None) -> NDArray:
        """Return the votes for each direction, from 0 to 1, of shape (n_scenes, n_grid)."""
        scenes, counts = self._check_request(X, n_sources)
        spectra, told = np.empty((len(scenes), len(self.grid_))), self._counts(len(scenes), counts)
        twin: Any
        for rows, kept, twin in self._working_groups(self._faults(scenes)):
            for row in np.arange(len(scenes))[rows]:
                spectra[row] = twin._spectrum(
                    scenes[row] if kept is None else scenes[row, kept], told[row]
                )
        return spectra

    def _spectrum(self, scene: NDArray, count: int | None) -> NDArray:
        if self.method == "evidence":
            return self._voting.spectrum(scene)
        return self._incoherent.analyse(scene, self._count_for_bins(scene, count))[0]

    def _detect(self, scenes: NDArray, counts: NDArray | None) -> tuple[NDArray, NDArray | None]:
        vectors = np.full((len(scenes), self.max_sources, 3), np.nan)
        confidence = np.full(vectors.shape[:2], np.nan)
        for row, count in enumerate(self._counts(len(scenes), counts)):
            if self.method == "evidence":
                found, sure = self._voting.locate(
                    scenes[row], count, self.max_sources, self.threshold
                )
                confidence[row, : len(found)] = sure
            else:
                found = self._incoherent.locate(
                    scenes[row], self._count_for_bins(scenes[row], count)
                )
            vectors[row, : len(found)] = found
        return self.space_.to_angles(vectors), confidence if self.method == "evidence" else None

    def _locate(self, scenes: NDArray, counts: NDArray | None) -> NDArray:
        return self._detect(scenes, counts)[0]

    def _review(self, scenes: NDArray, found: Detections) -> None:
        """Say nothing of aliases, which move with frequency and wash out."""

    def _powers(self, scenes: NDArray, angles: NDArray) -> NDArray:
        powers = np.full(angles.shape[:2], np.nan)
        for row, vectors in enumerate(self.space_.to_vectors(angles)):
            if (found := ~np.isnan(vectors[:, 0])).any():
                heights = self._voting.table.raised(vectors[found])
                powers[row, found] = source_powers(scenes[row], self._layout, heights)
        return powers
