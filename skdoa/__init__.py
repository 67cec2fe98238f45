"""How many sources an array hears, and where they are, in scikit-learn's style."""

import importlib
from types import ModuleType

from . import (
    bounds,
    covariance,
    datasets,
    directions,
    evaluation,
    io,
    metrics,
    peaks,
    preprocessing,
)
from ._validation import ChannelWarning
from ._version import __version__
from .arrays import UCA, ULA, URA, AmbiguityWarning, SensorArray
from .classical import (
    AICEnumerator,
    BartlettEstimator,
    ESPRITEstimator,
    MDLEnumerator,
    MLEstimator,
    MUSICEstimator,
    MVDREstimator,
    RootMUSICEstimator,
    SBLEstimator,
    WidebandEstimator,
)
from .directions import ElevationWarning
from .neural import (
    AnyArrayEstimator,
    BeamspaceDAFCEstimator,
    CNNEstimator,
    DAFCEstimator,
    FCEstimator,
    load,
    load_pretrained,
)
from .preprocessing import Calibrator

__all__ = [
    "UCA",
    "ULA",
    "URA",
    "AICEnumerator",
    "AmbiguityWarning",
    "AnyArrayEstimator",
    "BartlettEstimator",
    "BeamspaceDAFCEstimator",
    "CNNEstimator",
    "Calibrator",
    "ChannelWarning",
    "DAFCEstimator",
    "ESPRITEstimator",
    "ElevationWarning",
    "FCEstimator",
    "MDLEnumerator",
    "MLEstimator",
    "MUSICEstimator",
    "MVDREstimator",
    "RootMUSICEstimator",
    "SBLEstimator",
    "SensorArray",
    "WidebandEstimator",
    "__version__",
    "bounds",
    "covariance",
    "datasets",
    "directions",
    "evaluation",
    "io",
    "load",
    "load_pretrained",
    "metrics",
    "peaks",
    "preprocessing",
]


def __getattr__(name: str) -> ModuleType:
    # `skdoa.layers` loads TensorFlow, so it waits until someone asks for it.
    if name in ("layers", "plotting"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
