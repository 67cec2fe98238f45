"""The tracker: detections in, identities out."""

from __future__ import annotations

from collections import deque
from statistics import median_low
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator

from .._sphere import azimuth_elevation, unit_vectors
from .._validation import check_number
from ._association import TrackSet
from ._filter import RADIUS
from ._input import MARGIN_SIGMAS, Scenes, read_scenes
from ._tracks import Tracks

WEAK_THRESHOLD = 0.2
"""The ``threshold`` at which an estimator gives a tracker the weak detections that it can use."""

# Sources hold still during a scene, so slower scenes than this mean slower sources. Time is then
# rescaled to put the scenes this far apart.
_LONGEST_INTERVAL = 0.5
_USUAL_PAUSE, _USUAL_INTERVAL = 10.0, 0.1


class _Stream:
    """All that a tracker remembers."""

    def __init__(self, n_angles: int, typical_rate: float) -> None:
        self.tracks = TrackSet(n_angles, typical_rate)
        self.time: float | None = None
        self.clock, self.pace, self.moment = 0.0, 1.0, 0
        self.intervals: deque[float] = deque(maxlen=5)
        self.heading, self.lowest_azimuth = 0.0, -180.0

    def advance(self, time: float) -> None:
        if self.time is not None and time > self.time:
            self.intervals.append(time - self.time)
            self.pace = min(1.0, _LONGEST_INTERVAL / median_low(self.intervals))
            self.clock += (time - self.time) * self.pace
            self.moment += 1
        self.time = time


class Tracker(BaseEstimator):
    """Follows sources from scene to scene, and gives each an identity.

    It is causal: each answer depends on that scene and the earlier ones alone, however they are cut
    into calls. Each track is a Kalman filter on the sphere, which learns how noisy its detections
    are and how sharply its source turns. A detection weighs by its margin and its confidence, where
    it has them. One with a confidence under 0.4 can keep a track alive but not start one, so give
    the estimator ``threshold=0.2``. A source that is missed, or hidden by another that it crosses,
    coasts for as long as it is likely to be on.

    Parameters
    ----------
    max_pause : float, optional
        Seconds of silence after which a source gets a new identity. By default 10, or 20 scenes if
        that is longer.
    typical_rate : float, default=15
        Degrees a second. Sources of up to about five times this are picked up, and slower ones cost
        nothing.

    Examples
    --------
    Two sources cross, and are not resolved while they do:

    >>> import numpy as np
    >>> from skdoa.tracking import Tracker
    >>> times = np.arange(41) / 10
    >>> angles = np.sort(np.c_[10 * times - 20, 20 - 10 * times], axis=1)
    >>> angles[18:23] = 0, np.nan
    >>> tracks = Tracker().track(angles, times)
    >>> tracks.follow(0)[[5, -1]].round(), tracks.rate[-1].round()
    (array([-15.,  20.]), array([ 10., -10.]))
    """

    def __init__(self, *, max_pause: float | None = None, typical_rate: float = 15.0) -> None:
        self.max_pause = max_pause
        self.typical_rate = typical_rate

    def reset(self) -> Self:
        """Forget all tracks, and count identities from 0 again."""
        self.__dict__.pop("_stream", None)
        return self

    def track(self, detections: Any, times: ArrayLike | None = None) -> Tracks:
        """Take in the next scenes, and return the tracks that are active in each.

        Parameters
        ----------
        detections : Detections, (angles, confidence, power_db), or angles
            From any estimator, in one angle or two. Scenes with a ``band`` are matched only to
            tracks in that band, and those with a ``heading`` are tracked against the compass.
        times : array-like of shape (n_scenes,), optional
            Seconds, never falling. By default the detections' own, or else ten scenes a second.

        Returns
        -------
        Tracks
        """
        check_number(self.max_pause, "max_pause", 0, above=True, optional=True)
        check_number(self.typical_rate, "typical_rate", 1e-6, 1e6)
        scenes = read_scenes(detections, times)
        stream = vars(self).get("_stream") or _Stream(scenes.n_angles, self.typical_rate)
        seconds = _checked_times(stream, scenes)
        self._stream = stream

        rows, frames = [], []
        for index, time in enumerate(seconds.tolist()):
            stream.advance(time)
            if (heading := scenes.headings[index]) is not None:
                stream.heading = heading
            if scenes.past_180[index]:
                stream.lowest_azimuth = 0.0
            frames.append((stream.heading, stream.lowest_azimuth, stream.pace))
            pause = _USUAL_PAUSE if self.max_pause is None else self.max_pause * stream.pace
            found = scenes.measurements(index, stream.heading)
            active = stream.tracks.step(
                stream.clock, stream.moment, found, scenes.bands[index], pause
            )
            for column, track in enumerate(active):
                motion = track.motion
                # What the margins claim beyond the scatter is bias, which no averaging removes.
                # The square keeps a chance lull in the scatter from passing for it.
                bias = scenes.have_margins * max(1 - motion.noise_scale, 0.0) ** 2 * track.stated
                summary = motion.variance, bias, track.activity, track.power_db
                place = *motion.point, *motion.velocity, *(track.band or (np.nan, np.nan))
                rows.append((index, column, track.identity, *summary, *place))
        return _tabulated(scenes, seconds, np.reshape(rows, (-1, 15)), np.reshape(frames, (-1, 3)))


def _checked_times(stream: _Stream, scenes: Scenes) -> NDArray:
    if stream.tracks.n_angles != scenes.n_angles:
        raise ValueError(
            "These detections and the earlier ones differ in having elevations. Call reset() first."
        )
    if scenes.times is None:
        start = 0.0 if stream.time is None else stream.time + _USUAL_INTERVAL
        return start + _USUAL_INTERVAL * (scenes.numbers - scenes.numbers[:1])
    if len(scenes.times) and stream.time is not None and scenes.times[0] < stream.time:
        raise ValueError(
            f"times start at {scenes.times[0]:g} s, but this tracker has reached "
            f"{stream.time:g} s. Call reset() before a new recording."
        )
    return scenes.times


def _tabulated(scenes: Scenes, seconds: NDArray, rows: NDArray, frames: NDArray) -> Tracks:
    scene, column, identity = rows[:, :3].astype(int).T
    variance, bias, activity, power_db = rows[:, 3:7].T
    heading, lowest, pace = frames[scene].T
    azimuth, elevation = azimuth_elevation(rows[:, 7:10]).T
    east, up = unit_vectors(azimuth + 90), unit_vectors(azimuth, elevation + 90)
    rates = pace[:, None] * np.column_stack([(rows[:, 10:13] * v).sum(axis=1) for v in (east, up)])
    rates[:, 0] /= np.maximum(np.hypot(rows[:, 7], rows[:, 8]) / RADIUS, 1e-9)
    angles = np.column_stack([(azimuth + heading - lowest) % 360 + lowest, elevation])
    if scenes.n_angles == 1:
        angles, rates = angles[:, 0], rates[:, 0]
    margin = np.minimum(MARGIN_SIGMAS[scenes.n_angles] * np.sqrt(variance + bias), 180)
    width = max(scenes.width, column.max(initial=0) + 1)

    def spread(values: NDArray, blank: float = np.nan) -> NDArray:
        table = np.full((len(seconds), width, *values.shape[1:]), blank)
        table[scene, column] = values
        return table

    return Tracks(
        *(spread(angles), spread(identity, -1), spread(margin), spread(rates)),
        confidence=spread(activity),
        power_db=spread(power_db),
        band=spread(rows[:, 13:]),
        time=seconds,
    )
