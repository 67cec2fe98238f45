"""The any-array network's alternating block."""

from __future__ import annotations

import keras

from .._graphs.candidate_block import candidate_block
from .._graphs.net import Net, Tensor
from ._block import Block


@keras.saving.register_keras_serializable(package="skdoa")
class CandidateDAFC(Block):
    """Alternate between candidate directions and snapshots, for any number of either.

    The inputs and the outputs are three tensors: features of each candidate, of shape (batch,
    candidates, wide); of each candidate in each snapshot, of shape (batch, candidates, snapshots,
    narrow); and of each pair, of shape (batch, candidates, candidates, middle). A snapshot hears
    its candidate and the other candidates at that moment, a pair hears both its members, and a
    candidate pools its snapshots and its pairs. Reordering the candidates or the snapshots does
    the same to the outputs, and nothing else.

    Parameters
    ----------
    seed : int, optional
        Fixes the initial weights.
    **kwargs
        As for any Keras layer.
    """

    def build(self, input_shape: list[tuple[int, ...]]) -> None:
        """Create the weights."""
        if [len(shape) for shape in input_shape] != [3, 4, 4]:
            raise ValueError(
                "CandidateDAFC expects shapes (batch, candidates, wide), (batch, candidates, "
                "snapshots, narrow) and (batch, candidates, candidates, middle). Received: "
                f"{input_shape}"
            )
        super().build(input_shape)

    def forward(self, net: Net, *inputs: Tensor) -> list[Tensor]:
        """Update the snapshots, the pairs, and then the candidates."""
        return candidate_block(net, *inputs)
