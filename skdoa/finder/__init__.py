"""The whole way from a capture to its directions, as one estimator."""

from ._finder import DirectionFinder

__all__ = ["DirectionFinder"]
