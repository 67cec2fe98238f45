"""The symmetries that make new scenes of a fixed set."""

from __future__ import annotations

import numpy as np

from ...datasets import Scenes


def shuffle_snapshots(scenes: Scenes, rng: np.random.Generator) -> Scenes:
    """Reorder each scene's snapshots, and turn each by a random phase."""
    order = np.argsort(rng.random((len(scenes.X), 1, scenes.X.shape[2])), axis=2)
    X = np.take_along_axis(scenes.X, order, axis=2)
    X *= np.exp(2j * np.pi * rng.random(order.shape))
    return Scenes(X, scenes.y, scenes.params)


def mirror_half(scenes: Scenes, rng: np.random.Generator) -> Scenes:
    """Reverse the sensors of half of the scenes, which on a ULA negates every azimuth."""
    mirrored = rng.random(len(scenes.X)) < 0.5
    sign = np.where(mirrored, -1.0, 1.0)[:, None]
    X = np.where(mirrored[:, None, None], scenes.X[:, ::-1], scenes.X)
    return Scenes(X, sign * scenes.y, {name: sign * v for name, v in scenes.params.items()})
