"""From a capture file to scenes: readers, framing and calibration."""

from ._calibration import Calibrator
from ._read import read
from ._recording import Recording, SceneBatch, frame
from ._tables import read_positions

__all__ = ["Calibrator", "Recording", "SceneBatch", "frame", "read", "read_positions"]
