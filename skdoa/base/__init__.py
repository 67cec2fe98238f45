"""What all estimators share."""

from ..diagnostics import Detections
from ._direction import DirectionEstimator
from ._scene import SceneEstimator
from ._sources import keep_strongest, sorted_detections
from ._working_channels import take_scenes

__all__ = [
    "Detections",
    "DirectionEstimator",
    "SceneEstimator",
    "keep_strongest",
    "sorted_detections",
    "take_scenes",
]
