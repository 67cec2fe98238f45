"""From a function of tensors to an ONNX or a LiteRT file. Importing this loads TensorFlow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._optional import import_extra, needing_tensorflow

with needing_tensorflow():
    import tensorflow as tf

_OPSET = 17


def convert(function: Callable[..., Any], shapes: dict[str, Any], suffix: str) -> bytes:
    """Return the file of a function whose inputs have these names and, for one scene, shapes."""
    signature = [tf.TensorSpec((None, *shape), name=name) for name, shape in shapes.items()]
    traced = tf.function(
        lambda *inputs: {"output": function(*inputs)}, input_signature=signature, autograph=False
    )
    if suffix == ".onnx":
        tf2onnx = import_extra("tf2onnx", "onnx", "Export to ONNX")
        model, _ = tf2onnx.convert.from_function(traced, signature, opset=_OPSET)
        return bytes(model.SerializeToString())
    # Left as variables, the weights would be missing from the file.
    concrete = traced.get_concrete_function()
    holder = tf.Module()
    holder.weights = list(concrete.variables)
    return bytes(tf.lite.TFLiteConverter.from_concrete_functions([concrete], holder).convert())
