"""The four architectures, as Keras models that output logits."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import layers, ops
from numpy.typing import NDArray

from ..layers import DAFC, BeamspaceDAFC, CircularConv
from . import _beamspace_features as beamspace

_DAFC_BLOCKS = ((64, 256), (128, 512), (256, 1024), (64, 512), (16, 256), (4, 128))


class _Maker:
    """Gives each layer its own seed and dtype, so that no global state is read or changed."""

    def __init__(self, width: float, seed: int, dtype: str) -> None:
        self.width, self._dtype, self._rng = width, dtype, np.random.default_rng(seed)
        self._numbers = itertools.count()

    def layer(self, cls: Any, *arguments: Any, **options: Any) -> Any:
        # TensorFlow keeps a kernel for each variable name, so ever new names would leak memory.
        options.setdefault("name", f"{cls.__name__.lower()}_{next(self._numbers)}")
        options.setdefault("dtype", self._dtype)
        return cls(*arguments, **options)

    def seed(self) -> int:
        return int(self._rng.integers(2**30))

    def scaled(self, size: int, least: int = 4) -> int:
        return max(least, round(size * self.width))

    def dense(self, x: Any, size: int, activation: str | None, **options: Any) -> Any:
        start = keras.initializers.GlorotUniform(self.seed())
        return self.layer(layers.Dense, size, activation, kernel_initializer=start, **options)(x)

    def conv(self, x: Any, channels: int, taps: int = 1, **options: Any) -> Any:
        return self.layer(CircularConv, channels, taps, seed=self.seed(), **options)(x)

    def logits(self, x: Any, size: int) -> Any:
        return self.dense(x, size, None, dtype="float32", name="logits")


def _dafc(make: _Maker, n_sensors: int, n_snapshots: int, n_grid: int) -> keras.Model:
    x = inputs = keras.Input((n_snapshots, 2 * n_sensors), dtype="float32")
    for rows, columns in _DAFC_BLOCKS:
        x = make.layer(DAFC, make.scaled(rows), make.scaled(columns), seed=make.seed())(x)
    x = make.layer(layers.Flatten)(x)
    for size in (1024, 256):
        x = make.dense(x, make.scaled(size), "tanh")
    return keras.Model(inputs, make.logits(x, n_grid))


def _cnn(make: _Maker, n_sensors: int, n_snapshots: int, n_grid: int) -> keras.Model:
    x = inputs = keras.Input((n_sensors, n_sensors, 3), dtype="float32")
    for filters, kernel, stride in ((128, 3, 2), (256, 2, 1), (256, 2, 1), (128, 2, 1)):
        x = make.layer(
            layers.Conv2D,
            make.scaled(filters),
            kernel,
            stride,
            # Small arrays run out of rows before the last block.
            padding="valid" if x.shape[1] >= kernel else "same",
            data_format="channels_last",
            kernel_initializer=keras.initializers.GlorotUniform(make.seed()),
        )(x)
        x = ops.relu(make.layer(layers.BatchNormalization, momentum=0.9)(x))
    x = make.layer(layers.Flatten, data_format="channels_last")(x)
    for size in (1024, 512, 256):
        x = make.dense(x, make.scaled(size), "relu")
        x = make.layer(layers.Dropout, 0.3, seed=make.seed())(x)
    return keras.Model(inputs, make.logits(x, n_grid))


def _fc(make: _Maker, n_sensors: int, n_snapshots: int, n_grid: int) -> keras.Model:
    x = inputs = keras.Input((2 * n_sensors * n_snapshots,), dtype="float32")
    for size in (512, 512, 1024, 1024, 512, 256):
        x = make.dense(x, make.scaled(size), "tanh")
    return keras.Model(inputs, make.logits(x, n_grid))


def _beamspace(make: _Maker) -> keras.Model:
    narrow, wide = make.scaled(24), make.scaled(96)
    beams = keras.Input((None, None, beamspace.N_BEAM_FEATURES), dtype="float32")
    levels = keras.Input((None, 1, beamspace.N_LEVEL_FEATURES), dtype="float32")
    spectra = keras.Input((None, beamspace.N_SCENE_FEATURES), dtype="float32")

    snapshots = ops.relu(make.conv(beams, narrow) + make.conv(levels, narrow))
    scene = make.conv(spectra, wide, 3) + make.conv(ops.mean(snapshots, axis=1), wide)
    for dilation in (2, 3):
        block = make.layer(BeamspaceDAFC, dilation, seed=make.seed())
        snapshots, scene = block([snapshots, scene])
    for dilation in (1, 2, 4, 1, 1):
        active = ops.relu(scene)
        context = make.conv(ops.mean(active, axis=1, keepdims=True), wide, gain=0.5)
        hidden = ops.relu(make.conv(active, wide, 3, dilation=dilation) + context)
        scene = scene + make.conv(hidden, wide, gain=0.5)
    logits = make.conv(
        ops.relu(scene), beamspace.CELLS_PER_SECTOR, 3, gain=0.3, dtype="float32", name="logits"
    )
    # The offset starts every cell near the true share of cells that hold a source.
    return keras.Model([beams, levels, spectra], logits - 4.5)


_BUILDERS: dict[str, Callable[..., keras.Model]] = {
    "dafc": _dafc,
    "cnn": _cnn,
    "fc": _fc,
    "beamspace": _beamspace,
}


def build_network(
    kind: str, width: float, sizes: dict[str, int], seed: int = 0, dtype: str = "float32"
) -> keras.Model:
    """Build a network with fresh weights."""
    if keras.backend.backend() != "tensorflow":
        raise ImportError(
            f"skdoa's networks run on TensorFlow, but Keras is set to {keras.backend.backend()}. "
            "Set KERAS_BACKEND=tensorflow before Python starts."
        )
    return _BUILDERS[kind](_Maker(width, seed, dtype), **sizes)


def _in_order_made(model: keras.Model) -> list[Any]:
    # Keras lists the branches of a graph in an order of its own, which a release could change.
    def number(layer: keras.Layer) -> float:
        return np.inf if layer.name == "logits" else int(layer.name.rpartition("_")[2])

    weighted = sorted((layer for layer in model.layers if layer.weights), key=number)
    return [variable for layer in weighted for variable in layer.weights]


def get_weights(model: keras.Model) -> list[NDArray]:
    """Return the weights in the order of the saved file."""
    return [variable.numpy() for variable in _in_order_made(model)]


def set_weights(model: keras.Model, weights: list[NDArray]) -> None:
    """Set what `get_weights` returned."""
    for variable, values in zip(_in_order_made(model), weights, strict=True):
        variable.assign(values)


def input_signature(model: keras.Model) -> list[tf.TensorSpec]:
    """Describe the inputs with open sizes, so that one trace serves every batch."""
    return [tf.TensorSpec(tensor.shape) for tensor in model.inputs]


def apply_network(model: keras.Model, inputs: list[Any], training: bool) -> Any:
    """Return logits of shape (n_scenes, n_outputs)."""
    logits = model(inputs if len(inputs) > 1 else inputs[0], training=training)
    return tf.reshape(logits, (tf.shape(logits)[0], -1))


def as_graph(function: Callable[..., Any], signature: list[Any]) -> Callable[..., Any]:
    """Trace a function at its first call, and from then on run that one graph.

    A plain ``tf.function`` would warn of retracing when many estimators each trace once.
    """
    trace = cache(lambda: tf.function(function, autograph=False).get_concrete_function(*signature))
    tracing = threading.Lock()

    def run(*tensors: Any) -> Any:
        with tracing:
            graph = trace()
        return graph(*tensors)

    return run


def make_forward(model: keras.Model) -> Callable[[list[NDArray]], NDArray]:
    """Return the model as a function of arrays, without ``model.predict``'s cost for each call."""
    graph = as_graph(lambda inputs: apply_network(model, inputs, False), [input_signature(model)])

    def forward(inputs: list[NDArray]) -> NDArray:
        # oneDNN keeps megabytes for each batch size that it meets, so it meets only a few.
        n_scenes = len(inputs[0])
        size = 1 << (n_scenes - 1).bit_length()
        filled = [
            v if size == n_scenes else v.take(np.arange(size), 0, mode="wrap") for v in inputs
        ]
        return graph([tf.constant(values) for values in filled]).numpy()[:n_scenes]

    return forward
