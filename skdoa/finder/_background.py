"""Reading the capture that was made with the sources off."""

from __future__ import annotations

import os

import numpy as np
from numpy.typing import NDArray

from .._validation import _as_numeric_3d, _check_finite
from .._wording import option
from ..io import Recording, read
from ._geometry import Geometry
from ._settings import Settings

# A million samples a channel fix a covariance far more finely than it holds still.
_MAX_VALUES = 2**22


def background_scenes(finder: Settings, geometry: Geometry, n_stored: int) -> NDArray:
    """Return the background's scenes, with the channels and the sign of the recording's."""
    background, recording, name = finder.background, geometry.recording, option("background")
    if isinstance(background, str | os.PathLike):
        background = read(background, n_sensors=n_stored)
    if isinstance(background, Recording):
        for fact, words in ("sample_rate", "sample rate"), ("frequency", "carrier"):
            theirs, ours = getattr(background, fact), getattr(recording, fact)
            if theirs and ours and theirs != ours and not getattr(finder, fact):
                raise ValueError(
                    f"{name} has a {words} of {theirs:.10g} Hz, and the recording one of "
                    f"{ours:.10g} Hz. Record it again, with the same settings."
                )
        background = opening(background)
    try:
        _check_finite(scenes := _as_numeric_3d(background))
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be scenes, as X is. {error}") from error
    if (scenes.shape[1], scenes.dtype.kind == "c") != (n_stored, recording.is_complex):
        kinds = [("real", "complex")[c] for c in (scenes.dtype.kind == "c", recording.is_complex)]
        raise ValueError(
            f"{name} has {scenes.shape[1]} {kinds[0]} channels, and the data {n_stored} "
            f"{kinds[1]} ones. It must come from the same sensors, in the same layout."
        )
    scenes = scenes[:, geometry.channels]
    return scenes.conj() if finder.conjugate else scenes


def opening(recording: Recording) -> NDArray:
    """Return the first finite scenes of one tuning."""
    if not recording.has_length:
        raise ValueError(f"{option('background')} cannot be a pipe. Save it to a file first.")
    longest = max((cut.n_samples or 0 for cut in recording.cuts), default=recording.n_samples)
    batches = recording.batches(min(longest, _MAX_VALUES // recording.n_sensors))
    kept = [next(batches)]
    for batch in batches:
        n_values = sum(earlier.X.size for earlier in kept)
        if n_values + batch.X.size > _MAX_VALUES or not batch.segment.is_tuned_like(
            kept[0].segment
        ):
            break
        kept.append(batch)
    if not len(scenes := np.concatenate([batch.X for batch in kept])):
        raise ValueError(f"{option('background')} holds NaN or infinity. Record it again.")
    return scenes
