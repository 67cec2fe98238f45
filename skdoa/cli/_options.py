"""The flags that make a finder, and a pass over a recording that reports on standard error."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._progress import ProgressBar
from ..covariance import METHODS as COVARIANCES
from ..diagnostics import warn_of_flags
from ..finder import DirectionFinder
from ..finder._finder import describe_scenes
from ..finder._pipeline import Pipeline, Step
from ..finder._settings import METHODS
from ..finder._stream import steps
from ..io import Recording
from . import _input
from ._console import say
from ._flags import Elevation, finite


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `open_finder` and `reported_steps` read."""
    _input.add_arguments(parser)
    ends = ("LOW", "HIGH")
    add = parser.add_argument_group("preparing the samples").add_argument
    add("--snapshots", type=int, metavar="K", help="samples in a scene, as recorded (default: all)")
    add("--hop", type=int, metavar="K", help="samples between scenes (default: --snapshots)")
    add("--calibration", metavar="FILE", help="from `skdoa calibrate`")
    add("--background", type=_input.expanded, metavar="FILE", help="a capture with the sources off")
    add("--remove-dc", action="store_true", help="subtract each channel's mean")
    add(
        "--band", type=finite, nargs=2, metavar=ends, help="hertz; IQ: from the centre, or absolute"
    )
    add("--scan", action="store_true", help="find the occupied bands of IQ, and give each a row")
    group = parser.add_argument_group("estimating")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--method",
        choices=METHODS,
        type=lambda name: name.lower().replace("_", "-").replace("rootm", "root-m"),
        metavar="NAME",
        help=f"{', '.join(METHODS)} (default for IQ: a network that suits the array)",
    )
    add("--model", metavar="FILE", help="a network from `skdoa train`")
    add = group.add_argument
    add("--sources", type=int, metavar="N", help="how many, if you know")
    add(
        "--elevation",
        action=Elevation,
        nargs="*",
        metavar="DEG",
        help="search all elevations, or from LOW to HIGH; one number fixes it",
    )
    add("--grid", type=finite, nargs=2, metavar=ends, help="the azimuths to search, in degrees")
    add("--track", action="store_true", help="follow the sources, and give each an identity")
    add("--threshold", type=float, metavar="P", help="the least confidence (default: 0.5)")
    add(
        "--covariance",
        choices=(*COVARIANCES, "precomputed"),
        help="for a classical method (default: sample); precomputed if the file holds covariances",
    )
    add("--subarray", type=int, metavar="N", help="smooth over N sensors, for coherent sources")


def input_files(options: argparse.Namespace) -> list[str | None]:
    """Return every file that these flags name, so that no output replaces one."""
    return [
        *options.files,
        options.positions,
        options.calibration,
        options.model,
        *(options.background or ()),
    ]


def open_finder(options: argparse.Namespace) -> tuple[DirectionFinder, Recording]:
    """Return the finder that the flags describe, and the recording to stream through it."""
    recording, settings = _input.read_input(options)
    estimator, band = options.method, options.band and tuple(options.band)
    if options.model:
        from ..neural import load

        estimator = load(options.model)
    finder = DirectionFinder(
        background=options.background and _input.read_background(options, recording.n_sensors),
        estimator=estimator,
        n_sources=options.sources,
        elevation=options.elevation,
        calibrator=options.calibration,
        remove_dc=options.remove_dc,
        band="scan" if options.scan else band,
        scan_range=band if options.scan else None,
        tracker=options.track or None,
        grid=options.grid,
        threshold=options.threshold,
        covariance=options.covariance,
        subarray_size=options.subarray,
        **settings,
    )
    return finder, recording


def reported_steps(
    options: argparse.Namespace,
    finder: DirectionFinder,
    recording: Recording,
    pipeline: Pipeline | None = None,
    source: Iterator[Step] | None = None,
) -> Iterator[Step]:
    """Yield the steps that have rows, and say how the file was read, and what is amiss."""
    pipeline = pipeline or finder._pipeline(recording)
    length, hop = pipeline.frame(options.snapshots, options.hop)
    n_scenes = recording.n_scenes(length, hop)
    if pipeline.tracker is not None and n_scenes == 1:
        raise ValueError("--track needs many scenes. Cut the recording into them with --snapshots.")
    said: set[Any] = set()
    skipped, n_notes, started = np.empty(0, int), 0, False
    with ProgressBar(options.command) as bar:
        for step in source or steps(pipeline, options.snapshots, options.hop):
            bar.clear()
            # Said only now, so that a refusal is the one line on standard error.
            if len(step.numbers) and not started:
                started, framing = True, _framing(recording, n_scenes, length, hop)
                method = pipeline.description or "scanned"
                say(f"{_input.describe(options, pipeline.geometry)}{framing}; {method}")
            skipped = np.r_[skipped, step.skipped]
            if started or recording.is_live:
                for note in recording.notes[n_notes:]:
                    say(note)
                if len(skipped):
                    say(f"skipped {describe_scenes(skipped)}: NaN or infinity")
                skipped, n_notes = skipped[:0], len(recording.notes)
            if step.parts:
                warn_of_flags(step.found, said)
                yield step
            if n_scenes and len(step.numbers):
                bar.update((step.numbers[-1] + 1) / n_scenes)
    if not started:
        raise ValueError(
            f"Every scene of {_input.name_of(options)}, from scene 0, holds NaN or infinity. If "
            "only some samples do, cut it into scenes with --snapshots."
        )
    for note in recording.notes[n_notes:]:
        say(note)


def _framing(
    recording: Recording, n_scenes: int | None, length: int | None, hop: int | None
) -> str:
    if recording.cuts or not recording.has_length:
        counted = "" if n_scenes is None else f", as {n_scenes} scene{'s' * (n_scenes != 1)}"
        return counted + (f", {length} snapshots a scene" if length else "")
    length = length or recording.n_samples
    unused = (recording.n_samples - length) % (hop or length)
    rest = f"; the last {unused} samples do not fill a scene" if unused else ""
    return f", as {n_scenes} x {length} snapshots{rest}"
