"""Scores for sets of angles.

Angle sets are degrees of shape ``(n_scenes, width)`` padded with NaN, or ragged lists. A 1-D
list is one source a scene. With elevations the shape is ``(n_scenes, width, 2)``, and distances
are great-circle. Order within a scene does not matter, and distances wrap at 360°.

The scorers for ``scoring=`` are named ``<metric>_scorer``, and take ``sample_weight``; those of the
errors are negated, as scikit-learn requires. `make_scorer` makes one with another tolerance.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.metadata_routing import MetadataRequest

from ._validation import check_angles, check_choice, check_number, count_angles
from .directions import great_circle_distance

__all__ = [
    "angular_distance",
    "count_accuracy",
    "count_accuracy_scorer",
    "empty_share",
    "great_circle_distance",
    "hausdorff_distance",
    "make_scorer",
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
# Degrees charged where there is nothing to measure from: the paper's field of view.
_EMPTY = 120.0


def angular_distance(first: ArrayLike, second: ArrayLike) -> NDArray:
    """Return the distance round the circle between angles, in degrees from 0 to 180."""
    return np.abs((np.subtract(first, second) + 180) % 360 - 180)


def _in_one_form(y_true: Any, predicted: NDArray) -> tuple[NDArray, NDArray]:
    """Return the truth and the estimates, both with elevations or both without."""
    n_angles = 2 if predicted.ndim == 3 else None
    true = check_angles(y_true, len(predicted), "y_true", n_angles=n_angles)
    if true.ndim > predicted.ndim:
        if not np.isnan(predicted).all():
            raise ValueError(
                "y_true has elevations, but y_pred has azimuths only. Give the estimator "
                "elevation=True, or score azimuths alone with y_true[..., 0]."
            )
        predicted = np.full((*predicted.shape, 2), np.nan)
    return true, predicted


def _check_pair(y_true: Any, y_pred: Any) -> tuple[NDArray, NDArray]:
    predicted = check_angles(y_pred, name="y_pred")
    true, predicted = _in_one_form(y_true, predicted)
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


def _distances(first: NDArray, second: NDArray) -> NDArray:
    """Return each scene's matrix of distances, infinite where either source is absent."""
    between = great_circle_distance if first.ndim == 3 else angular_distance
    distance = between(first[:, :, None], second[:, None, :])
    return np.where(np.isnan(distance), np.inf, distance)


def _farthest_miss(sources: NDArray, distance: NDArray) -> NDArray:
    """Largest distance from a source to its nearest other: infinite if there is no other."""
    absent = np.isnan(sources[..., 0] if sources.ndim == 3 else sources)
    return np.where(absent, 0, distance.min(axis=2)).max(axis=1)


def _hausdorff(true: NDArray, predicted: NDArray, distance: NDArray) -> NDArray:
    misses = _farthest_miss(true, distance), _farthest_miss(predicted, distance.swapaxes(1, 2))
    return np.maximum(*misses)


def _cheapest_pairs(cost: NDArray) -> NDArray:
    """Return the entries of the one-to-one pairing with the least sum."""
    from scipy.optimize import linear_sum_assignment

    return cost[linear_sum_assignment(cost)]


def _weights(sample_weight: ArrayLike | None, n_scenes: int) -> NDArray:
    if sample_weight is None:
        return np.ones(n_scenes)
    weights = np.asarray(sample_weight, dtype=float)
    if weights.shape != (n_scenes,) or not (weights >= 0).all() or not 0 < weights.sum() < np.inf:
        raise ValueError(
            f"sample_weight must be {n_scenes} finite, non-negative numbers, not all zero."
        )
    return weights


def _mean(values: NDArray, sample_weight: ArrayLike | None) -> float:
    return float(np.average(values, weights=_weights(sample_weight, len(values))))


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
    true, predicted = _check_pair(y_true, y_pred)
    distance = _hausdorff(true, predicted, _distances(true, predicted))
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
    """Return the share of scenes whose sources and estimates pair off, one to one.

    The counts must agree, and every pair must be at most ``tolerance`` degrees apart.

    Examples
    --------
    >>> from skdoa.metrics import scene_accuracy
    >>> scene_accuracy([[0, 10], [5]], [[10.5, -1], [5, 40]])
    0.5
    >>> scene_accuracy([[0, 1, 30]], [[0.5, 29, 31]])
    0.0
    """
    check_number(tolerance, "tolerance", 0)
    true, predicted = _check_pair(y_true, y_pred)
    close = _distances(true, predicted) <= tolerance + _ROUNDING
    counts = count_angles(true)
    right = count_angles(predicted) == counts
    for axis in (1, 2):
        right &= close.any(axis=axis).sum(axis=1) == counts
    # With no more close pairs than sources, each has exactly one partner already.
    for scene in np.flatnonzero(right & (close.sum(axis=(1, 2)) > counts)):
        right[scene] = (~_cheapest_pairs(~close[scene])).sum() == counts[scene]
    return _mean(right, sample_weight)


def resolution_probability(
    y_true: Any, y_pred: Any, *, tolerance: float = 2.0, sample_weight: ArrayLike | None = None
) -> float:
    """Return the paper's probability of resolution.

    A scene is resolved if every source has an estimate within ``tolerance`` degrees, and there
    are at least as many estimates as sources. False alarms cost nothing, and one estimate may
    serve two sources, so report `scene_accuracy` beside it.
    """
    check_number(tolerance, "tolerance", 0)
    true, predicted = _check_pair(y_true, y_pred)
    close = _farthest_miss(true, _distances(true, predicted)) <= tolerance + _ROUNDING
    return _mean(close & (count_angles(predicted) >= count_angles(true)), sample_weight)


def _integers(y: Any) -> NDArray | None:
    """Return ``y`` as an array if it is a 1-D list of integers."""
    values = np.asarray(y) if hasattr(y, "__array__") else y
    if values is not None and np.iterable(values) and all(np.isscalar(item) for item in values):
        flat = np.asarray(values)
        return flat if flat.dtype.kind in "iu" else None
    return None


def _as_counts(y: Any, n_scenes: int | None, name: str) -> NDArray:
    counts = _integers(y)
    if counts is None or n_scenes not in (None, len(counts)):
        return count_angles(check_angles(y, n_scenes, name))
    if (counts < 0).any():
        raise ValueError(f"{name} holds a negative count. Pass angles as floats.")
    return counts


def _found_at(integers: NDArray, y_pred: Any) -> bool:
    """Whether most scenes' only estimate is nearest, in degrees, to that scene's integer."""
    if _integers(y_pred) is not None:
        return False
    predicted = check_angles(y_pred, name="y_pred")
    if predicted.shape[:-1] != integers.shape:
        return False
    alone = count_angles(predicted) == 1
    there = alone & (angular_distance(predicted[:, 0], integers) < 0.5)
    # A count of 1 scores the same under either reading.
    return bool((there & (integers != 1)).mean() > 0.5)


def count_accuracy(y_true: Any, y_pred: Any, *, sample_weight: ArrayLike | None = None) -> float:
    """Return the share of scenes with the right number of sources.

    Either argument may be angle sets or counts. Only a 1-D list of *integers* is read as counts.
    ``count_accuracy_scorer`` also sees the scenes, and reads as angles any integers that are
    negative, or more sources than the estimator could count.
    """
    predicted = _as_counts(y_pred, None, "y_pred")
    true, integers = _as_counts(y_true, len(predicted), "y_true"), _integers(y_true)
    if integers is not None and _found_at(integers, y_pred):
        warnings.warn(
            "1-D integers are read as counts, but these are the estimates' angles. If they are "
            "angles, pass them as floats.",
            stacklevel=2,
        )
    return _mean(true == predicted, sample_weight)


def matched_rmse(
    y_true: Any,
    y_pred: Any,
    *,
    miss_distance: float | None = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Return the root mean square error, in degrees, of the best one-to-one pairing.

    Parameters
    ----------
    y_true, y_pred : angle sets
        In degrees.
    miss_distance : float, optional
        The error charged for each source or estimate without a partner. By default those are
        left out, so report `count_accuracy` beside the result, which is NaN if nothing pairs.
    sample_weight : array-like of shape (n_scenes,), optional
        The weight of each of a scene's errors.
    """
    check_number(miss_distance, "miss_distance", 0, optional=True)
    true, predicted = _check_pair(y_true, y_pred)
    weights = _weights(sample_weight, len(true))
    n_true, n_found = count_angles(true), count_angles(predicted)
    # Absent sources are sorted last.
    scenes = zip(_distances(true, predicted) ** 2, n_true, n_found, strict=True)
    total = np.array([_cheapest_pairs(cost[:rows, :cols]).sum() for cost, rows, cols in scenes])
    n_terms = np.minimum(n_true, n_found)
    if miss_distance is not None:
        total += abs(n_true - n_found) * miss_distance**2
        n_terms = np.maximum(n_true, n_found)
    return float(np.sqrt(weights @ total / (weights @ n_terms))) if weights @ n_terms else np.nan


def _source_errors(y_true: Any, y_pred: Any) -> tuple[NDArray, NDArray]:
    """Return each scene's sum of its true sources' squared errors, and their number."""
    from scipy.optimize import linear_sum_assignment

    true, predicted = _check_pair(y_true, y_pred)
    squares, n_true = _distances(true, predicted) ** 2, count_angles(true)
    errors = np.nan_to_num(squares.min(axis=2), posinf=_EMPTY**2)
    for scene, (rows, columns) in enumerate(zip(n_true, count_angles(predicted), strict=True)):
        pairs = linear_sum_assignment(squares[scene, :rows, :columns])
        errors[scene, pairs[0]] = squares[scene][pairs]
    return (errors * (np.arange(errors.shape[1]) < n_true[:, None])).sum(axis=1), n_true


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
        As ``predict_with_confidence`` gives them; ``y_pred`` may have a last axis of two angles.
    tolerance : float, default=2
        In degrees.

    Returns
    -------
    bool ndarray of shape (n_scenes, width)
    """
    check_number(tolerance, "tolerance", 0)
    y_pred, confidence = np.asarray(y_pred, dtype=float), np.asarray(confidence, dtype=float)
    if confidence.ndim != 2 or y_pred.shape not in (confidence.shape, (*confidence.shape, 2)):
        raise ValueError("y_pred and confidence must both have the shape (n_scenes, width).")
    unclaimed, y_pred = _in_one_form(y_true, y_pred)
    scene, real = np.arange(len(y_pred)), np.zeros(confidence.shape, bool)
    for slot in np.argsort(-confidence, axis=1).T:
        distance = _distances(y_pred[scene, slot][:, None], unclaimed)[:, 0]
        real[scene, slot] = found = distance.min(axis=1) <= tolerance + _ROUNDING
        unclaimed[found, distance.argmin(axis=1)[found]] = np.nan
    return real


@dataclass(frozen=True, repr=False)
class _Scorer:
    name: str
    metric: Callable[..., float]
    sign: int = 1

    def __call__(
        self,
        estimator: Any,
        X: ArrayLike,
        y: Any,
        sample_weight: ArrayLike | None = None,
        **options: Any,
    ) -> float:
        predicted = estimator.predict(X)
        truth = _angles_if_no_counts(y, X, predicted) if self.metric is count_accuracy else y
        return self.sign * self.metric(truth, predicted, sample_weight=sample_weight, **options)

    def __repr__(self) -> str:
        return f"{self.name}_scorer"

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for ``sample_weight``, where scikit-learn's metadata routing is on."""
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        # A search with several metrics asks each scorer this.
        return True


def _angles_if_no_counts(y: Any, X: ArrayLike, predicted: NDArray) -> Any:
    """Turn integers that cannot be counts of these scenes into floats, which are angles."""
    integers = _integers(y)
    if integers is None or not len(integers):
        return y
    n_slots = np.shape(predicted)[1] if np.ndim(predicted) > 1 else 0
    n_sensors = np.shape(X)[-2] if np.ndim(X) > 1 else np.inf
    too_many = integers.max() > n_slots and (
        integers.max() >= n_sensors or _found_at(integers, predicted)
    )
    return integers.astype(float) if too_many or integers.min() < 0 else y


# A search must not win by withholding its hardest estimates.
_rmse_charging_misses = partial(matched_rmse, miss_distance=_EMPTY)

scene_accuracy_scorer = _Scorer("scene_accuracy", scene_accuracy)
resolution_probability_scorer = _Scorer("resolution_probability", resolution_probability)
count_accuracy_scorer = _Scorer("count_accuracy", count_accuracy)
rmsd_scorer = _Scorer("rmsd", rmsd, -1)
matched_rmse_scorer = _Scorer("matched_rmse", _rmse_charging_misses, -1)


def make_scorer(metric: str = "scene_accuracy", *, tolerance: float = 2.0) -> Callable[..., float]:
    """Return a scorer, for ``scoring=``, that counts an angle right within ``tolerance`` degrees.

    Parameters
    ----------
    metric : {"scene_accuracy", "resolution_probability"}, default="scene_accuracy"
        What to score.
    tolerance : float, default=2
        In degrees.

    Examples
    --------
    >>> import skdoa
    >>> X, y = skdoa.datasets.make_doa(5, doas=[10], clean_share=1, snr_db=10, random_state=0)
    >>> skdoa.metrics.make_scorer(tolerance=5)(skdoa.load_pretrained(), X, y + 4)
    1.0
    """
    functions = {f.__name__: f for f in (scene_accuracy, resolution_probability)}
    check_choice(metric, "metric", tuple(functions))
    check_number(tolerance, "tolerance", 0)
    return _Scorer(metric, partial(functions[metric], tolerance=tolerance))
