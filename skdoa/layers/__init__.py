"""Keras layers, and the paper's loss with its schedule. Importing this loads TensorFlow."""

from ._beamspace_dafc import BeamspaceDAFC
from ._circular_conv import CircularConv
from ._dafc import DAFC
from ._loss import LossWeightSchedule, WeightedCrossEntropy

__all__ = ["DAFC", "BeamspaceDAFC", "CircularConv", "LossWeightSchedule", "WeightedCrossEntropy"]
