"""``skdoa estimate``."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._progress import ProgressBar
from .._validation import chunks
from ..covariance import METHODS as COVARIANCES
from ..covariance import unit_covariance
from ..io import Recording, SceneBatch
from ..preprocessing import Calibrator
from . import _input
from ._console import check_plot, say
from ._methods import METHODS, make_estimator
from ._report import Picture, Printer

SUMMARY = "Print the directions of the sources in a recording."
EXAMPLES = (
    "capture.npy",
    "radar.mat --method mvdr --sources 2 --plot spectrum.png",
    "capture.cf32 --sensors 5 --spacing 0.4 --snapshots 1024 --calibration cal.json",
    "room.wav --positions mics.csv --band 500 4000 --format json",
)
# A larger scene is never held in memory at once.
_MAX_SCENE_VALUES = 2**23


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    _input.add_arguments(parser)
    group = parser.add_argument_group("estimating")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--method",
        choices=METHODS,
        type=lambda name: name.lower().replace("_", "-").replace("rootm", "root-m"),
        metavar="NAME",
        help=f"{', '.join(METHODS)} (default: beamspace where it applies, otherwise music)",
    )
    add("--model", metavar="FILE", help="a network from `skdoa train`")
    add = group.add_argument
    add("--sources", type=int, metavar="N", help="how many, if you know")
    add("--snapshots", type=int, metavar="K", help="samples in a scene (default: all)")
    add("--hop", type=int, metavar="K", help="samples between scenes (default: --snapshots)")
    add("--calibration", metavar="FILE", help="from `skdoa calibrate`")
    add("--threshold", type=float, metavar="P", help="a network's least confidence (default: 0.5)")
    add("--covariance", choices=COVARIANCES, help="for a classical method (default: sample)")
    add("--subarray", type=int, metavar="N", help="smooth over N sensors, for coherent sources")
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="hertz, for real-valued data")
    add = parser.add_argument_group("output").add_argument
    add("--format", choices=("table", "json", "csv"), default="table")
    add("--plot", metavar="FILE", help="a spectrum, or bearing against time for several scenes")


def run(options: argparse.Namespace) -> None:
    """Stream the recording through the estimator."""
    check_plot(options.plot, options.files)
    source = _input.open_input(options)
    recording = source.recording
    n_scenes = recording.n_scenes(options.snapshots, options.hop)
    length = options.snapshots or recording.n_samples
    estimator, method = make_estimator(options, source)
    if options.calibration:
        recording = _calibrated(options, source)
    batches = _batches(options, recording, estimator)

    summary = f"{_input.describe(options, source)}, as {n_scenes} x {length} snapshots; {method}"
    if unused := (recording.n_samples - length) % (options.hop or length):
        summary += f"; the last {unused} samples do not fill a scene"
    printer, skipped = Printer(options.format), _Skipped()
    seconds = None
    if recording.sample_rate and recording.shape[0] == 1:
        seconds = (options.hop or length) / recording.sample_rate
    picture = Picture(n_scenes, seconds, options.sources) if options.plot else None
    with ProgressBar("estimate") as bar:
        for numbers, X, missing in batches:
            skipped.add(missing)
            if not len(X):
                continue
            if not estimator.__sklearn_is_fitted__():
                estimator.fit(X)
            angles, confidence = _predict(estimator, X, options.sources)
            bar.clear()
            # Said only now, so that a refusal is the one line on standard error.
            if summary:
                bins = getattr(estimator, "frequencies_", None)
                say(summary + ("" if bins is None else f", {bins[0]:.0f} to {bins[-1]:.0f} Hz"))
                summary = ""
            printer.write(numbers, angles, confidence)
            if picture:
                picture.add(estimator, numbers, X, angles)
            bar.update((numbers[-1] + 1) / n_scenes)
    if skipped.count == n_scenes:
        raise ValueError(
            f"Every scene of {options.files[0]}, from scene 0, holds NaN or infinity. If only "
            "some samples do, cut it into scenes with --snapshots."
        )
    skipped.report()
    if picture:
        picture.save(estimator, options.plot, Path(options.files[0]).name)


def _predict(estimator: Any, X: NDArray, n_sources: int | None) -> tuple[NDArray, NDArray | None]:
    if hasattr(estimator, "predict_with_confidence"):
        return estimator.predict_with_confidence(X, n_sources)
    return estimator.predict(X, n_sources), None


def _calibrated(options: argparse.Namespace, source: _input.Input) -> Recording:
    calibrator = Calibrator.load(options.calibration)
    if calibrator.notes_.get("conjugate", options.conjugate) != options.conjugate:
        raise ValueError(
            f"{options.calibration} was made {'without' if options.conjugate else 'with'} "
            "--conjugate. Use the flag for both commands, or for neither."
        )
    covered = calibrator.notes_.get("channels", list(range(len(calibrator.gains_))))
    whole_file = options.channels is None
    if not set(source.channels) <= set(covered) or (
        whole_file and len(covered) != len(source.channels)
    ):
        raise ValueError(
            f"{options.calibration} is for the {len(covered)} channels {covered}, not these "
            f"{len(source.channels)}. Choose the same --channels, or calibrate again."
        )
    correction = 1 / calibrator.gains_[[covered.index(c) for c in source.channels], None]
    return source.recording.map(lambda block: block * correction.astype(block.dtype))


def _batches(
    options: argparse.Namespace, recording: Recording, estimator: Any
) -> Iterator[SceneBatch]:
    """Return the scenes; for a huge one, its covariance, and set the estimator to take that."""
    size = recording.n_sensors * recording.n_samples
    if options.snapshots is None and size > _MAX_SCENE_VALUES:
        if getattr(estimator, "covariance", None) == "sample":
            estimator.set_params(covariance="precomputed", n_snapshots=recording.n_samples)
            return _streamed_covariances(recording)
        if size > 16 * _MAX_SCENE_VALUES:
            raise ValueError(
                f"{recording.n_samples} samples are too many for one scene with this method. Cut "
                "the recording with --snapshots."
            )
    return recording.batches(options.snapshots, options.hop)


def _streamed_covariances(recording: Recording) -> Iterator[SceneBatch]:
    n_segments, n_sensors, n_samples = recording.shape
    for segment in range(n_segments):
        total = np.zeros((1, n_sensors, n_sensors), complex)
        with ProgressBar("read") as bar:
            for span in chunks(n_samples, n_sensors, 2**20):
                block = recording.fetch(slice(segment, segment + 1), span)
                if not np.isfinite(block).all():
                    total[:] = np.nan
                    break
                shape, power = unit_covariance(block, "sample")
                total += shape * power * block.shape[2] / n_samples
                bar.update(span.stop / n_samples)
        number, finite = np.array([segment]), np.isfinite(total[:, 0, 0])
        yield SceneBatch(number[finite], total[finite], number[~finite])


class _Skipped:
    """Gathers the numbers of skipped scenes into runs."""

    def __init__(self) -> None:
        self.count = 0
        self._runs: list[list[int]] = []

    def add(self, numbers: NDArray) -> None:
        self.count += len(numbers)
        for number in numbers.tolist():
            if self._runs and self._runs[-1][1] == number - 1:
                self._runs[-1][1] = number
            else:
                self._runs.append([number, number])

    def report(self) -> None:
        for first, last in self._runs:
            which = f"scene {first}" if first == last else f"scenes {first} to {last}"
            say(f"skipped {which}: NaN or infinity")
