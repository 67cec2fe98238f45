"""The paper's weighted cross-entropy, and the schedule of its weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from .._validation import check_number


@keras.saving.register_keras_serializable(package="skdoa")
class WeightedCrossEntropy(keras.losses.Loss):
    """Binary cross-entropy over a grid, weighted towards sources and interference.

    Targets are 1 at a source, -1 at interference and 0 elsewhere; predictions are logits. The
    interference is taught as "no source", but with the sources' weight of ``1 / e_1``. All other
    points weigh ``1 / e_0``. `make_targets` makes such targets from angles.

    Parameters
    ----------
    occupancy : float
        Share of grid points that hold a source or interference: e_1 at first, and 1 - e_0.
    factors : (float, float), optional
        The e_0 and e_1 to go on from, as a saved model gives them.
    **kwargs
        As for any Keras loss.

    Attributes
    ----------
    factors : keras.Variable of shape (2,)
        The current e_0 and e_1, which `LossWeightSchedule` updates.
    """

    def __init__(
        self, occupancy: float, *, factors: Sequence[float] | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        if not 0 < occupancy < 1:
            raise ValueError(f"occupancy must lie between 0 and 1. Received: {occupancy}")
        self.occupancy = float(occupancy)
        start = np.array([1 - occupancy, occupancy] if factors is None else factors, dtype=float)
        if start.shape != (2,) or not ((start > 0) & (start <= 1)).all():
            raise ValueError(f"factors must be two numbers above 0, up to 1. Received: {factors}")
        dtype = "float64" if self.dtype == "float64" else "float32"
        self.factors = keras.Variable(start, dtype=dtype, trainable=False, name="factors")

    def call(self, y_true: Any, y_pred: Any) -> Any:
        """Return each scene's loss."""
        factors = ops.cast(self.factors, self.dtype)
        weights = 1 / ops.where(ops.equal(y_true, 0), factors[0], factors[1])
        entropy = ops.binary_crossentropy(ops.relu(y_true), y_pred, from_logits=True)
        return ops.mean(weights * entropy, axis=-1)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild the loss."""
        return super().get_config() | {
            "occupancy": self.occupancy,
            "factors": self.factors.numpy().tolist(),
            "dtype": self.dtype,
        }


class LossWeightSchedule(keras.callbacks.Callback):
    """Even out the weights of a `WeightedCrossEntropy` in steps, by ``e <- (1 - beta) e + beta``.

    Parameters
    ----------
    loss : WeightedCrossEntropy
        The loss that the model was compiled with.
    betas : sequence of float, optional
        One for each update. By default the paper's, ``geomspace(1e-5, 0.2, 6)``.
    interval : float, default=0.1
        Share of the run between updates, the paper's Δt.
    """

    def __init__(
        self,
        loss: WeightedCrossEntropy,
        betas: Sequence[float] | None = None,
        interval: float = 0.1,
    ) -> None:
        super().__init__()
        self.loss, self.interval = loss, interval
        self.betas = (
            np.geomspace(1e-5, 0.2, 6) if betas is None else np.array(betas, float, ndmin=1)
        )
        for beta in self.betas.tolist():
            check_number(beta, "Each of betas", 0, 1)
        check_number(interval, "The weight interval", 0, 1 / max(1, len(self.betas)), above=True)

    @property
    def last_update(self) -> float:
        """Share of the run after which the weights stay as they are."""
        return len(self.betas) * self.interval

    def set_progress(self, done: float) -> None:
        """Set the weights that hold once the share ``done`` of the run has passed."""
        kept = np.prod(1 - self.betas[: int(done / self.interval + 1e-9)])
        initial = np.array([1 - self.loss.occupancy, self.loss.occupancy])
        self.loss.factors.assign((1 - kept * (1 - initial)).astype(self.loss.factors.dtype))

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        """Follow the epochs of ``model.fit``."""
        self.set_progress(epoch / self.params["epochs"])


def cell_cross_entropy(targets: Any, logits: Any) -> Any:
    """Return the plain cross-entropy, summed over cells: unweighted, so outputs are calibrated."""
    logits = ops.reshape(logits, ops.shape(targets))
    return ops.mean(ops.sum(ops.binary_crossentropy(targets, logits, from_logits=True), axis=1))
