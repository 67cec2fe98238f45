"""Checking frames."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._config import RadarConfig


def check_frames(X: Any, config: RadarConfig) -> Iterator[NDArray]:
    """Yield frames of ``config.frame_shape`` from one frame, an array of them, or an iterable."""
    loops, transmitters = config.n_loops, config.n_transmitters
    chirp = (config.n_receivers, config.n_samples)
    # The three share one order in memory.
    layouts = (config.frame_shape, (loops * transmitters, *chirp), (loops, transmitters, *chirp))
    if isinstance(X, str | bytes) or not np.iterable(X):
        raise ValueError(f"X must hold frames, got {X!r:.80}. Open a file with read_dca1000.")
    if isinstance(X, np.ndarray) and (X.shape in layouts or X.ndim < 4):
        X = [X]
    for number, given in enumerate(X):
        frame = np.asarray(given)
        if frame.shape not in layouts:
            raise ValueError(
                f"A frame must have (n_loops, n_channels, n_samples) = {layouts[0]}, or (n_chirps, "
                f"n_receivers, n_samples) = {layouts[1]}; got {frame.shape}. Check the order of "
                "the axes, and the config."
            )
        if frame.dtype.kind not in "iufc":
            raise ValueError(f"Frames must hold numbers, got {frame.dtype}.")
        if frame.dtype.kind != "c" and not config.image_band:
            raise ValueError(
                "The frames are real, so half their range bins mirror the others. Pass I + jQ, or "
                "for a radar with one mixer set image_band=True in the config."
            )
        # Always a copy, since a live source may reuse its buffer for the next frame.
        with np.errstate(over="ignore"):
            frame = np.array(frame, np.complex64, order="C").reshape(config.frame_shape)
        parts = frame.view(np.float32)
        largest = max(parts.max(), -parts.min())
        if not np.isfinite(largest):
            raise ValueError(f"Frame {number} holds NaN or infinity. Leave it out.")
        # Powers are in single precision.
        if largest and not 1e-10 < largest < 1e15:
            raise ValueError(f"Frame {number} peaks at {largest:.0e}. Scale it to 1e-10 to 1e15.")
        yield frame
