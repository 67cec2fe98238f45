"""One source: where it is, whether it is real, and whether it is sounding now."""

from __future__ import annotations

from math import log
from typing import NamedTuple

from ._filter import DirectionFilter, Point

Band = tuple[float, float]

# The chances, in each scene, that a source pauses and that it resumes.
_PAUSE, _RESUME = 0.0025, 0.012
# The chance of detecting an active source: its prior, that one's weight, and the scenes recalled.
_DETECTION, _DETECTION_WEIGHT, _DETECTION_MEMORY = 0.78, 11.0, 24.0
# A source that a neighbour hides is detected this much less often.
_HIDDEN = 0.2
# Degrees of standard deviation, past which a paused track is sought only where it was last seen.
_ADRIFT = 10.0


class Measurement(NamedTuple):
    """A detection. ``odds`` are those of its confidence, or None if it has none."""

    point: Point
    variance: float
    odds: float | None
    power_db: float


class Track:
    """A filter, with a two-state Markov chain for pauses and a sequential test for being real.

    ``identity`` is -1 until ``score``, the log-odds of being real, confirms it.
    """

    def __init__(
        self, motion: DirectionFilter, first: Measurement, time: float, score: float, moment: int
    ) -> None:
        self.motion, self.score, self.identity, self.activity = motion, score, -1, 1.0
        self.time = self.born = self.last_seen = time
        self.first_point = self.last_point = first.point
        self.moment, self.power_db, self.stated = moment, first.power_db, first.variance
        self.band: Band | None = None
        self.measurement: Measurement | None = first
        self.likelihood_ratio, self.detection_chance = 0.0, _DETECTION
        self.hidden_by: Track | None = None
        self._hits, self._looks = _DETECTION * _DETECTION_WEIGHT, _DETECTION_WEIGHT
        self._n_bands = 0

    @property
    def active(self) -> bool:
        """Whether the source is more likely on than off."""
        return self.activity > 0.5

    @property
    def adrift(self) -> bool:
        """Whether it has paused for so long that its prediction would fit a stranger as well."""
        vague = self.motion.variance > _ADRIFT**2 + self.motion.scatter**2
        return self.identity >= 0 and not self.active and vague

    def predict(self, time: float, moment: int) -> None:
        """Go on to a new scene. Those between, in which its band was empty, count as misses."""
        self.motion.predict(time - self.time)
        self.measurement, self.hidden_by, self.likelihood_ratio = None, None, 0.0
        self.detection_chance = self._hits / self._looks
        for _ in range(min(moment - self.moment - 1, 8)):
            self.activity += _RESUME - self.activity * (_PAUSE + _RESUME)
            self._weigh(1 - self.detection_chance)
        self.activity += _RESUME - self.activity * (_PAUSE + _RESUME)
        self.time, self.moment = time, moment

    def hide_behind(self, other: Track) -> None:
        """Note that the array cannot resolve this source from one that it detected."""
        self.hidden_by = other
        self.detection_chance *= _HIDDEN

    def update(self, band: Band | None, blur: float) -> None:
        """Take in this scene's measurement, or its lack of one."""
        found = self.measurement
        if self.active and not self.hidden_by:
            keep = 1 - 1 / _DETECTION_MEMORY
            self._hits = keep * self._hits + 0.99 * (found is not None)
            self._looks = keep * self._looks + 1
        self._weigh(1 + self.detection_chance * (self.likelihood_ratio - 1))
        if found is None:
            return
        self.motion.update(found.point, found.variance, blur)
        self.stated += 0.2 * (min(found.variance, 9 * self.stated) - self.stated)
        self.power_db = found.power_db
        self.join_band(band)
        if self.active:
            self.last_seen, self.last_point = self.time, self.motion.point

    def _weigh(self, evidence: float) -> None:
        total = 1 + self.activity * (evidence - 1)
        self.activity *= evidence / total
        if self.identity < 0:
            self.score += log(total)

    def join_band(self, band: Band | None) -> None:
        """Average a detection's band into the track's."""
        if band is not None:
            self._n_bands = min(self._n_bands + 1, 50)
            (low, high), share = self.band or band, 1 / self._n_bands
            self.band = low + share * (band[0] - low), high + share * (band[1] - high)

    def is_in(self, band: Band) -> bool:
        """Whether a third of the narrower band lies in the other."""
        if self.band is None:
            return True
        shared = min(self.band[1], band[1]) - max(self.band[0], band[0])
        return 3 * shared >= min(self.band[1] - self.band[0], band[1] - band[0])
