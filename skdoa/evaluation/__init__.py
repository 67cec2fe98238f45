"""Monte-Carlo sweeps: estimators by scenario values by trials."""

from ._summaries import BOUND
from ._sweep import sweep

__all__ = ["BOUND", "sweep"]
