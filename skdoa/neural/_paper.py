"""Where pickles from the first release look for the paper's estimators."""

from .paper.estimators import CNNEstimator, DAFCEstimator, FCEstimator

__all__ = ["CNNEstimator", "DAFCEstimator", "FCEstimator"]
