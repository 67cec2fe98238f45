"""Choosing between a network's answer and the textbook's, by the residual test.

The textbook goes first where there are snapshots enough. If the scene bears out its model, and
nothing hints at more, the network is not run. Otherwise the network answers, and a plane wave that
it surely missed is added. Where the textbook has more sources but no proof, the odds decide.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import erf, expit

from .._algebra import adjoint, quadratic_form, unmixing
from .._parallel import check_n_jobs, fill_rows
from .._validation import check_choice, check_number, count_angles, take_sources
from ..arrays import SensorArray, resized
from ..base import keep_strongest, sorted_detections, take_scenes
from ..covariance import source_powers
from ..diagnostics import Detections
from ..diagnostics._allowances import (
    CALIBRATED,
    TOLERATED,
    Geometry,
    geometry_of,
)
from ..diagnostics._moments import Moments
from ..diagnostics._residual import Verdict, flag_residual, is_heard
from ..directions import DirectionSpace, direction_space
from ._answer import LIKELY, MOST_ADDED, Answer
from ._confidence import ConfidenceMixin
from ._odds import point_odds
from ._subspace import SubspaceAnswer, subspace_answer

# To overrule another network takes odds of four to one.
_SURE = 0.8
# A tenth of a beamwidth in radians of RMS phase, within which a confidence counts a source found.
_NEAR = 0.17
_MOST_JUDGED = 8
# This far below a source, its leak through calibrated channels hides whatever else is there.
_MASKED = CALIBRATED / 2
# In a shorter scene the networks hear fainter sources than the residual test does.
_LONG = 128
# Two steering vectors' squared overlap at a beam's half-power point, and 1% of the way there.
_SAME_BEAM, _SAME = 0.5, 1 - 0.7e-4
# Snapshots for which the odds are weighed: fewer hold no envelope, and more give proof.
_WEIGHED = range(4, 257)
# From this size up, asking the textbook of every short scene would take half as long again, on the
# arrays that take longest.
_LARGE = 16


class _Request(NamedTuple):
    """Scenes, the most sources to give for each, and whether that is the user's count."""

    space: DirectionSpace
    geometry: Geometry
    moments: Moments
    most: NDArray
    is_told: bool
    width: int

    def take(self, rows: NDArray) -> _Request:
        return self._replace(moments=self.moments.take(rows), most=self.most[rows])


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
    def _capacity(self) -> int:
        """The most sources that the network itself can give."""
        return self.max_sources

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

    def _spectra(self, X: ArrayLike) -> NDArray:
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
                answer = Answer.of(vectors, confidence, max(width, vectors.shape[1]))
            if space.whole is not space:
                answer.vectors[...] = space.confine(answer.vectors)
                answer.keep(~np.isnan(answer.vectors[..., 0]))
            packed = np.empty((len(answer.verdict), width + 1, 4))
            packed[:, :-1, :3], packed[:, :-1, 3] = (part[:, :width] for part in answer[:2])
            packed[:, -1, :3], packed[:, -1, 3] = answer.suspect, answer.verdict
            n_found = answer.n_sources()
            is_full = (n_found == self._capacity) & (answer.verdict > Verdict.NOISE)
            crowded[rows] = (n_found > width) | is_full
            return packed

        crowded = np.empty(len(scenes), bool)
        size = self._scene_size(space, scenes.shape[2])
        packed = fill_rows(np.empty((len(scenes), width + 1, 4)), run, size, self.n_jobs)
        found = sorted_detections(space.to_angles(packed[:, :-1, :3]), packed[:, :-1, 3])
        flag_residual(found, space, packed[:, -1, 3], packed[:, -1, :3])
        # A smaller max_sources is the user's own limit.
        if self.check_input and counts is None and width >= _MOST_JUDGED and crowded.any():
            found.flag("crowded", crowded)
        return found

    def _checked(self, space: DirectionSpace, scenes: NDArray, told: NDArray | None) -> Answer:
        geometry, moments = geometry_of(space), Moments.of(scenes)
        n_scenes, n_sensors, n_snapshots = scenes.shape
        width = max(self.max_sources, _MOST_JUDGED) + MOST_ADDED
        # What the user's own count or limit leaves out is not missed.
        limit = min(width if self.max_sources >= _MOST_JUDGED else self.max_sources, n_sensors - 1)
        most = np.full(n_scenes, limit) if told is None else np.minimum(told, n_sensors - 1)
        request = _Request(space, geometry, moments, most, told is not None, width)
        if n_snapshots < 2 * n_sensors:
            answer = self._network_answer(request)
            # The textbook is weak here. Unless the network leaves a steep spectrum, it only adds.
            steep = (answer.gap > 1) | (answer.left < _MASKED)
            always = n_snapshots in _WEIGHED and n_sensors < _LARGE
            if len(rows := np.flatnonzero(steep | always & (answer.n_sources() < most))):
                part, own = request.take(rows), answer.take(rows)
                rival, subspace = _textbook(part)
                better = subspace.certain & ~_improves(part, own, rival, subspace.textured)
                # A few snapshots are too few to rule a source out.
                better &= rival.n_sources() >= own.n_sources() + ~steep[rows]
                better |= _is_likelier(part, rival, own, subspace)
                answer.put(rows[better], rival.take(better))
        else:
            answer, subspace = _textbook(request)
            settled = subspace.certain & ~subspace.textured & (answer.verdict < Verdict.MISSED)
            settled &= np.isnan(answer.suspect[:, 0]) & (n_snapshots >= _LONG)
            if len(rows := np.flatnonzero(~settled)):
                rival, part = answer.take(rows), request.take(rows)
                own = self._network_answer(part, rival.n_sources())
                subspace = SubspaceAnswer(*(each[rows] for each in subspace))
                kept = subspace.certain & ~_improves(part, own, rival, subspace.textured)
                kept |= subspace.adequate & (own.verdict >= Verdict.MISSED)
                kept |= _is_likelier(part, rival, own, subspace)
                rival.put(~kept, own.take(~kept))
                answer.put(rows, rival)
        if told is None and self.threshold > LIKELY:
            answer.keep(answer.confidence >= self.threshold)
        return answer

    def _network_answer(self, request: _Request, expected: NDArray | int = 0) -> Answer:
        """Return the tested answer. A second network is asked if fewer come than ``expected``."""
        space, geometry, moments, most, is_told, width = request
        assert moments.scenes is not None
        scenes = take_scenes(moments.scenes, moments.rows)
        answer = Answer.of(*self._judge(space, scenes, most if is_told else None), width)
        if not is_told and scenes.shape[2] < 4:
            _drop_leaks(answer, geometry, moments)
        if not is_told and self.threshold > LIKELY:
            most = answer.n_sources()
        answer.complete(geometry, moments, most)
        counts = answer.n_sources()
        untested = moments.n_snapshots - counts < 2
        loud = answer.left < np.where(untested, TOLERATED, _MASKED)
        rows = np.flatnonzero((loud | (counts < expected)) & (counts < most))
        if len(rows) and (other := self._second_opinion(space.array)):
            second = other._network_answer(request.take(rows))
            # Where the residual says nothing for the first answer, the keener network decides.
            more = (
                np.where(untested[rows], second.n_sources(), second.n_sources(_SURE)) > counts[rows]
            )
            answer.put(rows[more], second.take(more))
        return answer


def _drop_leaks(answer: Answer, geometry: Geometry, moments: Moments) -> None:
    """Drop the doubtful sources that are no stronger than calibrated channels' errors in a beam.

    A few snapshots cannot tell the two apart. On a line of 8, the factor of 1.5 halves the ghosts
    of a lone target, and is the most that costs nothing of a neighbour 20 dB down.
    """
    weights = adjoint(unmixing(geometry.unit_steering(answer.vectors)))
    powers = quadratic_form(moments.covariance, weights)
    leak = 1.5 * CALIBRATED / geometry.n_sensors * powers.max(axis=1, keepdims=True)
    answer.keep((answer.confidence >= _SURE) | ((powers > leak) & (answer.confidence >= 0)))


def _improves(request: _Request, own: Answer, certain: Answer, textured: NDArray) -> NDArray:
    """Return where a network has a certain answer's sources, and repeats or betters it."""
    space, counts = request.space, certain.n_sources()
    likely = keep_strongest(own.vectors, own.n_sources(), request.width)
    overlap = space.overlap(certain.vectors, likely).max(axis=2)
    matched, repeated = ((overlap > least).sum(axis=1) == counts for least in (_SAME_BEAM, _SAME))
    hinted = space.overlap(certain.suspect[:, None], likely).max(axis=(1, 2)) > _SAME_BEAM
    hinted |= is_heard(request.geometry, request.moments, certain.vectors, likely)
    hinted |= certain.verdict == Verdict.MISMATCH
    # Interference pulls the subspace's directions more than the network's.
    as_many = (own.n_sources() == counts) & (repeated | (textured & (certain.left > _MASKED)))
    return matched & np.where(own.n_sources() > counts, hinted, as_many)


def _is_likelier(
    request: _Request, rival: Answer, own: Answer, subspace: SubspaceAnswer
) -> NDArray:
    """Return where each source that only the textbook has is twice as likely there as not.

    The confidence of those sources is lowered to their odds.
    """
    likelier = subspace.adequate & ~subspace.certain & (rival.n_sources() > own.n_sources())
    assert request.moments.scenes is not None
    if request.moments.scenes.shape[2] not in _WEIGHED or not likelier.any():
        return np.zeros_like(likelier)
    rows, width = np.flatnonzero(likelier), rival.n_sources()[likelier].max()
    vectors, counts = rival.vectors[rows, :width], own.n_sources(0 if request.is_told else LIKELY)
    overlap = request.space.overlap(vectors, keep_strongest(own.vectors, counts, width)[rows])
    agreed = ((overlap > _SAME_BEAM) & (overlap == overlap.max(axis=1, keepdims=True))).any(axis=2)
    disputed = ~(agreed | np.isnan(vectors[..., 0]))
    chance = expit(point_odds(request.geometry, request.moments.take(rows), vectors, disputed))
    likelier[rows] = won = disputed.any(axis=1) & (chance > 2 / 3).all(axis=1)
    rows = rows[won]
    rival.confidence[rows, :width] = np.minimum(rival.confidence[rows, :width], chance[won])
    return np.asarray(likelier)


def _textbook(request: _Request) -> tuple[Answer, SubspaceAnswer]:
    """Return the subspace answer where it is adequate, and how far it can be trusted."""
    space, geometry, moments, most, is_told, width = request
    vectors, error, adequate, certain, _ = subspace = subspace_answer(geometry, moments)
    powers = source_powers(moments.covariance, geometry.space.steering(vectors), True)
    order = np.argsort(-powers, axis=1, stable=True)
    # A source that is surely there is worth reporting, however vague its direction.
    confidence = np.clip(erf(_NEAR / 2**0.5 / (error + 1e-9)), 0.55, 0.999)
    answer = Answer.of(take_sources(vectors, order), take_sources(confidence, order), width)
    if len(rows := np.flatnonzero(certain & (count_angles(vectors) <= width))):
        part = answer.take(rows)
        part.complete(geometry, moments.take(rows), most[rows], hints=True)
        answer.put(rows, part)
    if is_told:
        adequate = adequate & (answer.n_sources() >= most)
        answer.suspect[answer.verdict < Verdict.MISSED] = np.nan
        # Of more sources than the user says, those that are searched for come first.
        answer.keep(~np.isnan(space.confine(answer.vectors)[..., 0]), most)
    return answer, subspace._replace(adequate=adequate, certain=certain & adequate)
