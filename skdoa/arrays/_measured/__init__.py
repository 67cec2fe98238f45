"""An array whose response is learned from one source at known directions."""

from .array import MeasuredArray
from .captures import single_directions
from .labelled import error_of_gains, from_labelled_scenes, from_phases
from .line import Decoupling, decouple
from .review import SweepErrors, SweepWarning

__all__ = [
    "Decoupling",
    "MeasuredArray",
    "SweepErrors",
    "SweepWarning",
    "decouple",
    "error_of_gains",
    "from_labelled_scenes",
    "from_phases",
    "single_directions",
]
