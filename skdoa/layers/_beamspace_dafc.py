"""The beamspace network's alternating block."""

from __future__ import annotations

from typing import Any

import keras
from keras import ops

from ._circular_conv import CircularConv


@keras.saving.register_keras_serializable(package="skdoa")
class BeamspaceDAFC(keras.layers.Layer):
    """Alternate between the beam axis and the snapshot axis, for any number of either.

    The inputs and the outputs are a pair: features of each snapshot, of shape (batch, snapshots,
    beams, narrow), and of the scene, of shape (batch, beams, wide). The scene is convolved along
    the beams; each snapshot is compared with it and gated, which lets the network discount those
    in which interference spikes; and their mean goes back into the scene. Reordering the
    snapshots or rotating the beams does the same to the outputs, and nothing else.

    Parameters
    ----------
    dilation : int, default=2
        Distance between the taps of the second convolution.
    seed : int, optional
        Fixes the initial weights.
    **kwargs
        As for any Keras layer.
    """

    def __init__(self, dilation: int = 2, seed: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.dilation, self.seed = dilation, seed

    def build(self, input_shape: list[tuple[int, ...]]) -> None:
        """Create the weights."""
        if [len(shape) for shape in input_shape] != [4, 3]:
            raise ValueError(
                "BeamspaceDAFC expects shapes (batch, snapshots, beams, narrow) and "
                f"(batch, beams, wide). Received: {input_shape}"
            )
        narrow, wide = (shape[-1] for shape in input_shape)
        seeds = iter(range(self.seed, self.seed + 7)) if self.seed is not None else iter(())

        def conv(name: str, inputs: int, outputs: int, taps: int = 1, **options: Any) -> Any:
            seed = next(seeds, None)
            layer = CircularConv(
                outputs, taps, seed=seed, dtype=self.dtype_policy, name=name, **options
            )
            layer.build((1, 1, inputs))
            return layer

        self.near = conv("near", wide, wide, 3)
        self.far = conv("far", wide, wide, 3, dilation=self.dilation, gain=0.5)
        self.own = conv("own", narrow, narrow)
        self.shared = conv("shared", wide, narrow)
        self.shift = conv("shift", narrow, narrow, gain=0.5)
        self.gate = conv("gate", narrow, narrow)
        self.pooled = conv("pooled", narrow, wide)

    def call(self, inputs: list[Any]) -> list[Any]:
        """Update the scene, the snapshots, and the scene again."""
        snapshots, scene = inputs
        scene = scene + self.far(ops.relu(self.near(ops.relu(scene))))
        update = ops.relu(self.own(snapshots) + ops.expand_dims(self.shared(ops.relu(scene)), 1))
        summary = ops.mean(update, axis=2, keepdims=True)
        snapshots = ops.relu(snapshots + update + self.shift(summary))
        snapshots = snapshots * ops.sigmoid(self.gate(summary))
        return [snapshots, scene + self.pooled(ops.mean(snapshots, axis=1))]

    def compute_output_shape(self, input_shape: list[Any]) -> list[Any]:
        """Return the inputs' shapes."""
        return list(input_shape)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild the layer."""
        return super().get_config() | {"dilation": self.dilation, "seed": self.seed}
