"""``skdoa extract``."""

from __future__ import annotations

import argparse
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from ..finder._extraction import Extraction
from ..finder._track_files import TrackFiles
from . import _options
from ._console import say

SUMMARY = "Write each source of a recording to a WAV or SigMF file of its own."
EXAMPLES = (
    "room.wav --positions mics.csv -o talkers",
    "capture.cf32 --sensors 8 --snapshots 4096 -o signal.sigmf",
    "kraken.iqf --circle 0.2 --clockwise --scan -o channels",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    _options.add_arguments(parser)
    parser.add_argument_group("output").add_argument(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="a folder; or NAME.wav or NAME.sigmf, to which each track's number is added. Here a "
        "scene is by default 0.25 s of sound, or 0.1 s of IQ",
    )


def run(options: argparse.Namespace) -> None:
    """Follow the sources through the recording, write their files, and list those."""
    finder, recording = _options.open_finder(options)
    pipeline = finder.set_params(tracker=True)._pipeline(recording)
    extraction = Extraction(pipeline, options.snapshots, options.hop)
    files = TrackFiles(extraction, options.output, _options.input_files(options))
    options.snapshots = extraction.snapshots
    try:
        with closing(files.steps()) as source:
            for _ in _options.reported_steps(options, finder, recording, pipeline, source):
                pass
    finally:
        for _, track in sorted(files.tracks.items()):
            path = "".join(c if c.isprintable() else "?" for c in str(track.file.path))
            share = track.n_extracted / max(track.file.n_samples, 1)
            ends = f"{_degrees(track.first_angles)} to {_degrees(track.last_angles)}"
            print(f"{path}  from {ends} degrees, on for {share:.0%} of the recording")
    if not files.tracks:
        say("found no source, so there is nothing to write")


def _degrees(angles: NDArray) -> str:
    return "/".join(f"{angle:.1f}" for angle in np.atleast_1d(angles))
