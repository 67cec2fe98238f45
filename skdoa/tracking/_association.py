"""From each scene's detections to tracks: assignment, births, crossings and deaths.

The constants without a derivation were tuned on simulated flights and rooms, other than those of
the benchmark.
"""

from __future__ import annotations

from collections import deque
from math import dist, exp, hypot, log
from operator import attrgetter

from ._filter import DirectionFilter, Point
from ._track import Band, Measurement, Track

# False detections a scene are taken to be at least this many, over this many (square) degrees.
_LEAST_CLUTTER, _FIELD = 0.05, {1: 120.0, 2: 10_000.0}
# Log-odds of being real: to be confirmed, to be dropped, and at birth without a confidence. By
# Wald's bound, clutter alone then confirms under 0.05 * exp(-1 - 3.5) = 0.0006 tracks a scene.
_CONFIRMED, _DROPPED, _UNRATED = 3.5, -6.0, -1.0
# A confidence under 0.4 keeps a track alive, but starts none.
_LEAST_BIRTH_ODDS = 0.4 / 0.6
# A confidence is that of a source *near* the angle, so a vague one understates that there is one.
# Its odds grow as this power of its variance over a sharp one's, up to this many times that.
_VAGUE_POWER, _MOST_VAGUE = 0.4, 9.0
# Interference recurs in one place, so lying on a track is no proof. A detection's likelihood ratio
# is at most this factor times its odds to this power, which is neutral at a confidence of a third.
_EVIDENCE_FACTOR, _EVIDENCE_POWER = 3.8, 1.8
# The clutter map: how near, how recent and how many detections that no track owns it counts.
_STRAY_DEGREES, _STRAY_SCENES, _MOST_STRAYS, _SHARP_VARIANCE = 7.5, 60, 40, 2.5**2
# The worth of leaving a detection unassigned, and the claim of a tentative track on one.
_UNASSIGNED, _TENTATIVE_CLAIM = 0.25, 0.25
# Sources may be unresolved within this many standard deviations, kept between these degrees.
_RESOLUTION, _RESOLUTION_LIMITS = 13.5, (5.0, 45.0)
# A blend of two sources is off by about this share of their separation.
_BLEND = 0.33
_WIDEST_GATE, _LONGEST_TURN = 45.0, 1.0
_MOST_TENTATIVE, _MOST_TRACKS = 12, 256


class TrackSet:
    """The tracks of one stream, by global nearest-neighbour assignment."""

    def __init__(self, n_angles: int, typical_rate: float) -> None:
        self.n_angles, self._typical_rate = n_angles, typical_rate
        self._tracks: list[Track] = []
        self._n_identities = self._n_steps = 0
        self._strays: deque[tuple[Point, float, int]] = deque(maxlen=_MOST_STRAYS)
        self._clutter, self._noise_scale = _LEAST_CLUTTER, 1.0

    def step(
        self, time: float, moment: int, found: list[Measurement], band: Band | None, pause: float
    ) -> list[Track]:
        """Take in a scene, the ``moment``-th distinct time, and return the active tracks by age."""
        found = [_allow_for_vagueness(measurement) for measurement in found]
        handicap = log(self._clutter / _LEAST_CLUTTER)
        self._prune(time - pause, _DROPPED - handicap)
        tracks = [track for track in self._tracks if band is None or track.is_in(band)]
        for track in tracks:
            track.predict(time, moment)
        unassigned = self._assign(tracks, found)
        blurs = _find_unresolved(tracks)
        for track in tracks:
            track.update(band, blurs.get(track, 0.0))
            if track.measurement and track.identity >= 0:
                self._noise_scale += 0.02 * (track.motion.noise_scale - self._noise_scale)

        tentative = [track for track in tracks if track.identity < 0]
        for first in unassigned:
            if first.odds is None or first.odds > _LEAST_BIRTH_ODDS:
                motion = DirectionFilter(
                    *first[:2], self._noise_scale, self.n_angles, self._typical_rate
                )
                score = _UNRATED if first.odds is None else log(first.odds)
                track = Track(
                    motion, first, time, score - handicap - self._suspicion(first), moment
                )
                track.join_band(band)
                for group in (self._tracks, tracks, tentative):
                    group.append(track)
        self._judge(tentative, tracks)
        owned = [track.measurement for track in tracks if track.identity >= 0 and track.active]
        for stray in found:
            if stray.odds and stray not in owned:
                # A vague direction explains a low confidence; with a sharp one it is likely false.
                weight = min(1.0, _SHARP_VARIANCE / stray.variance) / (1 + stray.odds)
                self._strays.append((stray.point, weight, self._n_steps))
        shown = [track for track in tracks if track.identity >= 0 and track.active]
        return sorted(shown, key=attrgetter("identity"))

    def _suspicion(self, first: Measurement) -> float:
        """Return the log-odds against a birth where doubtful detections keep recurring."""
        since = self._n_steps - _STRAY_SCENES
        near = (
            w for p, w, n in self._strays if n > since and dist(p, first.point) < _STRAY_DEGREES
        )
        return 2.5 * log(1 + sum(near))

    def _prune(self, earliest: float, lowest: float) -> None:
        self._tracks = [t for t in self._tracks if t.last_seen >= earliest and t.score > lowest]
        if len(self._tracks) > _MOST_TRACKS:
            self._tracks = sorted(self._tracks, key=attrgetter("last_seen"))[-_MOST_TRACKS:]

    def _assign(self, tracks: list[Track], found: list[Measurement]) -> list[Measurement]:
        """Give each track its measurement, and return those that are left."""
        clutter = self._clutter / _FIELD[self.n_angles]
        pairs: dict[tuple[int, int], tuple[float, float]] = {}
        for row, track in enumerate(tracks):
            if track.adrift:
                continue
            motion, chance = track.motion, track.activity * track.detection_chance
            claim = chance / (1 - chance) / _UNASSIGNED
            if track.identity < 0:
                claim *= _TENTATIVE_CLAIM / (1 + exp(-track.score))
            for column, (point, variance, odds, _) in enumerate(found):
                if (gap := dist(motion.point, point)) < _WIDEST_GATE:
                    ratio = motion.density(gap, variance) / clutter * min(odds or 1.0, 1.0)
                    if ratio > 1 and ratio * claim > 1:
                        pairs[row, column] = log(ratio * claim), ratio
        chosen = _best_pairs(pairs, len(tracks), len(found))
        for row, column in chosen:
            track, measurement, ratio = tracks[row], found[column], pairs[row, column][1]
            if measurement.odds is not None:
                ratio = min(ratio, _EVIDENCE_FACTOR * measurement.odds**_EVIDENCE_POWER)
            track.measurement, track.likelihood_ratio = measurement, ratio
        taken = {column for _, column in chosen}
        return [measurement for column, measurement in enumerate(found) if column not in taken]

    def _judge(self, tentative: list[Track], tracks: list[Track]) -> None:
        """Confirm the tracks that have earned it, and learn the clutter from the others."""
        n_false = 0
        for track in tentative:
            if track.measurement and track.score > _CONFIRMED:
                self._confirm(track, tracks)
            elif track.measurement:
                n_false += (track.measurement.odds or 1.0) >= 1
        self._n_steps += 1
        change = (n_false - self._clutter) / min(self._n_steps + 10, 50)
        self._clutter = max(self._clutter + change, _LEAST_CLUTTER)
        if len(tentative) > _MOST_TENTATIVE:
            doubtful = sorted((t for t in tentative if t.identity < 0), key=attrgetter("score"))
            for track in doubtful[:-_MOST_TENTATIVE]:
                track.score = -float("inf")

    def _confirm(self, track: Track, tracks: list[Track]) -> None:
        """Give a track a new identity, or that of a lost one which could have come here."""
        lost = [old for old in tracks if old.identity >= 0 and _could_continue(old, track)]
        if lost:
            old = min(lost, key=lambda old: dist(old.last_point, track.first_point))
            track.identity, old.identity, old.score = old.identity, -1, -float("inf")
        else:
            track.identity = self._n_identities
            self._n_identities += 1
        track.score = 0.0


def _allow_for_vagueness(found: Measurement) -> Measurement:
    if found.odds is None or found.variance <= _SHARP_VARIANCE:
        return found
    vagueness = min(found.variance / _SHARP_VARIANCE, _MOST_VAGUE)
    return found._replace(odds=found.odds * vagueness**_VAGUE_POWER)


def _could_continue(old: Track, new: Track) -> bool:
    if old.last_seen >= new.born:
        return False
    speed = max(hypot(*old.motion.velocity), hypot(*new.motion.velocity))
    reach = 5 * hypot(old.motion.scatter, new.motion.scatter)
    # Only a source that has just been lost may have turned away from its track.
    if (elapsed := new.born - old.last_seen) <= _LONGEST_TURN:
        reach += 2 * speed * elapsed
    gap = dist(old.last_point, new.first_point)
    if not old.adrift:
        gap = min(gap, dist(old.motion.point, new.motion.point))
    return gap < min(reach, 25.0)


def _best_pairs(
    pairs: dict[tuple[int, int], tuple[float, float]], n_rows: int, n_columns: int
) -> list[tuple[int, int]]:
    if len({row for row, _ in pairs}) == len({column for _, column in pairs}) == len(pairs):
        return list(pairs)
    from scipy.optimize import linear_sum_assignment

    gains = [[0.0] * n_columns for _ in range(n_rows)]
    for (row, column), (gain, _) in pairs.items():
        gains[row][column] = gain
    rows, columns = linear_sum_assignment(gains, maximize=True)
    return [pair for pair in zip(rows.tolist(), columns.tolist(), strict=True) if pair in pairs]


def _find_unresolved(tracks: list[Track]) -> dict[Track, float]:
    """Excuse the tracks that a detected neighbour hides, and return that neighbour's blur."""
    confirmed = [track for track in tracks if track.identity >= 0]
    detected = [track for track in confirmed if track.measurement]
    blurs: dict[Track, float] = {}
    for track in confirmed:
        if track.measurement or not detected:
            continue
        own = track.motion
        gaps = [dist(other.motion.point, own.point) for other in detected]
        gap = min(gaps)
        neighbour = detected[gaps.index(gap)]
        near, (low, high) = neighbour.motion, _RESOLUTION_LIMITS
        if gap >= min(max(_RESOLUTION * min(own.scatter, near.scatter), low), high):
            continue
        track.hide_behind(neighbour)
        if track.active:
            # Both sources pull at the blend, so it says a little of the hidden one too.
            assert neighbour.measurement is not None
            own.update(*neighbour.measurement[:2], gap**2 + (2.5 * own.scatter) ** 2)
            blurs[neighbour] = (_BLEND * gap) ** 2 + 1e-9
            # Two tracks that agree in place and rate are most likely one source.
            same_rate = dist(own.velocity, near.velocity) ** 2 < 2 * (
                own.rate_variance + near.rate_variance
            )
            if same_rate and gap * gap < 2 * (own.variance + near.variance):
                track.activity *= 0.92
    return blurs
