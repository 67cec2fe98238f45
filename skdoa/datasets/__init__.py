"""Simulated scenes."""

from ._any_ula import AnyULASimulator
from ._operating_points import OPERATING_POINTS, operating_point
from ._simulator import Scenes, Simulator, make_doa

__all__ = [
    "OPERATING_POINTS",
    "AnyULASimulator",
    "Scenes",
    "Simulator",
    "make_doa",
    "operating_point",
]
