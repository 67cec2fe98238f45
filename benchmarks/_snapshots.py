"""Starting one of the paper's networks, for another number of snapshots, from the shipped one."""

from pathlib import Path
from typing import Any

import numpy as np

import skdoa
from skdoa.datasets import Simulator

SHIPPED_SNAPSHOTS = 16


def _resampled(kernel: np.ndarray, n_snapshots: int) -> np.ndarray:
    """Turn a kernel whose rows run through the snapshots into one for another number of them.

    The networks sort snapshots by energy, so each takes the weights of its rank. Of those that
    share a rank, all but the middle one start at zero: their sum would not be in order of energy,
    and starts with a higher loss.
    """
    ranks = ((np.arange(n_snapshots) + 0.5) * SHIPPED_SNAPSHOTS / n_snapshots).astype(int)
    used, first, counts = np.unique(ranks, return_index=True, return_counts=True)
    old = kernel.reshape(SHIPPED_SNAPSHOTS, -1)
    rows = np.zeros((n_snapshots, old.shape[1]), kernel.dtype)
    rows[first + counts // 2] = old[used]
    return rows.reshape(-1, kernel.shape[1])


def adapted(name: str, n_snapshots: int, n_scenes: int, folder: Path) -> Any:
    """Return the full-size network for this many snapshots, fine-tuned on ``n_scenes``."""
    shipped = skdoa.load_pretrained(name)
    if n_snapshots == SHIPPED_SNAPSHOTS:
        return shipped
    stem = f"{name}-{shipped.training_record_['seed']}-{n_snapshots}"
    start, path = folder / f"{stem}-start.skdoa", folder / f"{stem}-{n_scenes}.skdoa"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        simulator, kind = Simulator(n_snapshots=n_snapshots), type(shipped)
        # One step of training lays the network out, and all its weights are then replaced.
        network = kind(epochs=1, scenes_per_epoch=8, batch_size=8).fit_simulator(simulator)
        for new, old in zip(network.model_.weights, shipped.model_.get_weights(), strict=True):
            new.assign(old if new.shape == old.shape else _resampled(old, n_snapshots))
        network.save(start)
        network = kind(
            init=start,
            epochs=n_scenes // 5000,
            scenes_per_epoch=5000,
            batch_size=125,
            random_state=n_snapshots,
            checkpoint_dir=folder,
        )
        network.fit_simulator(simulator).save(path)
        start.unlink()
    return skdoa.load(path)
