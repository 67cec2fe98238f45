"""The methods of a network that gives each source a confidence."""

from __future__ import annotations

from numpy.typing import ArrayLike, NDArray

from ..base import DirectionEstimator
from ..diagnostics import warn_of_flags


class ConfidenceMixin(DirectionEstimator):
    """For an estimator whose ``_detect`` gives confidences."""

    _resists_interference = True

    def _locate(self, scenes: NDArray, counts: NDArray | None) -> NDArray:
        return self._detect(scenes, counts)[0]

    def predict_with_confidence(
        self, X: ArrayLike, n_sources: ArrayLike | None = None
    ) -> tuple[NDArray, NDArray]:
        """Estimate the directions, and the probability that a source lies near each.

        The arguments are those of `predict`.

        Returns
        -------
        angles : ndarray of shape (n_scenes, max_sources) or (n_scenes, max_sources, 2)
            As `predict` gives them.
        confidence : ndarray of shape (n_scenes, max_sources)
            From 0 to 1 for each of those sources, and NaN where they are.
        """
        warn_of_flags(found := self._detections(X, n_sources, brief=True))
        assert found.confidence is not None
        return found.angles, found.confidence

    def predict_confidence(self, X: ArrayLike, n_sources: ArrayLike | None = None) -> NDArray:
        """Return only the confidences of `predict_with_confidence`."""
        return self.predict_with_confidence(X, n_sources)[1]
