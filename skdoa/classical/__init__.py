"""Estimators that need no training, and never load TensorFlow."""

from ..wideband import WidebandEstimator
from ._base import SpectralEstimator
from ._beamformers import BartlettEstimator, MVDREstimator
from ._enumerators import AICEnumerator, MDLEnumerator
from ._gridless import ESPRITEstimator, RootMUSICEstimator
from ._ml import MLEstimator
from ._music import MUSICEstimator
from ._sbl import SBLEstimator
from ._spectra import QuadraticSpectrum

__all__ = [
    "AICEnumerator",
    "BartlettEstimator",
    "ESPRITEstimator",
    "MDLEnumerator",
    "MLEstimator",
    "MUSICEstimator",
    "MVDREstimator",
    "QuadraticSpectrum",
    "RootMUSICEstimator",
    "SBLEstimator",
    "SpectralEstimator",
    "WidebandEstimator",
]
