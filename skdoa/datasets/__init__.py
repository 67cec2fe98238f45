"""Simulated scenes."""

from ._any_array import AnyArraySimulator
from ._any_ula import AnyULASimulator
from ._operating_points import ANY_ARRAY_POINTS, OPERATING_POINTS, operating_point
from ._scenes import Scenes
from ._simulator import Simulator, make_doa
from ._unused_options import IdleOptionWarning

__all__ = [
    "ANY_ARRAY_POINTS",
    "OPERATING_POINTS",
    "AnyArraySimulator",
    "AnyULASimulator",
    "IdleOptionWarning",
    "Scenes",
    "Simulator",
    "make_doa",
    "operating_point",
]
