"""``skdoa estimate``."""

from __future__ import annotations

import argparse
from pathlib import Path

from . import _options
from ._console import check_plot, save_plot, say
from ._flags import finite
from ._input import name_of
from ._report import Printer

SUMMARY = "Print the directions of the sources in a recording."
EXAMPLES = (
    "capture.npy",
    "radar.mat --method mvdr --sources 2 --plot spectrum.png",
    "capture.cf32 --sensors 5 --spacing 0.4 --snapshots 1024 --calibration cal.json",
    "kraken.iqf --circle 0.2 --clockwise --compass 90 --scan",
    "- --dtype cf32 --sensors 5 --sample-rate 2.4e6 --band -312e3 -300e3 --snapshots 240000",
    "room.wav --positions mics.csv --elevation --format json",
    "room.wav --circle 0.032 --snapshots 4000 --track --plot tracks.png",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    _options.add_arguments(parser)
    add = parser.add_argument_group("output").add_argument
    add("--compass", type=finite, metavar="HEADING", help="of +x; adds bearings from north")
    add("--format", choices=("table", "json", "csv"), default="table")
    add("--plot", metavar="FILE", help="a spectrum or sky map; for several scenes, against time")


def run(options: argparse.Namespace) -> None:
    """Stream the recording through a finder, and print its rows."""
    check_plot(options.plot, _options.input_files(options))
    finder, recording = _options.open_finder(options)
    finder.set_params(heading=options.compass)
    printer, history, n_rows = Printer(options.format), None, 0
    if options.plot:
        from ..plotting import History

        history = History(options.sources)
    try:
        for step in _options.reported_steps(options, finder, recording):
            if history:
                history._add_step(step, options.scan)
            n_rows += len(step.found.angles)
            printer.write(step.found)
    finally:
        # Ctrl-C is how a live run ends, and a receiver that fails should lose nothing either.
        if history and n_rows:
            save_plot(history.plot(Path(name_of(options)).name).figure_, options.plot)
    if not n_rows:
        say("found no occupied band" + ", so there is nothing to plot" * bool(history))
