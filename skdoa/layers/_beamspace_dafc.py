"""The beamspace network's alternating block."""

from __future__ import annotations

from typing import Any

import keras

from .._graphs.beamspace_block import beamspace_block
from .._graphs.net import Net, Tensor
from ._block import Block


@keras.saving.register_keras_serializable(package="skdoa")
class BeamspaceDAFC(Block):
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
        super().__init__(seed, **kwargs)
        self.dilation = dilation

    def build(self, input_shape: list[tuple[int, ...]]) -> None:
        """Create the weights."""
        if [len(shape) for shape in input_shape] != [4, 3]:
            raise ValueError(
                "BeamspaceDAFC expects shapes (batch, snapshots, beams, narrow) and "
                f"(batch, beams, wide). Received: {input_shape}"
            )
        super().build(input_shape)

    def forward(self, net: Net, *inputs: Tensor) -> list[Tensor]:
        """Update the scene, the snapshots, and the scene again."""
        snapshots, scene = inputs
        return beamspace_block(net, snapshots, scene, self.dilation)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild the layer."""
        return super().get_config() | {"dilation": self.dilation}
