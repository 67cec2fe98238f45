"""From flags to the wideband estimator."""

from __future__ import annotations

import argparse

from ..classical import WidebandEstimator
from ..classical._wideband import METHODS
from ._input import Input, name_of

_IQ_FLAGS = ("model", "calibration", "covariance", "subarray", "threshold", "frequency")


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
    for flag in _IQ_FLAGS:
        if getattr(options, flag) is not None:
            raise ValueError(f"--{flag} does not apply to real-valued data. Leave it out.")
    method = options.method or "music"
    if method not in METHODS:
        raise ValueError(
            f"--method {method} needs IQ data. For real-valued data choose one of "
            f"{', '.join(METHODS)}."
        )
    estimator = WidebandEstimator(
        positions=source.positions,
        sample_rate=recording.sample_rate,
        band=options.band and tuple(options.band),
        speed=options.speed or 343.0,
        method=method,
        n_sources=1 if options.sources is None else options.sources,
        max_sources=max(8, options.sources or 0),
    )
    assumed = ", for one source unless --sources says more" if options.sources is None else ""
    return estimator, f"wideband {method} at {estimator.speed:g} m/s{assumed}"
