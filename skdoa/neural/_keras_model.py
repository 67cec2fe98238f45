"""A graph as a Keras model. Importing this loads TensorFlow."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._graphs.net import Graph, OwnModel
from .._optional import needing_tensorflow
from ..layers._keras_net import KerasNet

with needing_tensorflow():
    import keras
    import tensorflow as tf


class KerasModel:
    """A Keras ``model`` with fresh weights, and its ``variables`` in the order of a saved file."""

    def __init__(self, graph: Graph | OwnModel, seed: int = 0, dtype: str = "float32") -> None:
        if keras.backend.backend() != "tensorflow":
            raise ImportError(
                f"skdoa's networks train on TensorFlow, but Keras is set to "
                f"{keras.backend.backend()}. Set KERAS_BACKEND=tensorflow before Python starts."
            )
        self.input_shapes = {f"input_{i}": shape for i, shape in enumerate(graph.input_shapes)}
        if isinstance(graph, OwnModel):
            self.model = graph.make(seed)
            self.variables = self.model.weights
        else:
            net = KerasNet(seed, dtype)
            inputs = [keras.Input(s, dtype="float32", name=n) for n, s in self.input_shapes.items()]
            self.model = keras.Model(_unwrapped(inputs), graph.forward(net, *inputs))
            # Keras lists a graph's branches in an order of its own, which a release could change.
            self.variables = [variable for layer in net.layers for variable in layer.weights]
        self._predict = self.traced(lambda inputs: self.apply(inputs, training=False))

    def get_weights(self) -> list[NDArray]:
        """Return the weights in the order of a saved file."""
        return [variable.numpy() for variable in self.variables]

    def set_weights(self, weights: Sequence[NDArray]) -> None:
        """Set what `get_weights` returned."""
        for variable, values in zip(self.variables, weights, strict=True):
            variable.assign(values)

    def apply(self, inputs: list[Any], training: bool) -> Any:
        """Return the model's output for a list of tensors."""
        return self.model(_unwrapped(inputs), training=training)

    def infer(self, *inputs: Any) -> Any:
        """Return the trained model's output for its input tensors."""
        return self.apply(list(inputs), training=False)

    def traced(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Trace ``function(inputs, *tensors)`` at its first call, for batches of every size.

        A plain ``tf.function`` would warn of retracing when many estimators each trace once.
        """
        traces: list[Callable[..., Any]] = []
        tracing = threading.Lock()

        def run(inputs: list[Any], *tensors: Any) -> Any:
            with tracing:
                if not traces:
                    signature = [[tf.TensorSpec((None, *s)) for s in self.input_shapes.values()]]
                    signature += [tf.TensorSpec([None] * tensor.ndim) for tensor in tensors]
                    compiled = tf.function(function, autograph=False)
                    traces.append(compiled.get_concrete_function(*signature))
            return traces[0](inputs, *tensors)

        return run

    def predict(self, inputs: Sequence[NDArray]) -> NDArray:
        """Return the output for arrays, without ``model.predict``'s cost for each call."""
        # oneDNN keeps megabytes for each batch size that it meets, so it meets only a few.
        n_scenes = len(inputs[0])
        size = 1 << (n_scenes - 1).bit_length()
        filled = [
            v if size == n_scenes else v.take(np.arange(size), 0, mode="wrap") for v in inputs
        ]
        return self._predict([as_tensor(values) for values in filled]).numpy()[:n_scenes]


def as_tensor(values: NDArray) -> Any:
    """Return an array as a float32 tensor."""
    return tf.constant(np.asarray(values, np.float32))


def _unwrapped(inputs: list[Any]) -> Any:
    return inputs if len(inputs) > 1 else inputs[0]
