"""One optimiser step, and the choice of optimiser and precision."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ..._optional import needing_tensorflow
from .._keras_model import KerasModel, as_tensor

with needing_tensorflow():
    import keras
    import tensorflow as tf
    from keras import ops


def resolve_precision(precision: str) -> str:
    """Return "bfloat16" for "auto" where the CPU computes it natively; elsewhere it is slower."""
    if precision != "auto":
        return precision
    cpuinfo = Path("/proc/cpuinfo")
    flags = cpuinfo.read_text().split() if cpuinfo.exists() else []
    native = "avx512_bf16" in flags or "amx_bf16" in flags
    return "bfloat16" if native and not tf.config.list_physical_devices("GPU") else "float32"


class _OneDevice:
    """Skips Keras's sum over devices, whose custom gradient keeps each fit's graph for ever."""

    def _all_reduce_sum_gradients(self, grads_and_vars: Any) -> Any:
        return grads_and_vars


class _Adam(_OneDevice, keras.optimizers.Adam):
    pass


class _Muon(_OneDevice, keras.optimizers.Muon):
    """Keras's Muon, with its costly and approximate orthogonalisation in the model's precision."""

    precision = "float32"

    def zeropower_via_newtonschulz5(self, x: Any, steps: int) -> Any:
        unit = ops.cast(x / (ops.norm(x) + 1e-12), self.precision)
        tall = x.shape[0] > x.shape[1]
        for _ in range(steps):
            gram = tf.matmul(unit, unit, transpose_a=tall, transpose_b=not tall)
            polynomial = self.muon_b * gram + self.muon_c * (gram @ gram)
            unit = self.muon_a * unit + (unit @ polynomial if tall else polynomial @ unit)
        return ops.cast(unit, x.dtype)


def _make_optimizer(name: str, precision: str) -> keras.Optimizer:
    if name == "adam":
        return _Adam(name="adam")
    muon = _Muon(
        name="muon",
        exclude_layers=["logits"],
        momentum=0.9,
        weight_decay=0.02,
        adam_weight_decay=None,
        global_clipnorm=5.0,
    )
    muon.precision = precision
    return muon


class Stepper:
    """A model with its loss and optimiser, traced once for batches of every shape.

    Tracing costs more than a few steps do, so a very short run is better off without it.
    """

    def __init__(
        self, model: KerasModel, loss: Any, optimizer: str, precision: str, *, traced: bool = True
    ) -> None:
        self.model, weights = model, model.model.trainable_variables
        self.optimizer = updater = _make_optimizer(optimizer, precision)
        updater.build(weights)

        def evaluate(inputs: list[Any], targets: Any) -> Any:
            return loss(targets, model.apply(inputs, training=False))

        def step(inputs: list[Any], targets: Any) -> Any:
            with tf.GradientTape() as tape:
                value = loss(targets, model.apply(inputs, training=True))
                value = sum(model.model.losses, value)  # The penalties of a user's own layers.
            updater.apply(tape.gradient(value, weights), weights)
            return value

        self._step, self._evaluate = (model.traced(f) if traced else f for f in (step, evaluate))

    @property
    def variables(self) -> list[Any]:
        """Everything that a step changes, dropout seeds included."""
        return [*self.model.model.variables, *self.optimizer.variables]

    @contextmanager
    def undoing_failure(self) -> Iterator[None]:
        """Put every variable back as it was, if the block diverges or is interrupted."""
        before = [variable.numpy() for variable in self.variables]
        try:
            yield
        except BaseException:
            for variable, values in zip(self.variables, before, strict=True):
                variable.assign(values)
            raise

    def step(self, inputs: list[NDArray], targets: NDArray, learning_rate: float) -> float:
        """Train on one batch, and return its loss."""
        self.optimizer.learning_rate = learning_rate
        return float(self._step(*_tensors(inputs, targets)))

    def evaluate(self, inputs: list[NDArray], targets: NDArray) -> float:
        """Return one batch's loss."""
        return float(self._evaluate(*_tensors(inputs, targets)))


def _tensors(inputs: list[NDArray], targets: NDArray) -> tuple[list[Any], Any]:
    return [as_tensor(values) for values in inputs], as_tensor(targets)
