"""``skdoa estimate``."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path

from numpy.typing import NDArray

from .._progress import ProgressBar
from ..covariance import METHODS as COVARIANCES
from ..io import SceneBatch
from ..plotting import History
from . import _input
from ._analysis import Analysis
from ._console import check_plot, save_plot, say
from ._flags import Elevation, finite
from ._long import long_scenes
from ._memory import in_level_memory
from ._methods import METHODS
from ._report import Printer, Row

SUMMARY = "Print the directions of the sources in a recording."
EXAMPLES = (
    "capture.npy",
    "radar.mat --method mvdr --sources 2 --plot spectrum.png",
    "capture.cf32 --sensors 5 --spacing 0.4 --snapshots 1024 --calibration cal.json",
    "kraken.iqf --circle 0.2 --clockwise --compass 90 --scan",
    "- --dtype cf32 --sensors 5 --sample-rate 2.4e6 --band -312e3 -300e3 --snapshots 240000",
    "room.wav --positions mics.csv --elevation --format json",
)
# A larger recording that is one scene is taken in pieces, where the method allows. Any other scene
# may be sixteen times as large.
_MAX_SCENE_VALUES = 2**23


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    _input.add_arguments(parser)
    ends = ("LOW", "HIGH")
    add = parser.add_argument_group("preparing the samples").add_argument
    add("--snapshots", type=int, metavar="K", help="samples in a scene, as recorded (default: all)")
    add("--hop", type=int, metavar="K", help="samples between scenes (default: --snapshots)")
    add("--calibration", metavar="FILE", help="from `skdoa calibrate`")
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
    add("--threshold", type=float, metavar="P", help="the least confidence (default: 0.5)")
    add(
        "--covariance",
        choices=(*COVARIANCES, "precomputed"),
        help="for a classical method (default: sample); precomputed if the file holds covariances",
    )
    add("--subarray", type=int, metavar="N", help="smooth over N sensors, for coherent sources")
    add = parser.add_argument_group("output").add_argument
    add("--compass", type=finite, metavar="HEADING", help="of +x; adds bearings from north")
    add("--format", choices=("table", "json", "csv"), default="table")
    add("--plot", metavar="FILE", help="a spectrum or sky map; for several scenes, against time")


def run(options: argparse.Namespace) -> None:
    """Stream the recording through the estimator."""
    check_plot(options.plot, [*options.files, options.positions, options.calibration])
    source = _input.open_input(options)
    recording = source.recording
    history = History(options.sources) if options.plot else None
    analysis = Analysis(options, source, history)
    length = analysis.cleaner.scene_length(options.snapshots)
    hop = options.hop or options.snapshots
    n_scenes = recording.n_scenes(length, hop)
    printer = Printer(options.format, max(8, options.sources or 0))
    skipped, n_done, n_rows = _Skipped(), 0, 0
    try:
        with ProgressBar("estimate") as bar:
            for batch, rows in _results(analysis, length, hop):
                skipped.add(batch.skipped)
                if not len(batch.numbers):
                    continue
                bar.clear()
                # Said only now, so that a refusal is the one line on standard error.
                if not n_done:
                    framing = _framing(source, n_scenes, length, hop)
                    say(f"{_input.describe(options, source)}{framing}; {analysis.describe()}")
                printer.write(rows)
                n_done, n_rows = n_done + len(batch.numbers), n_rows + len(rows)
                if n_scenes:
                    bar.update((batch.numbers[-1] + 1) / n_scenes)
    finally:
        # Ctrl-C is how a live run ends.
        if n_done:
            for note in recording.notes:
                say(note)
            skipped.report()
    if not n_done:
        raise ValueError(
            f"Every scene of {_input.name_of(options)}, from scene 0, holds NaN or infinity. If "
            "only some samples do, cut it into scenes with --snapshots."
        )
    if not n_rows:
        say("found no occupied band" + ", so there is nothing to plot" * bool(history))
    elif history:
        save_plot(history.plot(Path(_input.name_of(options)).name).figure_, options.plot)


def _results(
    analysis: Analysis, length: int | None, hop: int | None
) -> Iterator[tuple[SceneBatch, list[Row]]]:
    recording = analysis.source.recording
    longest = max((cut.n_samples or 0 for cut in recording.cuts), default=recording.n_samples)
    too_long = recording.has_length and recording.n_sensors * longest > _MAX_SCENE_VALUES
    if length is None and too_long and analysis.takes_pieces():
        yield from long_scenes(analysis)
        return
    for batch in in_level_memory(recording.batches(length, hop, max_values=16 * _MAX_SCENE_VALUES)):
        yield batch, analysis.rows(batch) if len(batch.X) else []


def _framing(
    source: _input.Input, n_scenes: int | None, length: int | None, hop: int | None
) -> str:
    recording = source.recording
    if recording.cuts or not recording.has_length:
        counted = "" if n_scenes is None else f", as {n_scenes} scene{'s' * (n_scenes != 1)}"
        return counted + (f", {length} snapshots a scene" if length else "")
    length = length or recording.n_samples
    unused = (recording.n_samples - length) % (hop or length)
    rest = f"; the last {unused} samples do not fill a scene" if unused else ""
    return f", as {n_scenes} x {length} snapshots{rest}"


class _Skipped:
    """Gathers the numbers of skipped scenes into runs."""

    def __init__(self) -> None:
        self._runs: list[list[int]] = []

    def add(self, numbers: NDArray) -> None:
        for number in numbers.tolist():
            if self._runs and self._runs[-1][1] == number - 1:
                self._runs[-1][1] = number
            else:
                self._runs.append([number, number])

    def report(self) -> None:
        for first, last in self._runs:
            which = f"scene {first}" if first == last else f"scenes {first} to {last}"
            say(f"skipped {which}: NaN or infinity")
