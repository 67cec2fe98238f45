"""From an FMCW radar's raw frames to point clouds."""

from ._antennas import BOARDS
from ._calibration import calibrate
from ._cloud import PointCloud
from ._config import RadarConfig
from ._dca1000 import Capture, read_dca1000, write_dca1000
from ._estimator import PointCloudEstimator
from ._scoring import match_targets
from ._simulator import simulate_frames

__all__ = [
    "BOARDS",
    "Capture",
    "PointCloud",
    "PointCloudEstimator",
    "RadarConfig",
    "calibrate",
    "match_targets",
    "read_dca1000",
    "simulate_frames",
    "write_dca1000",
]
