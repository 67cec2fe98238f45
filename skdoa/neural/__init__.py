"""The networks. Importing them is cheap: TensorFlow loads at the first fit or load."""

from ._beamspace import BeamspaceDAFCEstimator
from ._paper import CNNEstimator, DAFCEstimator, FCEstimator
from ._persistence import load, load_pretrained
from ._preprocessing import preprocess

__all__ = [
    "BeamspaceDAFCEstimator",
    "CNNEstimator",
    "DAFCEstimator",
    "FCEstimator",
    "load",
    "load_pretrained",
    "preprocess",
]
