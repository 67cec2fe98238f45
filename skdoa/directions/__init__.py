"""The space of directions that an array searches: a sector, a circle, a sphere or part of one.

Users see degrees. Inside, a direction is a unit vector, so that nothing special happens overhead,
at the horizon or across 180°.
"""

from .._sphere import angle_between, azimuth_elevation, great_circle_distance, unit_vectors
from ._ambiguity import warn_if_aliased
from ._arc import check_grid
from ._elevated import ElevationWarning, warn_if_elevated
from ._make import Elevation, check_elevation, direction_space
from ._scanner import Scanner
from ._space import DirectionSpace, Objective

__all__ = [
    "DirectionSpace",
    "Elevation",
    "ElevationWarning",
    "Objective",
    "Scanner",
    "angle_between",
    "azimuth_elevation",
    "check_elevation",
    "check_grid",
    "direction_space",
    "great_circle_distance",
    "unit_vectors",
    "warn_if_aliased",
    "warn_if_elevated",
]
