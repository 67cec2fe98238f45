"""Scores for sets of angles.

Angle sets are degrees of shape ``(n_scenes, width)`` padded with NaN, or ragged lists. A 1-D
list is one source a scene. Order within a scene does not matter, and distances wrap at 360°.
Each metric has a scorer for ``scoring=``, named ``<metric>_scorer``; those of the errors are
negated, as scikit-learn requires.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linear_sum_assignment

from ._validation import check_angles, check_number, count_angles

__all__ = [
    "angular_distance",
    "count_accuracy",
    "count_accuracy_scorer",
    "empty_share",
    "hausdorff_distance",
    "matched_rmse",
    "matched_rmse_scorer",
    "real_detections",
    "resolution_probability",
    "resolution_probability_scorer",
    "rmsd",
    "rmsd_scorer",
    "scene_accuracy",
    "scene_accuracy_scorer",
]

_ROUNDING = 1e-9


def angular_distance(first: ArrayLike, second: ArrayLike) -> NDArray:
    """Return the distance round the circle between angles, in degrees from 0 to 180."""
    return np.abs((np.subtract(first, second) + 180) % 360 - 180)


def _check_pair(y_true: Any, y_pred: Any) -> tuple[NDArray, NDArray]:
    predicted = check_angles(y_pred, name="y_pred")
    true = check_angles(y_true, len(predicted), "y_true")
    if not len(true):
        raise ValueError("There are no scenes to score.")
    if len(true) > 1 and all(np.isscalar(next(iter(y))) for y in (y_true, y_pred)):
        as_one = angular_distance(np.sort(true[:, 0]), np.sort(predicted[:, 0])).max()
        if as_one <= 2 < angular_distance(true[:, 0], predicted[:, 0]).max():
            warnings.warn(
                "1-D lists are read as one source a scene, but these look like one scene's "
                "sources in another order. If so, pass [y_true] and [y_pred].",
                stacklevel=3,
            )
    return true, predicted


def _farthest_miss(sources: NDArray, others: NDArray) -> NDArray:
    """Largest distance from a source to its nearest other: infinite if there is no other."""
    distance = angular_distance(sources[:, :, None], others[:, None, :])
    nearest = np.where(np.isnan(distance), np.inf, distance).min(axis=2)
    return np.where(np.isnan(sources), 0, nearest).max(axis=1)


def _hausdorff(true: NDArray, predicted: NDArray) -> NDArray:
    return np.maximum(_farthest_miss(true, predicted), _farthest_miss(predicted, true))


def _mean(values: NDArray, sample_weight: ArrayLike | None) -> float:
    if sample_weight is None:
        return float(np.mean(values))
    weights = np.asarray(sample_weight, dtype=float)
    if weights.shape != values.shape or not (weights >= 0).all() or not 0 < weights.sum() < np.inf:
        raise ValueError(
            f"sample_weight must be {len(values)} finite, non-negative numbers, not all zero."
        )
    return float(np.average(values, weights=weights))


def hausdorff_distance(y_true: Any, y_pred: Any, *, empty_distance: float = 120.0) -> NDArray:
    """Return each scene's largest distance from an angle in one set to the other set.

    Parameters
    ----------
    y_true, y_pred : angle sets
        In degrees.
    empty_distance : float, default=120
        Charged where exactly one of the sets is empty. The default is the width of the paper's
        field of view. Two empty sets are 0 apart.

    Returns
    -------
    ndarray of shape (n_scenes,)
        Degrees.

    Examples
    --------
    >>> from skdoa.metrics import hausdorff_distance
    >>> hausdorff_distance([[19.5, 90], [10]], [[90, 20], []])
    array([  0.5, 120. ])
    """
    check_number(empty_distance, "empty_distance", 0)
    distance = _hausdorff(*_check_pair(y_true, y_pred))
    return np.where(np.isinf(distance), empty_distance, distance)


def rmsd(
    y_true: Any,
    y_pred: Any,
    *,
    empty_distance: float = 120.0,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Return the root mean square of `hausdorff_distance`, in degrees.

    Report `empty_share` beside it, since each empty answer is charged ``empty_distance``.
    """
    distance = hausdorff_distance(y_true, y_pred, empty_distance=empty_distance)
    return _mean(distance**2, sample_weight) ** 0.5


def empty_share(y_true: Any, y_pred: Any, *, sample_weight: ArrayLike | None = None) -> float:
    """Return the share of scenes answered with no source."""
    return _mean(count_angles(_check_pair(y_true, y_pred)[1]) == 0, sample_weight)


def scene_accuracy(
    y_true: Any, y_pred: Any, *, tolerance: float = 2.0, sample_weight: ArrayLike | None = None
) -> float:
    """Return the share of scenes with the right count and every angle close.

    Close is a Hausdorff distance of at most ``tolerance`` degrees.

    Examples
    --------
    >>> from skdoa.metrics import scene_accuracy
    >>> scene_accuracy([[0, 10], [5]], [[10.5, -1], [5, 40]])
    0.5
    """
    check_number(tolerance, "tolerance", 0)
    true, predicted = _check_pair(y_true, y_pred)
    close = _hausdorff(true, predicted) <= tolerance + _ROUNDING
    return _mean(close & (count_angles(true) == count_angles(predicted)), sample_weight)


def resolution_probability(
    y_true: Any, y_pred: Any, *, tolerance: float = 2.0, sample_weight: ArrayLike | None = None
) -> float:
    """Return the paper's probability of resolution.

    A scene is resolved if every source has an estimate within ``tolerance`` degrees, and there
    are at least as many estimates as sources. False alarms cost nothing, so report
    `scene_accuracy` beside it.
    """
    check_number(tolerance, "tolerance", 0)
    true, predicted = _check_pair(y_true, y_pred)
    close = _farthest_miss(true, predicted) <= tolerance + _ROUNDING
    return _mean(close & (count_angles(predicted) >= count_angles(true)), sample_weight)


def _as_counts(y: Any, n_scenes: int | None, name: str) -> NDArray:
    values = np.asarray(y) if hasattr(y, "__array__") else y
    if values is not None and np.iterable(values) and all(np.isscalar(item) for item in values):
        counts = np.asarray(values)
        if counts.dtype.kind in "iu" and n_scenes in (None, len(counts)):
            if (counts < 0).any():
                raise ValueError(f"{name} holds a negative count. Pass angles as floats.")
            return counts
    return count_angles(check_angles(y, n_scenes, name))


def count_accuracy(y_true: Any, y_pred: Any, *, sample_weight: ArrayLike | None = None) -> float:
    """Return the share of scenes with the right number of sources.

    Either argument may be angle sets or counts. Only a 1-D list of *integers* is read as counts.
    """
    predicted = _as_counts(y_pred, None, "y_pred")
    return _mean(_as_counts(y_true, len(predicted), "y_true") == predicted, sample_weight)


def matched_rmse(y_true: Any, y_pred: Any, *, miss_distance: float | None = None) -> float:
    """Return the root mean square error, in degrees, of the best one-to-one pairing.

    Parameters
    ----------
    y_true, y_pred : angle sets
        In degrees.
    miss_distance : float, optional
        The error charged for each source or estimate without a partner. By default those are
        left out, so report `count_accuracy` beside the result, which is NaN if nothing pairs.
    """
    check_number(miss_distance, "miss_distance", 0, optional=True)
    total, n_terms = 0.0, 0
    for true, predicted in zip(*_check_pair(y_true, y_pred), strict=True):
        cost = angular_distance(true[~np.isnan(true), None], predicted[~np.isnan(predicted)]) ** 2
        total += cost[linear_sum_assignment(cost)].sum()
        n_terms += min(cost.shape)
        if miss_distance is not None:
            unpaired = max(cost.shape) - min(cost.shape)
            total += unpaired * miss_distance**2
            n_terms += unpaired
    return float(np.sqrt(total / n_terms)) if n_terms else np.nan


def real_detections(
    y_true: Any, y_pred: NDArray, confidence: NDArray, *, tolerance: float = 2.0
) -> NDArray:
    """Mark the estimates that have a true source of their own within ``tolerance`` degrees.

    The most confident estimate claims its nearest source first, and each source is claimed once.

    Parameters
    ----------
    y_true : angle sets
        In degrees.
    y_pred, confidence : ndarray of shape (n_scenes, width)
        As ``predict_with_confidence`` gives them.
    tolerance : float, default=2
        In degrees.

    Returns
    -------
    bool ndarray of shape (n_scenes, width)
    """
    check_number(tolerance, "tolerance", 0)
    y_pred, confidence = np.asarray(y_pred, dtype=float), np.asarray(confidence, dtype=float)
    if y_pred.ndim != 2 or y_pred.shape != confidence.shape:
        raise ValueError("y_pred and confidence must both have the shape (n_scenes, width).")
    unclaimed = check_angles(y_true, len(y_pred), "y_true")
    scene, real = np.arange(len(y_pred)), np.zeros(y_pred.shape, bool)
    for slot in np.argsort(-confidence, axis=1).T:
        distance = np.nan_to_num(angular_distance(y_pred[scene, slot, None], unclaimed), nan=360)
        real[scene, slot] = found = distance.min(axis=1) <= tolerance + _ROUNDING
        unclaimed[found, distance.argmin(axis=1)[found]] = np.nan
    return real


@dataclass(frozen=True)
class _Scorer:
    metric: Callable[..., float]
    sign: int = 1

    def __call__(self, estimator: Any, X: ArrayLike, y: Any, **options: Any) -> float:
        return self.sign * self.metric(y, estimator.predict(X), **options)


def _rmse_charging_misses(y_true: Any, y_pred: Any) -> float:
    # A search must not win by withholding its hardest estimates.
    return matched_rmse(y_true, y_pred, miss_distance=120.0)


scene_accuracy_scorer = _Scorer(scene_accuracy)
resolution_probability_scorer = _Scorer(resolution_probability)
count_accuracy_scorer = _Scorer(count_accuracy)
rmsd_scorer = _Scorer(rmsd, -1)
matched_rmse_scorer = _Scorer(_rmse_charging_misses, -1)
