"""Displays in scikit-learn's style. They need matplotlib, from the "plot" extra."""

from ._bearing_time import BearingTimeDisplay
from ._calibration import CalibrationDisplay
from ._common import gives_probabilities, literal, spectrum_of
from ._history import History
from ._radar import PointCloudDisplay
from ._sky_map import SkyMapDisplay
from ._spectrum import SpectrumDisplay
from ._sweep import SweepDisplay

__all__ = [
    "BearingTimeDisplay",
    "CalibrationDisplay",
    "History",
    "PointCloudDisplay",
    "SkyMapDisplay",
    "SpectrumDisplay",
    "SweepDisplay",
    "gives_probabilities",
    "literal",
    "spectrum_of",
]
