"""Removing a receiver's constant offset."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import check_choice
from ._base import SceneTransformer, as_scenes, carry_assumption


class DCRemover(SceneTransformer):
    """Subtract each channel's mean.

    A receiver's offset is the same from one sample to the next, so it passes for a source,
    usually at broadside. So is a still target across a radar's chirps, which this removes too.

    Parameters
    ----------
    per_scene : bool, default=True
        Whether each scene loses its own mean, which follows a drifting offset. Otherwise all lose
        ``mean_``. Choose that for scenes of a few snapshots, whose own mean is mostly signal.

    Attributes
    ----------
    mean_ : ndarray of shape (n_sensors,)
        Over all the samples given to `fit` and `partial_fit`.
    n_samples_seen_ : int
        How many those were, in each channel.

    See Also
    --------
    BandSelector : Removes an offset too, if its band leaves out the centre.

    Examples
    --------
    >>> from skdoa.preprocessing import DCRemover
    >>> DCRemover().fit_transform([[1, 3], [5, 5]]).tolist()
    [[[-1.0, 1.0], [0.0, 0.0]]]
    """

    def __init__(self, *, per_scene: bool = True) -> None:
        self.per_scene = per_scene

    def _check_scenes(self, X: ArrayLike, n_sensors: int | None) -> NDArray:
        check_choice(self.per_scene, "per_scene", (True, False))
        return as_scenes(X, n_sensors, real=True)

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Learn the mean of complex or real scenes ``X``. ``y`` is ignored."""
        return self._add(self._check_scenes(X, None), 0.0, 0)

    def partial_fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Add the next scenes of a stream to the mean. ``y`` is ignored."""
        if not self.__sklearn_is_fitted__():
            return self.fit(X)
        return self._add(self._check_fitted_scenes(X), self.mean_, self.n_samples_seen_)

    def _add(self, scenes: NDArray, mean: Any, n_seen: int) -> Self:
        total = scenes.sum(axis=(0, 2), dtype=np.result_type(scenes, float))
        self.n_samples_seen_: int = n_seen + len(scenes) * scenes.shape[2]
        self.mean_: NDArray = (mean * n_seen + total) / self.n_samples_seen_
        self.n_features_in_ = scenes.shape[1]
        return self

    def transform(self, X: ArrayLike) -> NDArray:
        """Return the scenes without the offset, as (n_scenes, n_sensors, n_snapshots)."""
        scenes = self._check_fitted_scenes(X)
        if not self.per_scene:
            mean = self.mean_[:, None]
        elif scenes.shape[2] == 1:
            raise ValueError(
                "A scene of one snapshot is its own mean, so nothing would be left of it. Use "
                "longer scenes, or per_scene=False."
            )
        else:
            mean = scenes.mean(axis=2, keepdims=True, dtype=np.result_type(scenes, float))
        if mean.dtype.kind != scenes.dtype.kind == "f":
            raise ValueError("X is real, but the mean was learned from complex data. Fit again.")
        return carry_assumption(X, scenes - mean.astype(scenes.dtype))
