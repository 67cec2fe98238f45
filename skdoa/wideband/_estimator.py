"""The estimator for real-valued wideband recordings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import (
    azimuth_order,
    check_choice,
    check_counts,
    check_number,
    check_waveforms,
)
from .._wording import either, option
from ..arrays import SensorArray
from ..base import DirectionEstimator
from ..beamforming import separate_sounds
from ..diagnostics import Detections, check_channels
from ..directions import Elevation, direction_space
from ._background import check_background
from ._error import Error
from ._incoherent import IncoherentSpectrum
from ._layout import InSeconds, check_units, choose_layout
from ._locator import Locator
from ._microphones import describe_reversed, find_reversed, find_strangers
from ._source import Source, margins

METHODS = ("evidence", "music", "mvdr", "bartlett")
_N_PIECES, _PIECE = 8, 1024
# Degrees within which a source that is found is one that `extract` was asked for.
_SAME_SOUND = 20
# Pickles leave these out, or hold older forms of them.
_TABLES = ("_layout", "_patch_layout", "_locator", "_incoherent", "_listeners", "_spectra")
_LATER_PARAMETERS = {"elevation": None, "threshold": 0.5, "channels": None, "background": None}


class WidebandEstimator(DirectionEstimator):
    """Counts and locates sounds, from microphones or hydrophones.

    ``X`` is real, of shape (n_scenes, n_sensors, n_samples). Each patch of time and frequency votes
    for the direction that it matches best. A vote weighs more where the power has just risen, since
    the direct sound arrives before its echoes; where the patch is a single plane wave; and where it
    is loud. Talkers seldom share a patch, so there may be more of them than microphones. Sources
    are assumed to be distant, and still during a scene.

    A dead, hissing or unplugged microphone is flagged and left out, and one that is wired in
    reverse is flagged and inverted.

    Parameters
    ----------
    positions : array-like of shape (n_sensors,), (n_sensors, 2) or (n_sensors, 3), or SensorArray
        x, y and optionally z, in metres. A single coordinate is y. A `~skdoa.MeasuredArray` that
        was learned from sound brings its own response, and its own ``speed``.
    sample_rate : float
        In hertz.
    band : (float, float), optional
        Hertz. By default it ends where the closest sensors are half a wavelength apart, or at half
        the sample rate if that is lower. It spans four octaves for "evidence", and otherwise three.
        Unless it is given, "evidence" also finds tones outside it, and loud sounds above it.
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
    background : array-like of shape (n_sensors, n_samples), optional
        Some seconds with the sources off, at the same gain. Its steady noises are suppressed and
        not reported, and a scene in which they have changed is flagged.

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
        positions: ArrayLike | SensorArray | None = None,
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
        background: ArrayLike | None = None,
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
        self.background = background

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in super().__getstate__().items() if name not in _TABLES}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_LATER_PARAMETERS | {k: state[k] for k in state if k not in _TABLES})
        if "n_features_in_" in state:
            # A parameter that was changed after fit may be invalid, so the fitted ones go first.
            latest = self.get_params(deep=False)
            self.__dict__.update(state.get("_applied", {}))
            with self._fitting() as fitted:
                fitted._configure(*fitted._check_parameters())
            self.set_params(**latest)

    def _check_scenes(self, X: ArrayLike, n_sensors: int | None) -> NDArray:
        return check_waveforms(X, n_sensors, warn_of_faults=False)

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Check the parameters, and lay out the bins and the grid. ``y`` is ignored."""
        metres, sample_rate = self._check_parameters()
        scenes = self._check_scenes(X, metres.n_sensors)
        with self._fitting() as fitted:
            fitted._configure(metres, sample_rate)
            loudest = scenes[scenes[:, 0].max(axis=1).argmax()]
            if metres.is_ideal:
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
        metres = self.positions
        if not isinstance(metres, SensorArray):
            metres = SensorArray(metres)
        elif not metres.is_ideal and getattr(metres, "frequencies", ()) is None:
            raise ValueError("This array's response was learned from IQ data, and not from sound.")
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
        speed = getattr(metres, "speed", self.speed)
        given = metres, speed, sample_rate, self.band, self.n_fft
        layout = self._patch_layout = choose_layout(*given, octaves=4, least_bins=64)
        if self.method != "evidence":
            layout = choose_layout(*given, octaves=3, least_bins=32)
        lowest, highest = (
            SensorArray(metres.positions * f / speed) for f in layout.frequencies[[0, -1]]
        )
        space = direction_space(highest, self.grid, self.elevation, aliases=False)
        if self.method != "evidence":
            layout.check_size(metres.n_sensors * max(len(space.grid), metres.n_sensors))
        self._layout, self.space_ = layout, space
        self._build_tables()
        if self.method == "evidence" or self.n_sources == "auto":
            self._locator.voting.table  # noqa: B018 (a table that is too large is refused by fit)
        self.array_, self.grid_, self.frequencies_ = lowest, space.grid, layout.frequencies
        self.n_features_in_ = metres.n_sensors

    def _build_tables(self) -> None:
        noise = None
        if self.background is not None:
            if self.method != "evidence":
                raise ValueError(f'{option("background")} needs the method "evidence".')
            scenes = check_background(self.background, self._layout)[:, self._layout.sensors]
            noise = np.array([self._in_phase(scene)[0] for scene in scenes])
        keeps_to_band = self.band is not None or self.method != "evidence"
        self._locator = Locator(
            self._patch_layout, self.space_, self.elevation, keeps_to_band, noise
        )
        self._incoherent = IncoherentSpectrum(self._layout, self.space_, self.method)

    @property
    def _leaves_out_channels(self) -> bool:
        return True

    def _faults(self, scenes: NDArray) -> NDArray:
        strangers = np.array([find_strangers(scene, self._patch_layout) for scene in scenes])
        # Pieces spread along each scene are several times as quick to judge.
        if scenes.shape[2] > _N_PIECES * _PIECE:
            starts = np.linspace(0, scenes.shape[2] - _PIECE, _N_PIECES).astype(int)
            scenes = np.concatenate([scenes[..., at : at + _PIECE] for at in starts], axis=2)
        faults = check_channels(scenes)
        return np.where(strangers & (faults == ""), "processed", faults)

    def _on_channels(self, kept: NDArray) -> Self:
        # The band and the directions stay those of the whole array.
        twin, sensors = self._shallow_copy(), np.flatnonzero(kept)
        twin._layout = replace(self._layout, sensors=sensors)
        twin._patch_layout = replace(self._patch_layout, sensors=sensors)
        twin._build_tables()
        return twin

    def _detections(self, *request: Any, **options: Any) -> Detections:
        found = super()._detections(*request, **options)
        vars(found).pop("_sources", None)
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
        return len(self._locator.locate(scene, None, most, self.threshold)[0])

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
        scene = self._in_phase(scene)[0]
        if self.method == "evidence":
            return self._locator.spectrum(scene)
        return self._incoherent.analyse(scene, self._count_for_bins(scene, count))[0]

    def _in_phase(self, scene: NDArray) -> tuple[NDArray, NDArray]:
        """Return the scene with any reversed microphones inverted, and their numbers."""
        layout = self._patch_layout
        # A measured response holds each microphone's polarity.
        if not layout.array.is_ideal or not (reversed_ := find_reversed(scene, layout)).any():
            return scene, np.empty(0, int)
        numbers = (
            layout.sensors if self.channels is None else np.take(self.channels, layout.sensors)
        )
        return scene * np.where(reversed_, -1.0, 1.0)[:, None], numbers[reversed_]

    def _sources(self, scene: NDArray, count: int | None) -> tuple[list[Source], dict[str, str]]:
        if self.method == "evidence":
            return self._locator.locate(scene, count, self.max_sources, self.threshold)
        vectors = self._incoherent.locate(scene, self._count_for_bins(scene, count))
        return [Source(vector, np.nan, Error(np.zeros((3, 3)))) for vector in vectors], {}

    def _answer(self, scenes: NDArray, counts: NDArray | None) -> Detections:
        shape = len(scenes), self.max_sources
        angles = self.space_.to_angles(np.full((*shape, 3), np.nan))
        confidence, power_db = np.full((2, *shape), np.nan)
        found = Detections(angles, confidence if self.method == "evidence" else None, power_db)
        # Kept for `_measured`, which `predict` does without.
        by_scene = vars(found)["_sources"] = []
        for row, count in enumerate(self._counts(len(scenes), counts)):
            scene, numbers = self._in_phase(scenes[row])
            if len(numbers):
                found.flag("polarity", row, describe_reversed(numbers))
            sources, flags = self._sources(scene, count)
            for word, clause in flags.items():
                found.flag(word, row, clause)
            degrees = self.space_.to_angles(np.reshape([s.vector for s in sources], (-1, 3)))
            order = azimuth_order(degrees[None])[0]
            angles[row, : len(order)] = degrees[order]
            confidence[row, : len(order)] = [sources[index].confidence for index in order]
            by_scene.append((scene, [sources[index] for index in order]))
        return found

    def _test_residual(self, *_: Any) -> None:
        """Flag nothing more: the narrowband tests do not hold across a band."""

    def _review(self, scenes: NDArray, found: Detections) -> None:
        """Flag nothing more: `_answer` has judged the aliases."""

    def _measured(self, scenes: NDArray, found: Detections) -> Detections:
        by_scene, margin = vars(found).pop("_sources"), np.full(found.power_db.shape, np.nan)
        for row, (scene, sources) in enumerate(by_scene):
            self._locator.measure(scene, sources, self._layout)
            powers = [source.power + 1e-300 for source in sources]
            found.power_db[row, : len(sources)] = 10 * np.log10(powers)
            if sources and self.method != "evidence":
                vectors = np.array([source.vector for source in sources])
                margin[row, : len(sources)] = self._locator.margins_of(scene, vectors)
        if self.method == "evidence" and (all_ := [s for _, some in by_scene for s in some]):
            margin[~np.isnan(found.power_db)] = margins(self.space_.whole, all_)
        return found._replace(margin=margin)

    def _waveforms(self, scenes: NDArray, angles: NDArray) -> NDArray:
        vectors = self.space_.to_vectors(angles)
        # A sound is suppressed only if it is listed, whether or not it is wanted.
        listed = np.pad(vectors, ((0, 0), (0, self.max_sources), (0, 0)), constant_values=np.nan)
        scenes = np.array([self._in_phase(scene)[0] for scene in scenes])
        for row, wanted in enumerate(vectors):
            others = [
                source.vector
                for source in self._locator.locate(scenes[row], None, self.max_sources, 0.5)[0]
                if not (self.space_.distance(wanted, source.vector) < _SAME_SOUND).any()
            ]
            listed[row, len(wanted) :][: len(others)] = np.reshape(others, (-1, 3))
        used = np.flatnonzero(~np.isnan(listed[..., 0]).all(axis=0))
        listed = listed[:, : max(used.max(initial=0) + 1, angles.shape[1])]
        array = InSeconds(self._layout)
        return separate_sounds(array, self._layout.sample_rate, scenes, listed)[
            :, : angles.shape[1]
        ]
