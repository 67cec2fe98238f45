"""The four architectures, as Keras models that output logits."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import layers, ops

from ..layers import DAFC, BeamspaceDAFC, CircularConv
from . import _beamspace_features as beamspace

_DAFC_BLOCKS = ((64, 256), (128, 512), (256, 1024), (64, 512), (16, 256), (4, 128))


class _Maker:
    """Gives each layer its own seed and dtype, so that no global state is read or changed."""

    def __init__(self, width: float, seed: int, dtype: str) -> None:
        self.width, self.dtype, self._rng = width, dtype, np.random.default_rng(seed)

    def seed(self) -> int:
        return int(self._rng.integers(2**30))

    def scaled(self, size: int, least: int = 4) -> int:
        return max(least, round(size * self.width))

    def dense(self, x: Any, size: int, activation: str | None, **options: Any) -> Any:
        start = keras.initializers.GlorotUniform(self.seed())
        options = {"kernel_initializer": start, "dtype": self.dtype} | options
        return layers.Dense(size, activation, **options)(x)

    def conv(self, x: Any, channels: int, taps: int = 1, **options: Any) -> Any:
        options.setdefault("dtype", self.dtype)
        return CircularConv(channels, taps, seed=self.seed(), **options)(x)

    def logits(self, x: Any, size: int) -> Any:
        return self.dense(x, size, None, dtype="float32", name="logits")


def _dafc(make: _Maker, n_sensors: int, n_snapshots: int, n_grid: int) -> keras.Model:
    x = inputs = keras.Input((n_snapshots, 2 * n_sensors), dtype="float32")
    for rows, columns in _DAFC_BLOCKS:
        x = DAFC(make.scaled(rows), make.scaled(columns), seed=make.seed(), dtype=make.dtype)(x)
    x = layers.Flatten(dtype=make.dtype)(x)
    for size in (1024, 256):
        x = make.dense(x, make.scaled(size), "tanh")
    return keras.Model(inputs, make.logits(x, n_grid))


def _cnn(make: _Maker, n_sensors: int, n_snapshots: int, n_grid: int) -> keras.Model:
    x = inputs = keras.Input((n_sensors, n_sensors, 3), dtype="float32")
    for filters, kernel, stride in ((128, 3, 2), (256, 2, 1), (256, 2, 1), (128, 2, 1)):
        x = layers.Conv2D(
            make.scaled(filters),
            kernel,
            stride,
            # Small arrays run out of rows before the last block.
            padding="valid" if x.shape[1] >= kernel else "same",
            data_format="channels_last",
            kernel_initializer=keras.initializers.GlorotUniform(make.seed()),
            dtype=make.dtype,
        )(x)
        x = ops.relu(layers.BatchNormalization(momentum=0.9, dtype=make.dtype)(x))
    x = layers.Flatten(data_format="channels_last", dtype=make.dtype)(x)
    for size in (1024, 512, 256):
        x = make.dense(x, make.scaled(size), "relu")
        x = layers.Dropout(0.3, seed=make.seed(), dtype=make.dtype)(x)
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
        block = BeamspaceDAFC(dilation, seed=make.seed(), dtype=make.dtype)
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


def input_signature(model: keras.Model) -> list[tf.TensorSpec]:
    """Describe the inputs with open sizes, so that one trace serves every batch."""
    return [tf.TensorSpec(tensor.shape) for tensor in model.inputs]


def apply_network(model: keras.Model, inputs: list[Any], training: bool) -> Any:
    """Return logits of shape (n_scenes, n_outputs)."""
    logits = model(inputs if len(inputs) > 1 else inputs[0], training=training)
    return tf.reshape(logits, (tf.shape(logits)[0], -1))


def make_forward(model: keras.Model) -> Callable[[list[Any]], Any]:
    """Return the model as a graph function, without ``model.predict``'s cost for each call."""
    return tf.function(
        lambda inputs: apply_network(model, inputs, training=False),
        input_signature=[input_signature(model)],
        autograph=False,
    )
