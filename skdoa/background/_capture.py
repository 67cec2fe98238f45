"""Checks of the capture that is given as a background."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import check_scenes
from .._wording import option
from ..diagnostics import check_channels
from ..likelihood import diagonal
from ._model import spread_evenly

# The search costs the cube of the sensors.
MOST_SENSORS = 256
# Fewer give the floor to no better than 1 dB.
_FEWEST_VALUES = 16
# Of the median channel's power.
_SILENT = 1e-4


def describe_fault(background: NDArray, precomputed: bool) -> str:
    """Say whether a channel has no noise of its own in the background, or return ""."""
    if precomputed:
        levels = diagonal(background.mean(axis=0))
        faults = np.where(levels > _SILENT * np.median(levels), "", "dead")
    else:
        faults = check_channels(spread_evenly(background))[0]
    for fault in ("dead", "duplicated"):
        if fault in faults:
            return f"a channel that is in use was {fault} in the background"
    return ""


def other_channels(n_background: int, n_sensors: int) -> ValueError:
    """Return the error for a background from other sensors."""
    return ValueError(
        f"{option('background')} has {n_background} channels, but the array has {n_sensors}. It "
        "must come from the same sensors, as (n_sensors, n_snapshots) or scenes of that shape."
    )


def check_background(background: ArrayLike, precomputed: bool) -> NDArray:
    """Return covariances, or one scene that holds all the snapshots but the gaps."""
    name = option("background")
    if np.ndim(background) in (2, 3) and np.shape(background)[-2] > MOST_SENSORS:
        raise ValueError(
            f"{name} has {np.shape(background)[-2]} channels, and the limit is {MOST_SENSORS}. Its "
            "shape must be (n_sensors, n_snapshots), or scenes of that shape."
        )
    try:
        scenes = check_scenes(background, precomputed=precomputed, warn_of_faults=False)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be scenes, as X is. {error}") from error
    if not scenes.any():
        raise ValueError(f"{name} is all zeros. Record it with the receiver on.")
    if precomputed:
        return scenes[scenes.any(axis=(1, 2))]
    joined = scenes.swapaxes(0, 1).reshape(scenes.shape[1], -1)
    joined = joined[:, joined.any(axis=0)]
    if joined.size < _FEWEST_VALUES or joined.shape[1] < 2:
        raise ValueError(f"{name} is too short to learn from. Record a few hundred snapshots.")
    return joined[None]
