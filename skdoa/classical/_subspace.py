"""Where the pickles of version 0.1 look for the subspace methods."""

from ._gridless import ESPRITEstimator, RootMUSICEstimator
from ._music import MUSICEstimator

__all__ = ["ESPRITEstimator", "MUSICEstimator", "RootMUSICEstimator"]
