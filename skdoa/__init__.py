"""How many sources an array hears, and where they are, in scikit-learn's style."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from . import (
        bounds,
        covariance,
        datasets,
        diagnostics,
        directions,
        evaluation,
        io,
        metrics,
        peaks,
        preprocessing,
    )
    from ._validation import ChannelWarning
    from .arrays import UCA, ULA, URA, AmbiguityWarning, MeasuredArray, SensorArray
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
    from .diagnostics import Detections
    from .directions import ElevationWarning
    from .finder import DirectionFinder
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
    "Detections",
    "DirectionFinder",
    "ESPRITEstimator",
    "ElevationWarning",
    "FCEstimator",
    "MDLEnumerator",
    "MLEstimator",
    "MUSICEstimator",
    "MVDREstimator",
    "MeasuredArray",
    "RootMUSICEstimator",
    "SBLEstimator",
    "SensorArray",
    "WidebandEstimator",
    "__version__",
    "bounds",
    "covariance",
    "datasets",
    "diagnostics",
    "directions",
    "evaluation",
    "io",
    "load",
    "load_pretrained",
    "metrics",
    "peaks",
    "preprocessing",
]

# Everything waits until it is asked for, so that the command starts quickly, and only
# `skdoa.layers` loads TensorFlow.
_HOMES = {
    "_validation": "ChannelWarning",
    "arrays": "UCA ULA URA AmbiguityWarning MeasuredArray SensorArray",
    "classical": "AICEnumerator BartlettEstimator ESPRITEstimator MDLEnumerator MLEstimator "
    "MUSICEstimator MVDREstimator RootMUSICEstimator SBLEstimator WidebandEstimator",
    "diagnostics": "Detections",
    "directions": "ElevationWarning",
    "finder": "DirectionFinder",
    "neural": "AnyArrayEstimator BeamspaceDAFCEstimator CNNEstimator DAFCEstimator FCEstimator "
    "load load_pretrained",
    "preprocessing": "Calibrator",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
