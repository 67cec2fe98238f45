"""Where training batches come from: a simulator, or a fixed set."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..._validation import chunks
from ...datasets import Scenes

_MAX_VALIDATION_SCENES = 512


class Batch(NamedTuple):
    """A network's inputs, and its loss's targets. Each has a row for every scene."""

    inputs: list[NDArray]
    targets: NDArray


class Feed(Protocol):
    """What the training loop reads. A batch must depend on the seed and the step alone."""

    steps_per_epoch: int
    description: str

    @property
    def fingerprint(self) -> str:
        """Text that tells this data from any other, which keeps checkpoints apart."""

    def training(self, seed: int, step: int) -> Batch:
        """Return a step's batch. The loop calls this on a thread, one step ahead."""

    def validation(self, seed: int) -> list[Batch]:
        """Return the batches that measure progress."""


class SimulatedFeed:
    """Fresh scenes at every step. ``encode`` gets whatever the simulator's ``sample`` returns."""

    def __init__(
        self,
        simulator: Any,
        encode: Callable[[Any], Batch],
        *,
        check_labels: Callable[[NDArray], None],
        batch_size: int,
        scenes_per_epoch: int,
    ) -> None:
        self._simulator, self._batch_size = simulator, batch_size
        self._encode, self._check_labels = encode, check_labels
        self.steps_per_epoch = math.ceil(scenes_per_epoch / batch_size)
        self.description = self.fingerprint = repr(simulator)

    def _draw(self, entropy: list[int]) -> Any:
        return self._simulator.sample(self._batch_size, np.random.default_rng(entropy))

    def training(self, seed: int, step: int) -> Batch:
        """Return a step's batch."""
        return self._encode(self._draw([seed, 1, step]))

    def validation(self, seed: int) -> list[Batch]:
        """Return batches that are never trained on, or refuse the simulator's labels."""
        batches = []
        for index in range(math.ceil(_MAX_VALIDATION_SCENES / self._batch_size)):
            scenes = self._draw([seed, 2, index])
            self._check_labels(scenes.y)
            batches.append(self._encode(scenes))
        return batches


class FixedFeed:
    """A user's scenes, reshuffled every epoch and augmented at every step."""

    def __init__(
        self,
        scenes: Scenes,
        encode: Callable[[Scenes], Batch],
        *,
        augment: Callable[[Scenes, np.random.Generator], Scenes] | None,
        batch_size: int,
        hold_out: bool,
    ) -> None:
        self._scenes, self._batch_size = scenes, batch_size
        self._encode, self._augment = encode, augment
        self._n_held = hold_out * min(len(scenes.X) // 10, _MAX_VALIDATION_SCENES)
        self.steps_per_epoch = math.ceil((len(scenes.X) - self._n_held) / batch_size)
        self.description = f"a fixed set of {len(scenes.X)} scenes"
        self._shuffled: tuple[int, NDArray] | None = None

    @property
    def fingerprint(self) -> str:
        """A digest of the data, which keeps the checkpoints of different folds apart."""
        digest = hashlib.sha256()
        for values in (self._scenes.X, self._scenes.y, *self._scenes.params.values()):
            for rows in chunks(len(values), values[0].size):
                digest.update(values[rows].tobytes())
        return digest.hexdigest()

    def _split(self, seed: int) -> list[NDArray]:
        order = np.random.default_rng([seed, 2]).permutation(len(self._scenes.X))
        return np.split(order, [self._n_held])

    def _take(self, rows: NDArray) -> Scenes:
        params = {name: values[rows] for name, values in self._scenes.params.items()}
        return Scenes(self._scenes.X[rows], self._scenes.y[rows], params)

    def training(self, seed: int, step: int) -> Batch:
        """Return a step's batch."""
        epoch, index = divmod(step, self.steps_per_epoch)
        if self._shuffled is None or self._shuffled[0] != epoch:
            rng = np.random.default_rng([seed, 3, epoch])
            self._shuffled = epoch, rng.permutation(self._split(seed)[1])
        scenes = self._take(self._shuffled[1][index :: self.steps_per_epoch])
        if self._augment:
            scenes = self._augment(scenes, np.random.default_rng([seed, 1, step]))
        return self._encode(scenes)

    def validation(self, seed: int) -> list[Batch]:
        """Return the held-out scenes; where there are none, some of the training scenes."""
        held, rest = self._split(seed)
        rows = held if len(held) else rest[: self._batch_size]
        parts = chunks(len(rows), 1, self._batch_size)
        return [self._encode(self._take(rows[part])) for part in parts]
