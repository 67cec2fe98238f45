"""Transformers that clean a capture before an estimator sees it, and checks of that capture."""

from ..diagnostics import check_channels, describe_faults, usable_channels
from ._band import BandSelector, relative_band, select_bands
from ._calibration import Calibrator, load_calibration
from ._offset import DCRemover
from ._phases import check_phases
from ._scan import BandScanner

__all__ = [
    "BandScanner",
    "BandSelector",
    "Calibrator",
    "DCRemover",
    "check_channels",
    "check_phases",
    "describe_faults",
    "load_calibration",
    "relative_band",
    "select_bands",
    "usable_channels",
]
