"""An array whose response is learned from one source at known directions."""

from .array import MeasuredArray
from .captures import single_directions
from .review import SweepErrors, SweepWarning

__all__ = ["MeasuredArray", "SweepErrors", "SweepWarning", "single_directions"]
