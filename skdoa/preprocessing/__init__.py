"""Transformers that clean a capture before an estimator sees it, and checks of that capture."""

from ._calibration import Calibrator
from ._health import check_channels, describe_faults, usable_channels

__all__ = ["Calibrator", "check_channels", "describe_faults", "usable_channels"]
