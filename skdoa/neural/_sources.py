"""Where training batches come from: a simulator, or a fixed set."""

from __future__ import annotations

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._validation import chunks
from ._preprocessing import augment

_MAX_VALIDATION_SCENES = 512


class Batch(NamedTuple):
    """Scenes, their source angles, and their interference directions, both padded with NaN."""

    scenes: NDArray
    angles: NDArray
    interference: NDArray


class SimulatedSource:
    """Fresh scenes at every step. A step's batch depends on the seed and the step alone."""

    def __init__(self, simulator: Any, batch_size: int, scenes_per_epoch: int) -> None:
        self._simulator, self._batch_size = simulator, batch_size
        self.steps_per_epoch = math.ceil(scenes_per_epoch / batch_size)
        self.description = self.fingerprint = repr(simulator)

    def _draw(self, entropy: list[int]) -> Batch:
        scenes = self._simulator.sample(self._batch_size, np.random.default_rng(entropy))
        unknown = np.full(len(scenes.X), np.nan)
        interference = scenes.params.get("interference_doa", unknown).reshape(len(scenes.X), -1)
        return Batch(scenes.X, scenes.y, interference)

    def training(self, seed: int, step: int) -> Batch:
        """Return a step's batch."""
        return self._draw([seed, 1, step])

    def validation(self, seed: int) -> list[Batch]:
        """Return batches that are never trained on."""
        n_batches = math.ceil(_MAX_VALIDATION_SCENES / self._batch_size)
        return [self._draw([seed, 2, index]) for index in range(n_batches)]


class FixedSource:
    """A user's scenes, reshuffled every epoch and augmented at every step."""

    def __init__(
        self, data: Batch, batch_size: int, *, augmented: bool, may_mirror: bool, hold_out: bool
    ) -> None:
        self._data, self._batch_size = data, batch_size
        self._augmented, self._may_mirror = augmented, may_mirror
        self._n_held = hold_out * min(len(data.scenes) // 10, _MAX_VALIDATION_SCENES)
        self.steps_per_epoch = math.ceil((len(data.scenes) - self._n_held) / batch_size)
        self.description = f"a fixed set of {len(data.scenes)} scenes"
        self._shuffled: tuple[int, NDArray] | None = None

    @property
    def fingerprint(self) -> str:
        """A digest of the data, which keeps the checkpoints of different folds apart."""
        digest = hashlib.sha256()
        for values in self._data:
            for rows in chunks(len(values), values[0].size):
                digest.update(values[rows].tobytes())
        return digest.hexdigest()

    def _split(self, seed: int) -> list[NDArray]:
        order = np.random.default_rng([seed, 2]).permutation(len(self._data.scenes))
        return np.split(order, [self._n_held])

    def _take(self, rows: NDArray) -> Batch:
        return Batch(*(values[rows] for values in self._data))

    def training(self, seed: int, step: int) -> Batch:
        """Return a step's batch."""
        epoch, index = divmod(step, self.steps_per_epoch)
        if self._shuffled is None or self._shuffled[0] != epoch:
            rng = np.random.default_rng([seed, 3, epoch])
            self._shuffled = epoch, rng.permutation(self._split(seed)[1])
        batch = self._take(self._shuffled[1][index :: self.steps_per_epoch])
        if not self._augmented:
            return batch
        rng = np.random.default_rng([seed, 1, step])
        scenes, sign = augment(batch.scenes, rng, self._may_mirror)
        return Batch(scenes, sign * batch.angles, sign * batch.interference)

    def validation(self, seed: int) -> list[Batch]:
        """Return the held-out scenes; where there are none, some of the training scenes."""
        held, rest = self._split(seed)
        rows = held if len(held) else rest[: self._batch_size]
        return [self._take(rows[part]) for part in chunks(len(rows), 1, self._batch_size)]


Source = SimulatedSource | FixedSource
