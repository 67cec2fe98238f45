"""From flags to the wideband estimator."""

from __future__ import annotations

import argparse

from ..arrays import SensorArray
from ..classical import WidebandEstimator
from ..classical._wideband import METHODS
from ._flags import refuse, sector_grid
from ._input import Input, name_of

_IQ_FLAGS = ("model", "calibration", "covariance", "subarray", "frequency")


def make_wideband(options: argparse.Namespace, source: Input) -> tuple[WidebandEstimator, str]:
    """Return an unfitted estimator for a real-valued recording, and a description of it."""
    recording = source.recording
    if source.positions is None or recording.sample_rate is None:
        missing = "--positions" if source.positions is None else "--sample-rate"
        raise ValueError(
            f"{name_of(options)} has {recording.n_sensors} real-valued channels, which cannot tell "
            f"left from right at one frequency. Give {missing} for the wideband method, or --iq if "
            "they are I and Q."
        )
    refuse(options, "real-valued data", *_IQ_FLAGS)
    method = options.method or "evidence"
    if method not in METHODS:
        raise ValueError(
            f"--method {method} needs IQ data. For real-valued data choose one of "
            f"{', '.join(METHODS)}."
        )
    if options.sources is not None:
        refuse(options, "sound whose --sources are given", "threshold")
    speed = 343.0 if options.speed is None else options.speed
    estimator = WidebandEstimator(
        positions=source.positions,
        sample_rate=recording.sample_rate,
        band=options.band and tuple(options.band),
        speed=speed,
        method=method,
        n_sources="auto" if options.sources is None else options.sources,
        grid=options.grid and sector_grid(SensorArray(source.positions), options.grid),
        max_sources=max(8, options.sources or 0),
        elevation=options.elevation,
        threshold=0.5 if options.threshold is None else options.threshold,
        channels=source.channels,
    )
    return estimator, f"wideband {method} at {speed:g} m/s"
