"""Transformers that clean a capture before an estimator sees it."""

from ._calibration import Calibrator

__all__ = ["Calibrator"]
