"""Displays in scikit-learn's style. They need matplotlib, from the "plot" extra."""

from ._bearing_time import BearingTimeDisplay
from ._spectrum import SpectrumDisplay
from ._sweep import SweepDisplay

__all__ = ["BearingTimeDisplay", "SpectrumDisplay", "SweepDisplay"]
