"""Estimators that need no training, and never load TensorFlow."""

from ._beamformers import BartlettEstimator, MVDREstimator
from ._enumerators import AICEnumerator, MDLEnumerator
from ._sbl import SBLEstimator
from ._subspace import ESPRITEstimator, MUSICEstimator, RootMUSICEstimator
from ._wideband import WidebandEstimator

__all__ = [
    "AICEnumerator",
    "BartlettEstimator",
    "ESPRITEstimator",
    "MDLEnumerator",
    "MUSICEstimator",
    "MVDREstimator",
    "RootMUSICEstimator",
    "SBLEstimator",
    "WidebandEstimator",
]
