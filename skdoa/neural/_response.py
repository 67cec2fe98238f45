"""Learning the array's response from the labelled scenes that a network is trained on.

A network's answer is refined and checked against the array's steering vectors. If those stayed
ideal, they would undo whatever the weights had learned of the array's errors.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._validation import count_angles
from .._wording import warn
from ..arrays import AmbiguityWarning, MeasuredArray, SensorArray
from ..arrays._measured import from_labelled_scenes, from_phases
from ..base import DirectionEstimator
from ..datasets import Scenes
from ..directions import DirectionSpace
from ._fallback import CheckedNetwork

_MOST_SCENES, _MOST_JUDGED, _FEWEST_SCENES = 1024, 96, 6
# Degrees. A miss counts as this error, however wide it is.
_MISS = 10.0
# A response that does not cut the network's mean error by this share is not worth having.
_WORTHWHILE = 0.05
# Of the aperture: positions typed to three figures are the same ones.
_SAME_PLACE = 0.01
_NOTE = "learned_by_fit"


def is_learned(array: SensorArray) -> bool:
    """Return whether a network's ``fit`` learned this response, and the user did not give it."""
    return isinstance(array, MeasuredArray) and _NOTE in array.notes


def keep_learned(stated: SensorArray, known: SensorArray) -> SensorArray:
    """Return the response that was learned for the stated array, if ``known`` is that."""
    if not (is_learned(known) and stated.is_ideal and stated.n_sensors == known.n_sensors):
        return stated
    if np.ptp(stated.xyz - known.xyz, axis=0).max() < _SAME_PLACE * max(known.aperture, 1):
        return known
    warn(
        "This network learned the response of an array with other positions, so that response is "
        "not used. If the array is the same, leave its geometry unstated."
    )
    return stated


def learn_response(network: Any, scenes: Scenes) -> None:
    """Give a laid-out network the labels' response, where its answer rests on the array's."""
    kind = type(network)
    if not isinstance(network, CheckedNetwork) or scenes.X.shape[1] != network.n_features_in_:
        return
    params = network.get_params(deep=False)
    shared = {name: params[name] for name in ("grid", "elevation", "n_jobs") if name in params}

    def judge(array: SensorArray) -> DirectionEstimator:
        with warnings.catch_warnings(action="ignore", category=AmbiguityWarning):
            return kind._pretrained(array=array, **shared)

    if learned := _better_response(network.space_, scenes, judge):
        network._place(learned)


def _better_response(
    space: DirectionSpace, scenes: Scenes, judge: Callable[[SensorArray], DirectionEstimator]
) -> MeasuredArray | None:
    """Return a response with which a trained network, ``judge(array)``, does clearly better."""
    present = space.array
    rows = np.flatnonzero(count_angles(scenes.y) > 0)
    if len(rows) < _FEWEST_SCENES or not (present.is_ideal or is_learned(present)):
        return None
    rows = rows[:: -(-len(rows) // _MOST_SCENES)]
    X, vectors = scenes.X[rows], space.to_vectors(scenes.y[rows])
    judged = slice(None, None, -(-len(rows) // _MOST_JUDGED))
    best, least = None, None
    for candidate in _candidates(present._drawn, X, vectors):
        if least is None:
            least = _mean_error(judge(present), X[judged], vectors[judged])
        error = _mean_error(judge(candidate), X[judged], vectors[judged])
        if error < (1 - _WORTHWHILE) * least:
            best, least = candidate, error
            best.notes[_NOTE] = True
    return best


def _candidates(nominal: SensorArray, X: NDArray, vectors: NDArray) -> Iterator[MeasuredArray]:
    """Yield the channels' phases, from all scenes; then a whole response, from lone sources."""
    single = count_angles(vectors) == 1
    if not single.all() and (phases := from_phases(nominal, X, vectors)):
        yield phases
    if single.sum() >= _FEWEST_SCENES:
        # Scenes in which the channels share no signal teach nothing.
        with suppress(ValueError):
            if whole := from_labelled_scenes(nominal, X[single], vectors[single, 0]):
                yield whole


def _mean_error(network: DirectionEstimator, X: NDArray, vectors: NDArray) -> float:
    """Return the mean degrees from each true source to the nearest one found, told the count."""
    counts = np.minimum(count_angles(vectors), network.max_sources)
    found = network.space_.to_vectors(network._detections(X, counts, brief=True).angles)
    gaps = np.fmin(network.space_.distance(vectors[:, :, None], found[:, None]), _MISS)
    return float(gaps.min(axis=2)[~np.isnan(vectors[..., 0])].mean())
