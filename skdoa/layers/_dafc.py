"""The paper's dimensional alternating fully connected block."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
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
        Fixes the default kernels' initial values.
    kernel_initializer : str or keras.Initializer, optional
        For both kernels. By default LeCun's for ``W_r`` and He's for ``W_c``, which keep the
        signal's size through a deep stack.
    bias_initializer : str or keras.Initializer, default="zeros"
        For both biases.
    kernel_regularizer, bias_regularizer : str or keras.Regularizer, optional
        Penalties on both kernels, and on both biases.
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
        *,
        kernel_initializer: Any = None,
        bias_initializer: Any = "zeros",
        kernel_regularizer: Any = None,
        bias_regularizer: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_number(rows, "rows", 1, whole=True)
        check_number(columns, "columns", 1, whole=True)
        self.rows, self.columns, self.seed = rows, columns, seed
        self.row_activation = keras.activations.get(row_activation)
        self.column_activation = keras.activations.get(column_activation)
        self.kernel_initializer = keras.initializers.get(kernel_initializer)
        self.bias_initializer = keras.initializers.get(bias_initializer)
        self.kernel_regularizer = keras.regularizers.get(kernel_regularizer)
        self.bias_regularizer = keras.regularizers.get(bias_regularizer)

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        """Create the weights."""
        if len(input_shape) != 3 or None in input_shape[1:]:
            raise ValueError(
                "DAFC expects inputs of shape (batch, rows, columns) with known rows and columns. "
                f"Received: {tuple(input_shape)}"
            )
        _, height, width = input_shape
        self.input_spec = keras.InputSpec(ndim=3, axes={1: height, 2: width})
        # Consecutive seeds would give this layer a kernel of the layer whose seed is the next.
        first, second = (None, None) if self.seed is None else _two_seeds(self.seed)
        self.row_kernel, self.row_bias = self._add_dense(
            "row", (width, self.columns), keras.initializers.LecunNormal(first)
        )
        self.column_kernel, self.column_bias = self._add_dense(
            "col", (height, self.rows), keras.initializers.HeNormal(second)
        )

    def _add_dense(self, name: str, shape: tuple[Any, int], default_start: Any) -> tuple[Any, Any]:
        kernel = self.add_weight(
            shape,
            _afresh(self.kernel_initializer) or default_start,
            regularizer=self.kernel_regularizer,
            name=f"{name}_kernel",
        )
        bias = self.add_weight(
            shape[1:],
            _afresh(self.bias_initializer),
            regularizer=self.bias_regularizer,
            name=f"{name}_bias",
        )
        return kernel, bias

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
            "kernel_initializer": keras.initializers.serialize(self.kernel_initializer),
            "bias_initializer": keras.initializers.serialize(self.bias_initializer),
            "kernel_regularizer": keras.regularizers.serialize(self.kernel_regularizer),
            "bias_regularizer": keras.regularizers.serialize(self.bias_regularizer),
        }


def _two_seeds(seed: int) -> list[int]:
    return np.random.default_rng(seed % 2**63).integers(2**30, size=2).tolist()


def _afresh(initializer: Any) -> Any:
    # Even without a seed, one Keras initializer gives the same values at every call.
    is_random = isinstance(initializer, keras.Initializer) and hasattr(initializer, "seed")
    return initializer.clone() if is_random else initializer


def _dense_then_transpose(matrices: Any, kernel: Any, bias: Any, activation: Any) -> Any:
    # One flat product is much faster on a CPU than a batch of small ones.
    flat = activation(ops.matmul(ops.reshape(matrices, (-1, kernel.shape[0])), kernel) + bias)
    return ops.transpose(ops.reshape(flat, (-1, matrices.shape[1], kernel.shape[1])), (0, 2, 1))
