"""Where pickles from the first release look for the beamspace estimator."""

from .beamspace.estimator import BeamspaceDAFCEstimator

__all__ = ["BeamspaceDAFCEstimator"]
