"""Training batches that mix many arrays, and use each costly fit several times."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..training.feeds import Batch

# One call to the simulator makes a block, of one array. A batch takes a slice of several blocks.
_BLOCK_SIZE, _SLICES_IN_BLOCK = 32, 8
_USES, _WINDOW, _FIRST_BLOCKS = 5, 8000, 16
_VALIDATION_BLOCKS = 24


class ReplayFeed:
    """Draws each batch from the latest blocks. A block is made when a batch first needs it."""

    def __init__(
        self,
        simulator: Any,
        encode: Callable[[Any], Batch],
        *,
        batch_size: int,
        scenes_per_epoch: int,
    ) -> None:
        self._simulator, self._encode = simulator, encode
        self._n_slices = math.ceil(batch_size * _SLICES_IN_BLOCK / _BLOCK_SIZE)
        self._blocks: dict[int, Batch] = {}
        self.steps_per_epoch = math.ceil(scenes_per_epoch / batch_size)
        self.description = self.fingerprint = repr(simulator)

    def _make(self, entropy: list[int]) -> Batch:
        return self._encode(self._simulator.sample(_BLOCK_SIZE, np.random.default_rng(entropy)))

    def _block(self, seed: int, index: int) -> Batch:
        if index not in self._blocks:
            inputs, targets = self._make([seed, 1, index])
            self._blocks[index] = Batch([values.astype(np.float16) for values in inputs], targets)
        return self._blocks[index]

    def training(self, seed: int, step: int) -> Batch:
        """Return a step's batch."""
        end = _FIRST_BLOCKS + step * self._n_slices // (_SLICES_IN_BLOCK * _USES)
        start = max(0, end - _WINDOW)
        for index in [index for index in self._blocks if index < start]:
            del self._blocks[index]
        rng, slices = np.random.default_rng([seed, 3, step]), []
        for index in rng.integers(start, end, self._n_slices):
            inputs, targets = self._block(seed, int(index))
            rows = rng.permutation(len(targets))[: math.ceil(len(targets) / _SLICES_IN_BLOCK)]
            slices.append([values[rows] for values in (*inputs, targets)])
        *inputs, targets = (
            np.concatenate(parts, dtype=np.float32) for parts in zip(*slices, strict=True)
        )
        return Batch(inputs, targets)

    def validation(self, seed: int) -> list[Batch]:
        """Return blocks that are never trained on."""
        return [self._make([seed, 2, index]) for index in range(_VALIDATION_BLOCKS)]
