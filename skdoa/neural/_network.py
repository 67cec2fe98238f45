"""A graph with its trained weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from numpy.typing import NDArray

from .._graphs import numpy_net
from .._graphs.net import Graph, OwnModel

if TYPE_CHECKING:
    from ._keras_model import KerasModel

Forward = Callable[[Sequence[NDArray]], NDArray]


class Network:
    """Runs a graph on NumPy. Once a Keras model has been asked for, that holds the weights."""

    def __init__(self, graph: Graph | OwnModel, weights: list[NDArray]) -> None:
        if isinstance(graph, Graph):
            numpy_net.check_weights(graph, weights)
        self._graph, self._weights = graph, weights
        self._keras: KerasModel | None = None

    @property
    def keras(self) -> KerasModel:
        """The network in Keras. The first use loads TensorFlow."""
        if self._keras is None:
            from ._keras_model import KerasModel

            made = KerasModel(self._graph)
            made.set_weights(self._weights)
            # Keras exports only a model that has been called.
            made.infer(*numpy_net.blank_inputs(self._graph.input_shapes))
            self._keras = made
        return self._keras

    @property
    def weights(self) -> list[NDArray]:
        """The present weights, in the order of a saved file."""
        return self._weights if self._keras is None else self._keras.get_weights()

    def forward(self) -> Forward:
        """Return the function from inputs to outputs, with the present weights."""
        if isinstance(self._graph, OwnModel):
            return self.keras.predict
        return partial(numpy_net.run, self._graph, self.weights)
