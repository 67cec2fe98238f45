"""The methods of a network that gives each source a confidence."""

from __future__ import annotations

from numpy.typing import ArrayLike, NDArray

from .._validation import azimuth_order, take_sources
from ..base import DirectionEstimator


class ConfidenceMixin(DirectionEstimator):
    """For an estimator whose ``_detect`` gives confidences."""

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
        scenes, counts = self._check_request(X, n_sources)
        angles, confidence = self._detect(scenes, counts)
        assert confidence is not None
        order = azimuth_order(angles)
        angles = take_sources(angles, order)
        self._review(scenes, angles)
        return angles, take_sources(confidence, order)

    def predict_confidence(self, X: ArrayLike, n_sources: ArrayLike | None = None) -> NDArray:
        """Return only the confidences of `predict_with_confidence`."""
        return self.predict_with_confidence(X, n_sources)[1]
