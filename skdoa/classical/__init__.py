"""Estimators that need no training, and never load TensorFlow."""

from ._beamformers import BartlettEstimator, MVDREstimator
from ._enumerators import AICEnumerator, MDLEnumerator
from ._sbl import SBLEstimator
from ._spectra import QuadraticSpectrum
from ._gridless import ESPRITEstimator, RootMUSICEstimator
from ._music import MUSICEstimator
from ._base import SpectralEstimator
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
    "QuadraticSpectrum",
    "SpectralEstimator",
    "WidebandEstimator",
]
