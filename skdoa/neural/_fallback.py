"""Choosing between a network's answer and the textbook's, by the residual test.

The textbook goes first where there are snapshots enough. If the scene bears out its model, and
nothing hints at more, the network is not run. Otherwise the network answers, and a plane wave that
it surely missed is added.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import erf

from .._parallel import check_n_jobs, fill_rows
from .._validation import check_choice, check_number, count_angles, take_sources
from ..arrays import SensorArray, resized
from ..base import keep_strongest, sorted_detections, take_scenes
from ..covariance import source_powers
from ..diagnostics import Detections
from ..diagnostics._allowances import (
    CALIBRATED,
    HINT,
    INSEPARABLE,
    TOLERATED,
    Geometry,
    geometry_of,
)
from ..diagnostics._residual import Moments, Verdict, classify, flag_residual
from ..directions import DirectionSpace, direction_space
from ._confidence import ConfidenceMixin
from ._subspace import subspace_answer

# The default threshold: a network believes in the sources above it, and guesses at the others.
_LIKELY = 0.5
# To overrule another network takes odds of four to one.
_SURE = 0.8
# A tenth of a beamwidth in radians of RMS phase, within which a confidence counts a source found.
_NEAR = 0.17
_MOST_ADDED, _MOST_JUDGED = 4, 8


class _Answer(NamedTuple):
    """Unit vectors with their confidences, the best first, and the residual test's result."""

    vectors: NDArray
    confidence: NDArray
    verdict: NDArray
    suspect: NDArray

    @classmethod
    def untested(cls, vectors: NDArray, confidence: NDArray, width: int) -> _Answer:
        counts = count_angles(vectors)
        sources = (keep_strongest(part, counts, width) for part in (vectors, confidence))
        return cls(*sources, np.zeros(len(counts), int), np.full((len(counts), 3), np.nan))

    def take(self, rows: NDArray) -> _Answer:
        return _Answer(*(part[rows] for part in self))

    def put(self, rows: NDArray, other: _Answer) -> None:
        for part, new in zip(self, other, strict=True):
            part[rows] = new

    def keep(self, kept: NDArray, most: NDArray | int) -> None:
        """Drop the sources that are not ``kept``, and then all but the first ``most``."""
        order = np.argsort(~kept, axis=1, stable=True)
        for part in self[:2]:
            part[...] = keep_strongest(
                take_sources(part, order), np.minimum(kept.sum(axis=1), most), kept.shape[1]
            )


class CheckedNetwork(ConfidenceMixin):
    """A network for any scene, whose answer the residual test checks.

    A subclass writes ``_judge``, ``_scene_size`` and ``_spectrum``.
    """

    threshold: float
    n_jobs: int | None
    # The default here serves pickles that are older than the parameter.
    check_input: bool = True

    def _judge(
        self, space: DirectionSpace, scenes: NDArray, counts: NDArray | None
    ) -> tuple[NDArray, NDArray]:
        """Return the network's own unit vectors and confidences, the surest first."""
        raise NotImplementedError

    def _scene_size(self, space: DirectionSpace, n_snapshots: int) -> int:
        """Return about how many values a scene takes up while it is judged."""
        raise NotImplementedError

    def _spectrum(self, scenes: NDArray, space: DirectionSpace) -> NDArray:
        """Return the probability of a source near each point of that space's grid."""
        raise NotImplementedError

    def _second_opinion(self, array: SensorArray) -> CheckedNetwork | None:
        """Return a network that hears further below a loud source, if there is one."""
        return None

    @property
    def _leaves_out_channels(self) -> bool:
        return self.check_input

    def _space_for(self, n_sensors: int) -> DirectionSpace:
        if n_sensors == self.space_.array.n_sensors:
            return self.space_
        known = getattr(self, "_subarrays", {})
        if (space := known.get(n_sensors)) is None:
            array = resized(self.array_, n_sensors)
            space = known[n_sensors] = direction_space(array, self.grid, self.elevation)
        return space

    def _check_settings(self) -> None:
        check_number(self.threshold, "threshold", 0, 1)
        check_choice(self.check_input, "check_input", (True, False))
        check_n_jobs(self.n_jobs)

    def _spectra(self, X: NDArray) -> NDArray:
        """Return `_spectrum` over ``grid_``, from the working channels."""
        scenes = self._check_request(X, None)[0]
        self._check_settings()
        spectra = np.empty((len(scenes), len(self.grid_)))
        faults = self._faults(scenes) if self.check_input else None
        for rows, kept, network in self._working_groups(faults):
            assert isinstance(network, CheckedNetwork)
            spectra[rows] = network._spectrum(take_scenes(scenes, rows, kept), self.space_)
        return spectra

    def _detect(self, scenes: NDArray, counts: NDArray | None) -> tuple[NDArray, NDArray | None]:
        return self._answer(scenes, counts)[:2]

    def _test_residual(self, scenes: NDArray, found: Detections, counts: NDArray | None) -> None:
        """Do nothing more: `_answer` has run the test, unless the user has turned it off."""

    def _answer(self, scenes: NDArray, counts: NDArray | None) -> Detections:
        self._check_settings()
        space, width = self._space_for(scenes.shape[1]), self.max_sources

        def run(rows: slice) -> NDArray:
            told = None if counts is None else counts[rows]
            if self.check_input:
                answer = self._checked(space, scenes[rows], told)
            else:
                vectors, confidence = self._judge(space, scenes[rows], told)
                answer = _Answer.untested(vectors, confidence, max(width, vectors.shape[1]))
            if space.whole is not space:
                answer.vectors[...] = space.confine(answer.vectors)
                answer.keep(~np.isnan(answer.vectors[..., 0]), answer.vectors.shape[1])
            packed = np.empty((len(answer.verdict), width + 1, 4))
            packed[:, :-1, :3], packed[:, :-1, 3] = (part[:, :width] for part in answer[:2])
            packed[:, -1, :3], packed[:, -1, 3] = answer.suspect, answer.verdict
            n_found[rows] = (answer.confidence >= _LIKELY).sum(axis=1)
            return packed

        n_found = np.empty(len(scenes), int)
        size = self._scene_size(space, scenes.shape[2])
        packed = fill_rows(np.empty((len(scenes), width + 1, 4)), run, size, self.n_jobs)
        found = sorted_detections(space.to_angles(packed[:, :-1, :3]), packed[:, :-1, 3])
        flag_residual(found, space, packed[:, -1, 3], packed[:, -1, :3])
        # A smaller max_sources is the user's own limit.
        if self.check_input and counts is None and width >= _MOST_JUDGED and n_found.max() > width:
            found.flag("crowded", n_found > width)
        return found

    def _checked(self, space: DirectionSpace, scenes: NDArray, told: NDArray | None) -> _Answer:
        geometry, moments = geometry_of(space), Moments.of(scenes)
        n_scenes, n_sensors, n_snapshots = scenes.shape
        width = min(n_sensors - 1, max(self.max_sources, _MOST_JUDGED) + _MOST_ADDED)
        width = max(width, self.max_sources)
        answer = _Answer.untested(np.full((n_scenes, 1, 3), np.nan), np.zeros((n_scenes, 1)), width)
        adequate, certain = np.zeros((2, n_scenes), bool)
        if n_snapshots >= 2 * n_sensors:
            adequate, certain = _textbook(geometry, moments, answer)
            if told is not None:
                adequate &= count_angles(answer.vectors) >= told
                certain &= adequate
        settled = certain & np.isnan(answer.suspect[:, 0]) & (answer.verdict < Verdict.MISSED)
        if len(rows := np.flatnonzero(~settled)):
            own = self._network_answer(
                space, moments.take(rows), None if told is None else told[rows], width
            )
            failed = own.verdict >= Verdict.MISSED
            # Against a certain answer, the network can only bear out the hint of one more source.
            no_more = (own.confidence >= _LIKELY).sum(axis=1) <= count_angles(answer.vectors[rows])
            preferred = ~((adequate[rows] & failed) | (certain[rows] & no_more))
            answer.put(rows[preferred], own.take(preferred))
            settled[rows[~preferred]] = True
        if told is not None and settled.any():
            # Of more sources than the user says, those that are searched for come first.
            inside = ~np.isnan(space.confine(answer.vectors)[..., 0])
            answer.keep(np.where(settled[:, None], inside, answer.confidence >= 0), told)
        elif told is None and self.threshold > _LIKELY:
            answer.keep(answer.confidence >= self.threshold, width)
        return answer

    def _network_answer(
        self, space: DirectionSpace, moments: Moments, told: NDArray | None, width: int
    ) -> _Answer:
        own = _Answer.untested(
            *self._judge(space, take_scenes(moments.scenes, moments.rows), told), width
        )
        likely = (own.confidence >= _LIKELY).sum(axis=1)
        # What the user's own count or limits leave out is not missed.
        limit = width if self.max_sources >= _MOST_JUDGED else self.max_sources
        most = np.full(len(likely), limit) if told is None else told
        room = (most - likely) * (told is not None or self.threshold <= _LIKELY)
        tested = _Answer.untested(keep_strongest(own.vectors, likely, width), own.confidence, width)
        left = _complete(geometry_of(space), moments, tested, room)
        own = own._replace(verdict=tested.verdict, suspect=tested.suspect)
        if len(rows := np.flatnonzero(count_angles(tested.vectors) > likely)):
            # The network's guesses follow, but for those at a source that is now known.
            both = _Answer(
                *(np.hstack([a[rows], b[rows]]) for a, b in zip(tested[:2], own[:2], strict=True)),
                *(part[rows] for part in tested[2:]),
            )
            new = space.overlap(own.vectors[rows], tested.vectors[rows]).max(axis=2) < INSEPARABLE
            new &= own.confidence[rows] < _LIKELY
            both.keep(np.hstack([tested.confidence[rows] >= 0, new]), most[rows])
            own.vectors[rows], own.confidence[rows] = (part[:, :width] for part in both[:2])
        # What is left may be a loud source's leak through imperfect channels, which hides others.
        # A few snapshots cannot tell that leak from a source at all.
        leak = np.where(moments.n_snapshots - likely < 2, TOLERATED, CALIBRATED)
        rows = np.flatnonzero((left < leak) & (room > 0))
        if len(rows) and (other := self._second_opinion(space.array)):
            second = other._network_answer(
                space, moments.take(rows), None if told is None else told[rows], width
            )
            more = (second.confidence >= _SURE).sum(axis=1) > (own.confidence[rows] >= _LIKELY).sum(
                axis=1
            )
            own.put(rows[more], second.take(more))
        return own


def _textbook(geometry: Geometry, moments: Moments, answer: _Answer) -> tuple[NDArray, NDArray]:
    """Put the adequate subspace answers in ``answer``, and return which are so, and certain."""
    found, width = subspace_answer(geometry, moments), answer.vectors.shape[1]
    if len(rows := np.flatnonzero(found.adequate)):
        vectors, moments = found.vectors[rows], moments.take(rows)
        powers = source_powers(moments.covariance, geometry.space.steering(vectors), True)
        order = np.argsort(-powers, axis=1, stable=True)
        # A source that is surely there is worth reporting, however vague its direction.
        confidence = np.clip(erf(_NEAR / 2**0.5 / (found.error[rows] + 1e-9)), 0.55, 0.999)
        own = _Answer.untested(take_sources(vectors, order), take_sources(confidence, order), width)
        whole = np.flatnonzero(found.certain[rows] & (count_angles(vectors) <= width))
        if len(whole):
            part = own.take(whole)
            _complete(geometry, moments.take(whole), part, width - count_angles(part.vectors), True)
            own.put(whole, part)
        answer.put(rows, own)
    return found.adequate, found.certain


def _complete(
    geometry: Geometry, moments: Moments, answer: _Answer, room: NDArray, hints: bool = False
) -> NDArray:
    """Test the answers, add up to ``room`` plane waves surely missed, and return what is left."""
    rows, left = np.arange(len(room)), np.empty(len(room))
    for n_added in range(_MOST_ADDED + 1):
        counts = count_angles(answer.vectors[rows])
        vectors = answer.vectors[rows, : max(1, counts.max())]
        residual = classify(geometry, moments.take(rows), vectors, hints)
        full = room[rows] <= n_added
        answer.verdict[rows] = residual.verdict * ~(full & (residual.verdict == Verdict.MISSED))
        answer.suspect[rows], left[rows] = residual.suspect, residual.left
        sure = ~np.isnan(residual.better[:, 0, 0]) & ~full & (counts < geometry.n_sensors - 1)
        if n_added == _MOST_ADDED or not sure.any():
            break
        rows, counts = rows[sure], counts[sure]
        better = residual.better[sure, : counts.max() + 1]
        answer.vectors[rows, : better.shape[1]] = better
        answer.confidence[rows, counts] = 1 - HINT
    return left
