"""Directions measured against a capture that was made with the sources off."""

from ._estimator import BackgroundEstimator

__all__ = ["BackgroundEstimator"]
