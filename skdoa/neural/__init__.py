"""The networks. They predict with NumPy; TensorFlow loads at the first fit, or for ``model_``."""

from ._deployment import decode_outputs, export, model_inputs
from ._keras_estimator import KerasEstimator
from ._loading import NETWORKS, PRETRAINED, choose_pretrained, load, load_pretrained
from .any_array.estimator import AnyArrayEstimator
from .beamspace.estimator import BeamspaceDAFCEstimator
from .paper.estimators import CNNEstimator, DAFCEstimator, FCEstimator
from .paper.features import preprocess

__all__ = [
    "NETWORKS",
    "PRETRAINED",
    "AnyArrayEstimator",
    "BeamspaceDAFCEstimator",
    "CNNEstimator",
    "DAFCEstimator",
    "FCEstimator",
    "KerasEstimator",
    "choose_pretrained",
    "decode_outputs",
    "export",
    "load",
    "load_pretrained",
    "model_inputs",
    "preprocess",
]
