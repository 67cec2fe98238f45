"""From detections to tracks, and from bearings to positions."""

from ._tracker import WEAK_THRESHOLD, Tracker
from ._tracks import Tracks
from ._triangulation import PositionFix, triangulate

__all__ = ["WEAK_THRESHOLD", "PositionFix", "Tracker", "Tracks", "triangulate"]
