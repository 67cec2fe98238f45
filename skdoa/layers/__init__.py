"""Keras layers, and the paper's loss with its schedule. Importing this loads TensorFlow."""

from .._optional import needing_tensorflow

with needing_tensorflow():
    from ._beamspace_dafc import BeamspaceDAFC
    from ._candidate_dafc import CandidateDAFC
    from ._circular_conv import CircularConv
    from ._dafc import DAFC
    from ._loss import LossWeightSchedule, WeightedCrossEntropy
    from ._targets import make_targets

__all__ = [
    "DAFC",
    "BeamspaceDAFC",
    "CandidateDAFC",
    "CircularConv",
    "LossWeightSchedule",
    "WeightedCrossEntropy",
    "make_targets",
]
