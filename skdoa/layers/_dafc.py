"""The paper's dimensional alternating fully connected block."""

from __future__ import annotations

from typing import Any

import keras
from keras import ops

from .._validation import check_number


@keras.saving.register_keras_serializable(package="skdoa")
class DAFC(keras.layers.Layer):
    """One dense layer over each row of a matrix, then another over each column.

    Maps ``Z`` of shape (batch, H, W) to ``h_c(h_r(Z W_r + b_r)^T W_c + b_c)^T``, of shape
    (batch, rows, columns). The weights are, in order, ``W_r``, ``b_r``, ``W_c`` and ``b_c``.

    Parameters
    ----------
    rows, columns : int
        The output's size, the paper's H' and W'.
    row_activation : str or callable, default="tanh"
        The paper's h_r.
    column_activation : str or callable, default="relu"
        The paper's h_c.
    seed : int, optional
        Fixes the initial weights.
    **kwargs
        As for any Keras layer.

    Examples
    --------
    >>> import numpy as np
    >>> from skdoa.layers import DAFC
    >>> tuple(DAFC(64, 256)(np.zeros((1, 16, 32))).shape)
    (1, 64, 256)
    """

    def __init__(
        self,
        rows: int,
        columns: int,
        row_activation: Any = "tanh",
        column_activation: Any = "relu",
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_number(rows, "rows", 1, whole=True)
        check_number(columns, "columns", 1, whole=True)
        self.rows, self.columns, self.seed = rows, columns, seed
        self.row_activation = keras.activations.get(row_activation)
        self.column_activation = keras.activations.get(column_activation)

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        """Create the weights."""
        if len(input_shape) != 3 or None in input_shape[1:]:
            raise ValueError(
                "DAFC expects inputs of shape (batch, rows, columns) with known rows and columns. "
                f"Received: {tuple(input_shape)}"
            )
        _, height, width = input_shape
        self.input_spec = keras.InputSpec(ndim=3, axes={1: height, 2: width})
        # These variances keep the signal's size through a deep tanh-ReLU stack.
        row_start = keras.initializers.LecunNormal(self.seed)
        column_start = keras.initializers.HeNormal(None if self.seed is None else self.seed + 1)
        self.row_kernel = self.add_weight((width, self.columns), row_start, name="row_kernel")
        self.row_bias = self.add_weight((self.columns,), "zeros", name="row_bias")
        self.column_kernel = self.add_weight((height, self.rows), column_start, name="col_kernel")
        self.column_bias = self.add_weight((self.rows,), "zeros", name="col_bias")

    def call(self, inputs: Any) -> Any:
        """Transform the rows, then the columns."""
        by_row = _dense_then_transpose(inputs, self.row_kernel, self.row_bias, self.row_activation)
        return _dense_then_transpose(
            by_row, self.column_kernel, self.column_bias, self.column_activation
        )

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        """Return (batch, rows, columns)."""
        return (input_shape[0], self.rows, self.columns)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild the layer."""
        return super().get_config() | {
            "rows": self.rows,
            "columns": self.columns,
            "row_activation": keras.activations.serialize(self.row_activation),
            "column_activation": keras.activations.serialize(self.column_activation),
            "seed": self.seed,
        }


def _dense_then_transpose(matrices: Any, kernel: Any, bias: Any, activation: Any) -> Any:
    # One flat product is much faster on a CPU than a batch of small ones.
    flat = activation(ops.matmul(ops.reshape(matrices, (-1, kernel.shape[0])), kernel) + bias)
    return ops.transpose(ops.reshape(flat, (-1, matrices.shape[1], kernel.shape[1])), (0, 2, 1))
