"""Another estimator, given as ``n_sources``, that counts the sources."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from ..arrays import SensorArray, is_plain_ula


def is_counter(n_sources: Any) -> bool:
    """Whether ``n_sources`` is an estimator, and not a number or a criterion."""
    return hasattr(n_sources, "predict_count") or hasattr(n_sources, "predict")


def is_ready(n_sources: Any) -> bool:
    """Whether it is a fitted estimator with ``predict_count``, which is used as it is."""
    if not hasattr(n_sources, "predict_count"):
        return False
    try:
        if isinstance(n_sources, BaseEstimator):
            check_is_fitted(n_sources)
    except NotFittedError:
        return False
    return True


def check_geometry(counter: Any, array: SensorArray) -> None:
    """Refuse a fitted counter that assumes another array."""
    assumed = getattr(counter, "array_", array)
    # A count is the same at every spacing of a line.
    if assumed != array and not (is_plain_ula(assumed) and is_plain_ula(array)):
        raise ValueError(
            f"n_sources is a {type(counter).__name__} for {assumed}, but the array is {array}. "
            "Give both the same array, as with skdoa.load_pretrained(array=...)."
        )


def fit_counter(counter: Any, array: SensorArray, X: ArrayLike, y: Any = None) -> Any:
    """Return a fitted clone, which takes this array if it was given none."""
    counter = clone(counter)
    if counter.get_params(deep=False).get("array", array) is None:
        counter.set_params(array=array)
    needs_y = isinstance(counter, BaseEstimator) and get_tags(counter).target_tags.required
    counter = counter.fit(X, y) if needs_y else counter.fit(X)
    check_geometry(counter, array)
    return counter


def count_with(counter: Any, scenes: NDArray) -> NDArray:
    """Return a fitted counter's answer for each scene."""
    method = "predict_count" if hasattr(counter, "predict_count") else "predict"
    counts = np.asarray(getattr(counter, method)(scenes))
    if counts.shape != (len(scenes),) or not (counts >= 0).all() or (counts % 1).any():
        raise ValueError(
            f"n_sources is a {type(counter).__name__}, whose {method} must give one whole number "
            "of at least 0 for each scene."
        )
    return counts.astype(int)
