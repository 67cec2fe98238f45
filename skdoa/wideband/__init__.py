"""Real-valued wideband recordings, from microphones and hydrophones."""

from ._estimator import METHODS, WidebandEstimator

__all__ = ["METHODS", "WidebandEstimator"]
