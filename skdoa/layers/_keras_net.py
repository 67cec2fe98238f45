"""A graph's forward pass in Keras layers."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from .._graphs.net import NORM_EPSILON, Net, Tensor
from ._circular_conv import CircularConv
from ._dafc import DAFC


class KerasNet(Net):
    """Makes a layer for each request, or applies the ``layers`` that an earlier pass made.

    Each layer gets its own seed and dtype, so that no global state is read or changed.
    """

    ops = keras.ops

    def __init__(self, seed: int | None, dtype: Any, layers: Sequence[keras.Layer] = ()) -> None:
        self.layers, self._n_applied = list(layers), 0
        self._dtype, self._rng = (
            dtype,
            None if seed is None else np.random.default_rng(seed % 2**63),
        )

    def _seed(self) -> int | None:
        # Without a seed Keras draws its own, which keras.utils.set_random_seed fixes.
        return None if self._rng is None else int(self._rng.integers(2**30))

    def _apply(
        self,
        cls: Any,
        x: Any,
        *arguments: Any,
        output: bool = False,
        name: str | None = None,
        **options: Any,
    ) -> Any:
        if self._n_applied == len(self.layers):
            # TensorFlow keeps a kernel for each variable name, so ever new names would leak memory.
            name = name or f"{cls.__name__.lower()}_{len(self.layers)}"
            if output:
                taken = any(layer.name == "logits" for layer in self.layers)
                name = f"logits_{name}" if taken else "logits"
            dtype = "float32" if output else self._dtype
            self.layers.append(cls(*arguments, name=name, dtype=dtype, **options))
        self._n_applied += 1
        return self.layers[self._n_applied - 1](x)

    def dense(
        self,
        x: Tensor,
        size: int,
        activation: str | None = None,
        *,
        gain: float = 1.0,
        **options: Any,
    ) -> Tensor:
        """Mix the last axis, with a kernel that starts as Glorot's times ``gain``."""
        start = (
            keras.initializers.VarianceScaling(gain**2, "fan_avg", "uniform", self._seed())
            if gain
            else "zeros"
        )
        dense = keras.layers.Dense
        return self._apply(dense, x, size, activation, kernel_initializer=start, **options)

    def circular_conv(self, x: Tensor, channels: int, taps: int = 1, **options: Any) -> Tensor:
        """Convolve round the last axis but one."""
        return self._apply(CircularConv, x, channels, taps, seed=self._seed(), **options)

    def conv_2d(self, x: Tensor, filters: int, size: int, stride: int, padding: str) -> Tensor:
        """Convolve images whose channels come last."""
        return self._apply(
            keras.layers.Conv2D,
            x,
            filters,
            size,
            stride,
            padding=padding,
            data_format="channels_last",
            kernel_initializer=keras.initializers.GlorotUniform(self._seed()),
        )

    def dafc(self, x: Tensor, rows: int, columns: int) -> Tensor:
        """Mix each row, and then each column."""
        return self._apply(DAFC, x, rows, columns, seed=self._seed())

    def layer_norm(self, x: Tensor, *, name: str | None = None) -> Tensor:
        """Standardise the last axis."""
        return self._apply(keras.layers.LayerNormalization, x, epsilon=NORM_EPSILON, name=name)

    def batch_norm(self, x: Tensor) -> Tensor:
        """Standardise over the batch."""
        return self._apply(keras.layers.BatchNormalization, x, momentum=0.9, epsilon=NORM_EPSILON)

    def dropout(self, x: Tensor, rate: float) -> Tensor:
        """Zero this share of the values in training."""
        return self._apply(keras.layers.Dropout, x, rate, seed=self._seed())

    def flatten(self, x: Tensor) -> Tensor:
        """Join all axes but the first."""
        return self._apply(keras.layers.Flatten, x, data_format="channels_last")

    def block(
        self, layer: str, forward: Callable[..., Any], *inputs: Tensor, **options: Any
    ) -> Any:
        """Apply the public layer of this name."""
        # Blocks are themselves built by this class, so it cannot import them.
        cls = getattr(importlib.import_module(__package__), layer)
        return self._apply(cls, list(inputs), seed=self._seed(), **options)
