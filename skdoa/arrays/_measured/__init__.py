"""An array whose response is learned from one source at known directions."""

from .array import MeasuredArray
from .captures import single_directions
from .labelled import from_labelled_scenes, from_phases
from .line import Decoupling, decouple
from .review import SweepErrors, SweepWarning

__all__ = [
    "Decoupling",
    "MeasuredArray",
    "SweepErrors",
    "SweepWarning",
    "decouple",
    "from_labelled_scenes",
    "from_phases",
    "single_directions",
]
