"""From flags to an estimator."""

from __future__ import annotations

import argparse
from typing import Any

from .. import classical, neural
from ..arrays import ULA, SensorArray, resized
from ..classical._wideband import METHODS as WIDEBAND_METHODS
from ..neural import PRETRAINED
from ..neural.beamspace.estimator import SENSOR_RANGE
from ._console import load_tensorflow
from ._input import Input, describe_array, narrowband_array

_CLASSICAL = {
    "mvdr": classical.MVDREstimator,
    "bartlett": classical.BartlettEstimator,
    "music": classical.MUSICEstimator,
    "root-music": classical.RootMUSICEstimator,
    "esprit": classical.ESPRITEstimator,
    "sbl": classical.SBLEstimator,
}
METHODS = (*PRETRAINED, *_CLASSICAL)


def make_estimator(options: argparse.Namespace, source: Input) -> tuple[Any, str]:
    """Return a fitted network or an unfitted classical estimator, and a description of it."""
    most = {"max_sources": max(8, options.sources or 0)}
    if not source.recording.is_complex:
        return _wideband(options, source, most)
    _refuse(options, "IQ data, which is already narrowband", "band")
    array = narrowband_array(options, source)
    method = options.method
    if method is None and options.model is None:
        suits = isinstance(array, ULA) and array.n_sensors in SENSOR_RANGE
        method = "beamspace" if suits and not (options.covariance or options.subarray) else "music"
    if method in _CLASSICAL:
        _refuse(options, f"--method {method}", "threshold")
        estimator = _CLASSICAL[method](
            array=array,
            n_sources="mdl" if options.sources is None else options.sources,
            covariance=options.covariance or "sample",
            subarray_size=options.subarray,
            forward_backward=options.subarray is not None,
            n_jobs=-1,
            **most,
        )
        counted = ", counting by MDL" if options.sources is None else ""
        return estimator, f"{method}{counted}, for {describe_array(array)}"
    _refuse(options, "a network", "covariance", "subarray")
    network = _network(options, method, array, source, most)
    return network, f"{method or options.model} network, for {describe_array(network.array_)}"


def _refuse(options: argparse.Namespace, case: str, *flags: str) -> None:
    for flag in flags:
        if getattr(options, flag) is not None:
            raise ValueError(f"--{flag} does not apply to {case}. Leave it out.")


def _network(
    options: argparse.Namespace,
    method: str | None,
    array: SensorArray,
    source: Input,
    params: dict[str, Any],
) -> Any:
    load_tensorflow()
    network = neural.load_pretrained(method) if method else neural.load(options.model)
    if not (options.spacing or options.positions or options.channels or source.recording.spacing):
        # With no word on the geometry, a saved network keeps the one that it was trained for.
        array = resized(network.array_, array.n_sensors)
    if options.threshold is not None:
        params = params | {"threshold": options.threshold}
    network._adapt(params | {"array": array})
    return network


def _wideband(options: argparse.Namespace, source: Input, most: dict[str, Any]) -> tuple[Any, str]:
    recording = source.recording
    if source.positions is None or recording.sample_rate is None:
        missing = "--positions" if source.positions is None else "--sample-rate"
        raise ValueError(
            f"{options.files[0]} has {recording.n_sensors} real-valued channels, which cannot tell "
            f"left from right at one frequency. Give {missing} for the wideband method, or --iq if "
            "they are I and Q."
        )
    flags = ("model", "calibration", "covariance", "subarray", "threshold", "frequency")
    _refuse(options, "real-valued data", *flags)
    method = options.method or "music"
    if method not in WIDEBAND_METHODS:
        raise ValueError(
            f"--method {method} needs IQ data. For real-valued data choose one of "
            f"{', '.join(WIDEBAND_METHODS)}."
        )
    estimator = classical.WidebandEstimator(
        positions=source.positions,
        sample_rate=recording.sample_rate,
        band=options.band and tuple(options.band),
        speed=options.speed or 343.0,
        method=method,
        n_sources=1 if options.sources is None else options.sources,
        **most,
    )
    assumed = ", for one source unless --sources says more" if options.sources is None else ""
    return estimator, f"wideband {method} at {estimator.speed:g} m/s{assumed}"
