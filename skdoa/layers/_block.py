"""A Keras layer made from a forward pass that NumPy can run too."""

from __future__ import annotations

from typing import Any

import keras

from .._graphs.net import Net, Tensor
from ._keras_net import KerasNet


class Block(keras.layers.Layer):
    """Base of the layers that take a list of tensors. A subclass writes `forward`."""

    def __init__(self, seed: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.seed = seed
        self._part_names: tuple[str, ...] = ()

    def forward(self, net: Net, *inputs: Tensor) -> Any:
        """Return the outputs, asking ``net`` for each inner layer."""
        raise NotImplementedError

    def _placeholders(self, shapes: list[Any]) -> list[Any]:
        return [keras.KerasTensor(shape, self.compute_dtype) for shape in shapes]

    def build(self, input_shape: list[Any]) -> None:
        """Create the inner layers, each as the attribute of its name."""
        net = KerasNet(self.seed, self.dtype_policy)
        self.forward(net, *self._placeholders(input_shape))
        for layer in net.layers:
            setattr(self, layer.name, layer)
        self._part_names = tuple(layer.name for layer in net.layers)

    def call(self, inputs: list[Any]) -> Any:
        """Apply the inner layers."""
        parts = [getattr(self, name) for name in self._part_names]
        return self.forward(KerasNet(0, self.dtype_policy, parts), *inputs)

    def compute_output_shape(self, input_shape: list[Any]) -> Any:
        """Return the outputs' shapes."""
        if not self.built:
            self.build(input_shape)
        outputs = self.call(self._placeholders(input_shape))
        return keras.tree.map_structure(lambda output: output.shape, outputs)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild the layer."""
        return super().get_config() | {"seed": self.seed}
