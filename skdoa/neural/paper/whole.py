"""`features` in real tensors, for a file that runs without skdoa. This loads TensorFlow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..._optional import needing_tensorflow

with needing_tensorflow():
    import tensorflow as tf


def samples_to_spectrum(network: Any) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Return a grid network's ``spectrum`` as a function of two tensors, and their shapes."""
    sizes, keras_model = network.architecture_["sizes"], network._network.keras
    (shape,) = keras_model.input_shapes.values()
    arrange = _covariance_image if network._whole_input == "covariance" else _snapshot_rows

    def spectrum(real: Any, imag: Any) -> Any:
        peak = tf.reduce_max(tf.maximum(tf.abs(real), tf.abs(imag)), axis=(1, 2), keepdims=True)
        if network.architecture_["normalize"]:
            real, imag = _normalize(
                *(part / tf.where(peak > 0, peak, 1.0) for part in (real, imag))
            )
        logits = keras_model.infer(tf.reshape(arrange(real, imag), (-1, *shape)))
        return tf.sigmoid(logits) * tf.cast(peak[:, 0] > 0, tf.float32)

    return spectrum, dict.fromkeys(("real", "imag"), (sizes["n_sensors"], sizes["n_snapshots"]))


def _normalize(real: Any, imag: Any) -> tuple[Any, Any]:
    n_snapshots = real.shape[2]
    negated, order = tf.math.top_k(-tf.reduce_mean(real * real + imag * imag, axis=1), n_snapshots)
    energy = -negated[:, None]
    median = (energy[..., (n_snapshots - 1) // 2, None] + energy[..., n_snapshots // 2, None]) / 2
    level = tf.where(median > 1e-24, median, tf.maximum(energy[..., -1:], 1e-24))
    real, imag = (tf.gather(_transpose(part), order, batch_dims=1) for part in (real, imag))
    return _transpose(real) / tf.sqrt(level), _transpose(imag) / tf.sqrt(level)


def _transpose(matrices: Any) -> Any:
    return tf.transpose(matrices, (0, 2, 1))


def _snapshot_rows(real: Any, imag: Any) -> Any:
    return _transpose(tf.concat([real, imag], axis=1))


def _covariance_image(real: Any, imag: Any) -> Any:
    cross = imag @ _transpose(real)
    x = (real @ _transpose(real) + imag @ _transpose(imag)) / real.shape[2]
    y = (cross - _transpose(cross)) / real.shape[2]
    # A dead channel's phase is 0 in NumPy, and would be NaN in ONNX.
    phase = tf.atan2(y, tf.where(tf.abs(x) + tf.abs(y) > 0, x, 1.0))
    return tf.stack([x, y, phase], axis=-1)
