"""Train the full-size DAFC network with 8-bit products in its four large blocks.

Those blocks are 99% of the arithmetic. Bytes multiply about twice as fast as bfloat16 with AVX-512
VNNI, and as float32 with AVX2 alone. The weights, the other layers, the loss, the optimiser and
validation stay in Keras.
"""

import ctypes
import subprocess
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from shutil import which
from typing import Any
from unittest import mock

import numpy as np

# Fixed, since the order of the gradients' sum decides their last digits.
N_THREADS = 2
NEEDS = "8-bit training needs Linux, g++ and a processor with AVX2."
_FEATURES = ("avx2", "fma", "f16c")


def available() -> bool:
    """Return whether this machine can build and run the blocks."""
    cpuinfo = Path("/proc/cpuinfo")
    flags = cpuinfo.read_text().split() if cpuinfo.exists() else []
    return which("g++") is not None and set(_FEATURES) <= set(flags)


@cache
def _library() -> ctypes.CDLL:
    if not available():
        raise RuntimeError(NEEDS)
    flags = ["-O3", "-std=c++17", "-shared", "-fPIC", "-fno-strict-aliasing", "-march=native"]
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "blocks.so")
        source = Path(__file__).with_name("blocks.cpp")
        subprocess.run(["g++", *flags, source, "-o", built], check=True)
        library = ctypes.CDLL(str(built))
    library.create.restype = ctypes.c_void_p
    return library


def _address(values: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(values.ctypes.data)


class Blocks:
    """Consecutive DAFC blocks for batches of one size. Their input must not be negative.

    ``shapes`` has the rows and columns of the input, and then of each block's output.
    """

    def __init__(self, shapes: Sequence[Sequence[int]], n_scenes: int) -> None:
        self._shapes = np.array(shapes, np.intc)
        if (self._shapes[:-1] % 64).any() or (self._shapes[-1] % (4, 64)).any():
            raise ValueError(f"Sizes must be multiples of 64, or 4 for the last rows: {shapes}.")
        self.n_scenes = n_scenes
        edges = np.linspace(0, n_scenes, N_THREADS + 1).astype(int).tolist()
        self._shares = []
        for rows in map(slice, edges, edges[1:]):
            stack = _library().create(
                _address(self._shapes), len(shapes) - 1, rows.stop - rows.start
            )
            stack = ctypes.c_void_p(stack)
            weakref.finalize(self, _library().destroy, stack)
            self._shares.append((stack, rows))
        self._threads = ThreadPoolExecutor(N_THREADS)

    def _run(self, function: Any, tables: list, inputs: np.ndarray, shape: Any) -> np.ndarray:
        inputs = np.ascontiguousarray(inputs, np.float32)
        outputs = np.empty((self.n_scenes, *shape), np.float32)

        def run(share: tuple, table: list[np.ndarray]) -> None:
            stack, rows = share
            addresses = (ctypes.c_void_p * len(table))(*map(_address, table))
            function(stack, addresses, _address(inputs[rows]), _address(outputs[rows]))

        list(self._threads.map(run, self._shares, tables))
        return outputs

    def forward(self, inputs: np.ndarray, *weights: np.ndarray) -> np.ndarray:
        """Return the last block's output. The weights are in the layers' order."""
        if inputs.shape != (self.n_scenes, *self._shapes[0]):
            raise ValueError(f"These blocks were not made for inputs of shape {inputs.shape}.")
        self._weights = [np.ascontiguousarray(w, np.float32) for w in _swap_column_kernels(weights)]
        tables = [self._weights] * N_THREADS
        self._outputs = self._run(_library().forward, tables, inputs, self._shapes[-1])
        return self._outputs

    def backward(self, upstream: np.ndarray) -> list[np.ndarray]:
        """Return the gradients of the last `forward`'s arguments, given that of its result."""
        tables = [[np.empty_like(w) for w in self._weights] for _ in self._shares]
        masked = upstream * (self._outputs > 0)
        downstream = self._run(_library().backward, tables, masked, self._shapes[0])
        totals = [sum(rest, first) for first, *rest in zip(*tables, strict=True)]
        return [downstream, *_swap_column_kernels(totals)]


def _swap_column_kernels(weights: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [w.T if index % 4 == 2 else w for index, w in enumerate(weights)]


def apply(model: Any, scenes: Any) -> Any:
    """Return a Keras DAFC network's logits, with a gradient, through the 8-bit blocks."""
    import tensorflow as tf

    first, large, rest = model.layers[1], model.layers[2:6], model.layers[6:]
    shapes = [(layer.rows, layer.columns) for layer in (first, *large)]
    blocks: list[Blocks] = []

    def forward(inputs: np.ndarray, *weights: np.ndarray) -> np.ndarray:
        if not blocks or blocks[0].n_scenes != len(inputs):
            blocks[:] = [Blocks(shapes, len(inputs))]
        return blocks[0].forward(inputs, *weights)

    @tf.custom_gradient
    def through_blocks(*arguments: Any) -> tuple[Any, Any]:
        def gradient(upstream: Any) -> list[Any]:
            types = [tf.float32] * len(arguments)
            found = tf.numpy_function(lambda g: blocks[0].backward(g), [upstream], types)
            return [tf.ensure_shape(g, a.shape) for g, a in zip(found, arguments, strict=True)]

        outputs = tf.numpy_function(forward, arguments, tf.float32)
        return tf.ensure_shape(outputs, (None, *shapes[-1])), gradient

    weights = [tf.convert_to_tensor(w.value) for layer in large for w in layer.weights]
    x = through_blocks(tf.cast(first(scenes), tf.float32), *weights)
    for layer in rest:
        x = layer(x)
    return x


@contextmanager
def training() -> Iterator[None]:
    """Send the training steps of a full-size `skdoa.DAFCEstimator` through the 8-bit blocks."""
    from skdoa.neural._keras_model import KerasModel

    _library()
    plain = KerasModel.apply

    def routed(self: KerasModel, inputs: list[Any], training: bool) -> Any:
        return apply(self.model, *inputs) if training else plain(self, inputs, training)

    with mock.patch.object(KerasModel, "apply", routed):
        yield
