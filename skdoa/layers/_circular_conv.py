"""Convolution round the circle of beams."""

from __future__ import annotations

from typing import Any

import keras
from keras import ops


@keras.saving.register_keras_serializable(package="skdoa")
class CircularConv(keras.layers.Layer):
    """Convolve along the last axis but one, whose ends are joined, and mix the last axis.

    Parameters
    ----------
    channels : int
        Size of the output's last axis.
    taps : int, default=3
        Length of the kernel; 1 is a dense layer.
    dilation : int, default=1
        Distance between taps, at most the length of the circle.
    gain : float, default=1
        Standard deviation of the initial output, for inputs of unit size.
    seed : int, optional
        Fixes the initial weights.
    **kwargs
        As for any Keras layer.
    """

    def __init__(
        self,
        channels: int,
        taps: int = 3,
        dilation: int = 1,
        gain: float = 1.0,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.channels, self.taps, self.dilation = channels, taps, dilation
        self.gain, self.seed = gain, seed

    def build(self, input_shape: tuple[int, ...]) -> None:
        """Create the weights. The kernel is a matrix, so that Muon can train it."""
        start = keras.initializers.VarianceScaling(self.gain**2, seed=self.seed)
        shape = (self.taps * input_shape[-1], self.channels)
        self.kernel = self.add_weight(shape, start, name="kernel")
        self.bias = self.add_weight((self.channels,), "zeros", name="bias")

    def call(self, inputs: Any, training: bool | None = None) -> Any:
        """Apply the convolution."""
        shifts = [tap - self.taps // 2 for tap in range(self.taps)]
        rotate = _roll if training else _roll_by_slices
        window = ops.concatenate([rotate(inputs, n, self.dilation) for n in shifts], axis=-1)
        flat = ops.matmul(ops.reshape(window, (-1, self.kernel.shape[0])), self.kernel) + self.bias
        return ops.reshape(flat, (*ops.shape(inputs)[:-1], self.channels))

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        """Return the input's shape, with ``channels`` last."""
        return (*input_shape[:-1], self.channels)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild the layer."""
        names = ("channels", "taps", "dilation", "gain", "seed")
        return super().get_config() | {name: getattr(self, name) for name in names}


def _roll(values: Any, n_taps: int, dilation: int) -> Any:
    return ops.roll(values, n_taps * dilation, axis=-2) if n_taps else values


def _roll_by_slices(values: Any, n_taps: int, dilation: int) -> Any:
    """Do what `_roll` does in a way that exports, but whose gradient is slower."""
    step = dilation % values.shape[-2] if values.shape[-2] else dilation
    cut = -step if n_taps > 0 else step
    for _ in range(abs(n_taps)):
        values = ops.concatenate([values[..., cut:, :], values[..., :cut, :]], axis=-2)
    return values
