"""From FMCW frames to point clouds, as a scikit-learn estimator."""

from __future__ import annotations

import copy
import itertools
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._parallel import check_n_jobs, one_blas_thread
from .._validation import ChannelWarning, check_choice, check_number
from .._wording import either, warn
from ..base import DirectionEstimator
from ..directions import direction_space
from ..likelihood import Scan
from ..preprocessing import Calibrator, describe_faults, usable_channels
from ._calibration import channel_gains
from ._chain import Chain
from ._cloud import PointCloud
from ._config import RadarConfig, check_config
from ._detection import range_doppler, summed_power
from ._frames import check_frames
from ._scoring import match_targets

# Samples in a batch of frames, whose cells are fitted together: 24 MiB.
_BATCH_VALUES, _MAX_BATCH = 3 * 2**20, 32
# Wavelengths of height under which antennas count as one row.
_LEVEL = 0.1
# A board is suspected once this many points are strong enough to show a misfit, and most do.
_TELLING_POINTS, _TELLING_SNR_DB = 20, 20.0
# The transmitter leaks straight into the receivers within this many range bins.
_LEAKAGE_BINS = 4


class PointCloudEstimator(BaseEstimator):
    """Find the range, velocity and direction of each target in an FMCW radar's frames.

    Hann-windowed range and Doppler transforms feed a constant-false-alarm-rate (CFAR) detector.
    In each detected cell, plane waves are fitted by maximum likelihood until they explain it down
    to the noise floor and the board's own errors. Each wave has its own Doppler alias, which the
    phase between transmitters resolves, so velocities reach ``config.max_speed``.

    Nothing is learned from data: `fit` only checks the parameters.

    Parameters
    ----------
    config : RadarConfig
        The radar.
    false_alarm_rate : float, default=1e-6
        The chance that noise alone is detected in one range-Doppler cell; from 1e-12 to 0.01.
    remove_clutter : bool, default=False
        Whether to subtract all that is still. That takes still targets too, and those at a
        multiple of twice ``config.unambiguous_speed``.
    calibrator : Calibrator, optional
        From `calibrate`.
    max_sources : int, default=3
        The most targets in one cell. A small array is given fewer.
    grid : (float, float), optional
        The lowest and highest azimuth of any target, for antennas so far apart that they alias.
    elevation : "auto", None, float or (float, float), default="auto"
        "auto" searches it if the antennas differ in height. None takes it as 0, a number fixes
        it, and a pair bounds it.
    estimator : direction estimator, optional
        A fitted one for ``config.array`` that works on one snapshot, such as a pretrained network.
        It then gives the directions in the cells that one wave does not explain, unless a channel
        is left out.
    check_input : bool, default=True
        Whether to look for faulty channels in each frame, and leave them out.
    n_jobs : int, default=2
        Batches of frames to work on at once; -1 is one for each core.

    Attributes
    ----------
    array_ : SensorArray
        The virtual array.
    n_features_in_ : int
        Its channels.

    Examples
    --------
    >>> from skdoa.radar import PointCloudEstimator, RadarConfig, simulate_frames
    >>> config = RadarConfig(
    ...     start_frequency=77e9, slope=30e12, sample_rate=5e6, n_samples=128, n_loops=32,
    ...     chirp_period=60e-6, transmitters=[0, 2], receivers=[0, 0.5, 1, 1.5],
    ... )
    >>> X = simulate_frames(config, [[6, 12, 20, 0], [15, -3, -40, 0]], snr_db=0, random_state=0)
    >>> PointCloudEstimator(config).fit(X).predict(X).round()
    array([[[  6.,  12.,  20.,   0.],
            [ 15.,  -3., -40.,   0.]]])
    """

    def __init__(
        self,
        config: RadarConfig | None = None,
        *,
        false_alarm_rate: float = 1e-6,
        remove_clutter: bool = False,
        calibrator: Calibrator | None = None,
        max_sources: int = 3,
        grid: ArrayLike | None = None,
        elevation: Any = "auto",
        estimator: DirectionEstimator | None = None,
        check_input: bool = True,
        n_jobs: int | None = 2,
    ) -> None:
        self.config = config
        self.false_alarm_rate = false_alarm_rate
        self.remove_clutter = remove_clutter
        self.calibrator = calibrator
        self.max_sources = max_sources
        self.grid = grid
        self.elevation = elevation
        self.estimator = estimator
        self.check_input = check_input
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        return tags

    def __sklearn_clone__(self) -> Self:
        # A calibration and a network's weights are given, not learned here, so a clone keeps them.
        return type(self)(**copy.deepcopy(self.get_params(deep=False)))

    def _chain(self) -> Chain:
        """Check the parameters as they are now, so that a change after `fit` takes effect."""
        config = check_config(self.config)
        rate = either("false_alarm_rate", "--false-alarm-rate")
        check_number(self.false_alarm_rate, rate, 1e-12, 0.01)
        check_number(self.max_sources, either("max_sources", "--max-sources"), 1, 8, whole=True)
        check_choice(self.remove_clutter, "remove_clutter", (True, False))
        check_choice(self.check_input, "check_input", (True, False))
        check_n_jobs(self.n_jobs)
        elevation = self.elevation
        if isinstance(elevation, str) and elevation == "auto":
            elevation = bool(np.ptp(config.array.xyz[:, 2]) > _LEVEL)
        grid = self.grid
        if grid is not None and np.shape(grid) == (2,):
            grid = config.array.default_grid(tuple(np.asarray(grid, float)))
        space = direction_space(config.array, grid, elevation)
        if self.estimator is not None:
            theirs = getattr(self.estimator, "space_", None)
            if theirs is None or theirs.array != space.array or theirs.n_angles != space.n_angles:
                raise ValueError(
                    "estimator must be fitted, with array=config.array"
                    f"{' and elevation=True' * (space.n_angles == 2)}."
                )
        return Chain(
            config,
            Scan(space),
            channel_gains(self.calibrator, config),
            self.false_alarm_rate,
            self.remove_clutter,
            self.max_sources,
            self.check_input,
            self.estimator,
        )

    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Check the parameters. ``X`` and ``y`` are not used."""
        space = self._chain().scan.space
        space.warn_if_ambiguous()
        self.array_, self.n_features_in_ = space.array, space.array.n_sensors
        return self

    def stream(self, X: Any, batch_size: int | None = None) -> Iterator[PointCloud]:
        """Yield a cloud for each frame, in level memory. This needs no `fit`.

        Parameters
        ----------
        X : Capture, or an array or iterable of complex frames
            A frame is (n_loops, n_channels, n_samples), or (n_chirps, n_receivers, n_samples) with
            the chirps in firing order. Its beat frequencies rise with range.
        batch_size : int, optional
            Frames to fit together, which is faster and gives the same points. For a live radar, 1
            with ``n_jobs=1`` answers each frame before it asks for the next.
        """
        chain = self._chain()
        check_number(batch_size, "batch_size", 1, whole=True, optional=True)
        size = batch_size or int(
            np.clip(_BATCH_VALUES // np.prod(chain.config.frame_shape), 1, _MAX_BATCH)
        )
        clouds = _in_batches(chain, X, size, effective_n_jobs(self.n_jobs))
        return _with_warnings(clouds, chain.config)

    def detect(self, X: Any) -> PointCloud:
        """Return the points of all the frames, with their powers, margins and flags.

        ``X`` is as for `stream`, or one frame.
        """
        check_is_fitted(self)
        return PointCloud.concatenate(self.stream(X))

    def predict(self, X: Any) -> NDArray:
        """Return range, velocity, azimuth and elevation, as (n_frames, most_points, 4).

        Each frame's points go by range, and are padded with NaN.
        """
        cloud = self.detect(X)
        place = np.arange(len(cloud)) - np.searchsorted(cloud.frame, cloud.frame)
        padded = np.full((len(cloud.faults), place.max(initial=0) + 1, 4), np.nan)
        padded[cloud.frame, place] = cloud.points
        return padded

    def score(self, X: Any, y: Any) -> float:
        """Return the F1 score against each frame's targets, given as `predict` gives points.

        A match is within a bin of range and of velocity, 3° of azimuth and 5° of elevation.
        """
        config, predicted = check_config(self.config), self.predict(X)
        if len(y) != len(predicted):
            raise ValueError(
                f"y needs the targets of each of {len(predicted)} frames, got {len(y)}."
            )
        tolerance = (config.range_resolution, config.velocity_resolution, 3, 5)
        n_matched = n_rows = 0
        for targets, points in zip(y, predicted, strict=True):
            n_matched += int((match_targets(targets, points, tolerance) >= 0).sum())
            n_rows += int(np.isfinite(targets).sum() + np.isfinite(points).sum()) // 4
        return 2 * n_matched / n_rows if n_rows else 1.0

    def range_doppler_map(self, frame: ArrayLike) -> tuple[NDArray, NDArray, NDArray]:
        """Return what the detector sees of one frame.

        Returns
        -------
        power_db : ndarray of shape (n_loops, n_range_bins)
            The mean over the channels, on the scale of the points' ``power_db``.
        velocities : ndarray of shape (n_loops,)
            Rising, and aliased to within ``config.unambiguous_speed``.
        ranges : ndarray of shape (n_range_bins,)
        """
        config = check_config(self.config)
        frames = list(itertools.islice(check_frames(np.asarray(frame), config), 2))
        if len(frames) != 1:
            raise ValueError("A range-Doppler map is of one frame. Pass X[0].")
        power = summed_power(range_doppler(frames[0], config, self.remove_clutter))
        power = np.fft.fftshift(power[:, : config.n_range_bins], axes=0) / config.n_channels
        return (
            10 * np.log10(np.maximum(power, 1e-30)),
            (np.arange(config.n_loops) - config.n_loops // 2) * config.velocity_resolution,
            np.arange(config.n_range_bins) * config.range_resolution,
        )


def _in_batches(chain: Chain, X: Any, size: int, n_threads: int) -> Iterator[PointCloud]:
    def work(first: int, frames: list[NDArray]) -> list[PointCloud]:
        with one_blas_thread():
            cells = [chain.detect_cells(frame, n) for n, frame in enumerate(frames, first)]
            return chain.locate(cells, first)

    frames = check_frames(X, chain.config)
    batches = zip(itertools.count(0, size), iter(lambda: list(itertools.islice(frames, size)), []))
    if n_threads == 1:
        for batch in batches:
            yield from work(*batch)
        return
    pending: deque[Future] = deque()
    with ThreadPoolExecutor(n_threads) as pool:
        for batch in batches:
            pending.append(pool.submit(work, *batch))
            if len(pending) > n_threads:
                yield from pending.popleft().result()
        for future in pending:
            yield from future.result()


def _with_warnings(clouds: Iterator[PointCloud], config: RadarConfig) -> Iterator[PointCloud]:
    """Warn once of each fault, of mirrored ranges, and of a board that fits no plane wave."""
    said: set[str] = {""}
    n_strong = n_unresolved = 0
    for number, cloud in enumerate(clouds):
        faults = cloud.faults[0]
        if (named := describe_faults(faults)) not in said and len(said) < 6:
            said.add(named)
            spoiled = (faults[usable_channels(faults)] != "").any()
            outcome = "may be wrong" if spoiled else "come from the working channels alone"
            warn(f"In frame {number}, {named}, so the points {outcome}.", ChannelWarning)
        strong = np.flatnonzero(cloud.snr_db > _TELLING_SNR_DB)
        n_strong += len(strong)
        n_unresolved += sum("unresolved" in cloud.flags[row] for row in strong)
        if n_strong >= _TELLING_POINTS and 2 * n_unresolved > n_strong and "board" not in said:
            said.add("board")
            warn(
                "Most strong echoes fit no direction, so the angles and velocities may be wrong. "
                "Check the board, the order of the transmitters and of I and Q, and then calibrate "
                "on a corner reflector."
            )
        if "mirrored" not in said and _looks_mirrored(cloud, config):
            said.add("mirrored")
            warn(
                "The strongest echo is still and at the greatest range, which is where the board's "
                "own leakage falls if I and Q are exchanged. Ranges and signs may be mirrored: "
                + either(
                    "change q_first, or conjugate the frames.", "try the other --sample-order."
                )
            )
        yield cloud


def _looks_mirrored(cloud: PointCloud, config: RadarConfig) -> bool:
    if not len(cloud):
        return False
    top = cloud.power_db.argmax()
    return bool(
        cloud.snr_db[top] > _TELLING_SNR_DB
        and abs(cloud.velocity[top]) < config.velocity_resolution / 2
        and cloud.range[top] > (config.n_samples - _LEAKAGE_BINS) * config.range_resolution
    )
