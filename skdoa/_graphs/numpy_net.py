"""A graph's forward pass in NumPy."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from .net import NORM_EPSILON, Graph, Net

# NumPy's loops are several times faster on long rows, and against an array than against a scalar.
_ZEROS = np.zeros(2**12, np.float32)
_JOINED_ROWS, _FEW_VALUES = 32, 2**12


@lru_cache(maxsize=256)
def _averaging_row(length: int) -> NDArray:
    return np.full(length, 1 / length, np.float32)


@lru_cache(maxsize=256)
def _neighbours(length: int, taps: int, dilation: int) -> NDArray:
    return (np.arange(length)[:, None] - (np.arange(taps) - taps // 2) * dilation) % length


class _Ops:
    """NumPy, with the activations that ``keras.ops`` has besides."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    @staticmethod
    def relu(x: NDArray, out: NDArray | None = None) -> NDArray:
        if x.size <= _FEW_VALUES:
            return np.maximum(x, _ZEROS[: x.size].reshape(x.shape), out=out)
        shape = (-1, math.gcd(x.size, len(_ZEROS)))
        joined = None if out is None else out.reshape(shape)
        return np.maximum(x.reshape(shape), _ZEROS[: shape[1]], out=joined).reshape(x.shape)

    @staticmethod
    def mean(x: NDArray, axis: Any = None, keepdims: bool = False) -> NDArray:
        if not isinstance(axis, int):
            return np.asarray(x.mean(axis, keepdims=keepdims))
        axis %= x.ndim
        before, length, after = x.shape[:axis], x.shape[axis], x.shape[axis + 1 :]
        row = _averaging_row(length)
        means = row @ x.reshape(*before, length, -1) if after else x @ row
        return means.reshape(before + (1,) * keepdims + after)

    @staticmethod
    def sigmoid(x: NDArray, out: NDArray | None = None) -> NDArray:
        # Through tanh, which cannot overflow.
        return np.add(0.5, 0.5 * np.tanh(0.5 * x), out=out)

    @staticmethod
    def softmax(x: NDArray, axis: int = -1) -> NDArray:
        powers = np.exp(x - x.max(axis, keepdims=True))
        return powers / powers.sum(axis, keepdims=True)


class NumpyNet(Net):
    """Applies trained layers, each of which takes the next of the weights."""

    ops = _Ops()

    def __init__(self, weights: Sequence[NDArray]) -> None:
        self.unused = iter(weights)

    def _take(self, *shape: int) -> NDArray:
        values = next(self.unused, None)
        if values is None or values.shape != shape:
            found = "are too few" if values is None else f"have the shape {values.shape}"
            raise ValueError(f"its weights {found}, where the network needs {shape}")
        return values

    def _affine(self, x: NDArray, kernel: NDArray, activation: str | None = None) -> NDArray:
        # One flat product is much faster than a batch of small ones.
        flat = x.reshape(-1, len(kernel)) @ kernel
        bias = self._take(kernel.shape[1])
        if flat.size <= _FEW_VALUES:
            flat += bias
        else:
            n_joined = math.gcd(len(flat), _JOINED_ROWS)
            joined = flat.reshape(len(flat) // n_joined, -1)
            joined += bias[None].repeat(n_joined, axis=0).ravel()
        if activation:
            getattr(self.ops, activation)(flat, out=flat)
        return flat.reshape(*x.shape[:-1], kernel.shape[1])

    def relu_of_sum(self, fresh: NDArray, *terms: NDArray) -> NDArray:
        """Add and rectify in place."""
        fresh = np.ascontiguousarray(fresh)
        for term in terms:
            fresh += term
        return self.ops.relu(fresh, out=fresh)

    def dense(self, x: NDArray, size: int, activation: str | None = None, **_: Any) -> NDArray:
        """Mix the last axis."""
        return self._affine(x, self._take(x.shape[-1], size), activation)

    def circular_conv(
        self, x: NDArray, channels: int, taps: int = 1, *, dilation: int = 1, **_: Any
    ) -> NDArray:
        """Convolve round the last axis but one."""
        kernel = self._take(taps * x.shape[-1], channels)
        if taps > 1:
            x = x.take(_neighbours(x.shape[-2], taps, dilation), axis=-2).reshape(*x.shape[:-1], -1)
        return self._affine(x, kernel)

    def conv_2d(self, x: NDArray, filters: int, size: int, stride: int, padding: str) -> NDArray:
        """Convolve images whose channels come last."""
        kernel = self._take(size, size, x.shape[-1], filters)
        if padding == "same":
            missing = [max((n - 1) // stride * stride + size - n, 0) for n in x.shape[1:3]]
            x = np.pad(x, [(0, 0), *((n // 2, n - n // 2) for n in missing), (0, 0)])
        windows = sliding_window_view(x, (size, size), axis=(1, 2))[:, ::stride, ::stride]
        patches = np.moveaxis(windows, 3, -1).reshape(*windows.shape[:3], -1)
        return self._affine(patches, kernel.reshape(-1, filters))

    def dafc(self, x: NDArray, rows: int, columns: int) -> NDArray:
        """Mix each row, and then each column."""
        by_row = self.dense(x, columns, "tanh")
        by_column = self._take(x.shape[1], rows).T @ by_row
        by_column += self._take(rows)[:, None]
        return self.ops.relu(by_column, out=by_column)

    def layer_norm(self, x: NDArray, **_: Any) -> NDArray:
        """Standardise the last axis."""
        scale, offset = (self._take(x.shape[-1]) for _ in range(2))
        centred = x - self.ops.mean(x, -1, keepdims=True)
        variance = self.ops.mean(centred * centred, -1, keepdims=True)
        return centred / np.sqrt(variance + NORM_EPSILON) * scale + offset

    def batch_norm(self, x: NDArray) -> NDArray:
        """Standardise by the statistics of training."""
        scale, offset, mean, variance = (self._take(x.shape[-1]) for _ in range(4))
        return (x - mean) * (scale / np.sqrt(variance + NORM_EPSILON)) + offset

    def dropout(self, x: NDArray, rate: float) -> NDArray:
        """Change nothing, since this is not training."""
        return x

    def flatten(self, x: NDArray) -> NDArray:
        """Join all axes but the first."""
        return x.reshape(len(x), -1)

    def block(
        self, layer: str, forward: Callable[..., Any], *inputs: NDArray, **options: Any
    ) -> Any:
        """Run the block's own forward pass."""
        return forward(self, *inputs, **options)


def run(graph: Graph, weights: Sequence[NDArray], inputs: Sequence[NDArray]) -> NDArray:
    """Return the graph's output, or refuse weights that are not the graph's."""
    net = NumpyNet(weights)
    # As in Keras, overflow shows in the output alone.
    with np.errstate(over="ignore", invalid="ignore"):
        output = graph.forward(net, *(np.asarray(values, np.float32) for values in inputs))
    if next(net.unused, None) is not None:
        raise ValueError("it has more weights than the network")
    return output


def check_weights(graph: Graph, weights: Sequence[NDArray]) -> None:
    """Refuse weights of the wrong number or shapes."""
    run(graph, weights, blank_inputs(graph.input_shapes))


def blank_inputs(shapes: Sequence[tuple[int | None, ...]]) -> list[NDArray]:
    """Return one scene of zeros for each of these inputs."""
    return [np.zeros((1, *(length or 8 for length in shape)), np.float32) for shape in shapes]
