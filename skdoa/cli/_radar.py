"""``skdoa radar``."""

from __future__ import annotations

import argparse
import json
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._progress import ProgressBar
from ..preprocessing import Calibrator
from ..radar import BOARDS, Capture, PointCloudEstimator, RadarConfig, calibrate, read_dca1000
from ..radar._cloud import COLUMNS
from ._console import check_output, check_plot, save_plot, say
from ._flags import finite, refuse
from ._input import Files

SUMMARY = "Turn a TI mmWave radar's raw DCA1000 capture into a point cloud."
EXAMPLES = (
    "adc_data.bin --config profile.cfg --board awr1843",
    "adc_data_*.bin --config profile.cfg --board iwr6843ods --format csv > points.csv",
    "adc_data.bin --config profile.cfg --antennas mine.csv --lanes 4 --plot frame.png",
    "corner.bin --config profile.cfg --board awr1843 --reflector 2.5 -o cal.json",
    "adc_data.bin --config profile.cfg --board awr1843 --calibration cal.json --remove-clutter",
)
_HEADING = "frame  range (m)  velocity (m/s)  azimuth  elevation  margin  power (dB)  flags"
_LINE = (
    "{frame:5d}  {range:9.2f}  {velocity:z14.2f}  {azimuth:z7.1f}  {elevation:z9.1f}  "
    "{margin:6.1f}  {power_db:z10.1f}  {flags}"
)
_SEARCH_FLAGS = ("calibration", "remove_clutter", "false_alarm_rate", "max_sources", "format")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add = parser.add_argument
    add("files", action=Files, nargs="+", metavar="FILE", help="the .bin files of one capture")
    add("--config", required=True, metavar="CFG", help="the .cfg that was sent to the board")
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--board", metavar="NAME", help=", ".join(BOARDS))
    add("--antennas", metavar="FILE", help="a table of y and z, with rows TX1, ... and RX1, ...")
    add = parser.add_argument
    add("--lanes", type=int, choices=(2, 4), default=2, help="4 for xWR12xx and xWR14xx")
    add("--sample-order", choices=("iq", "qi"), help="(default: as adcbufCfg says, or else iq)")
    add("--remove-clutter", action="store_true", help="subtract all that is still")
    add("--false-alarm-rate", type=finite, metavar="P", help="in one cell (default: 1e-6)")
    add("--max-sources", type=int, metavar="N", help="in one cell (default: 3)")
    add("--calibration", metavar="FILE", help="from --reflector")
    add("--format", choices=("table", "csv", "json"), help="(default: table)")
    add("--plot", metavar="FILE", help="draw one frame's range-Doppler map, and its points")
    add("--plot-frame", type=int, metavar="N", help="that frame (default: 0)")
    add = parser.add_argument_group("calibrating").add_argument
    add(
        "--reflector",
        type=finite,
        nargs="+",
        metavar="X",
        help="METRES [AZIMUTH [ELEVATION]] of a corner reflector in this capture",
    )
    add("-o", "--output", metavar="FILE", help="JSON to write the calibration to")


def run(options: argparse.Namespace) -> None:
    """Print a row for each point, or calibrate."""
    inputs = [*options.files, options.config, options.antennas, options.calibration]
    _check_flags(options, inputs)
    changes: dict[str, Any] = {"lanes": options.lanes}
    if options.sample_order:
        changes["q_first"] = options.sample_order == "qi"
    config = RadarConfig.from_cfg(
        options.config, options.board, antennas=options.antennas, **changes
    )
    capture = read_dca1000(options.files, config)
    say(
        f"{_count(len(capture), 'frame')} of {config.n_loops} loops x {config.n_channels} channels "
        f"x {config.n_samples} samples; up to {config.max_range:.1f} m in steps of "
        f"{config.range_resolution:.3f}, and {config.max_speed:.1f} m/s in steps of "
        f"{config.velocity_resolution:.3f}"
    )
    if options.reflector:
        _calibrate(options, capture)
    else:
        _estimate(options, capture)


def _check_flags(options: argparse.Namespace, inputs: list[str | None]) -> None:
    if options.reflector:
        refuse(options, "--reflector", *_SEARCH_FLAGS, "plot")
        if len(options.reflector) > 3 or not options.output:
            raise ValueError("Calibrate with --reflector METRES [AZIMUTH [ELEVATION]] -o FILE.")
        check_output(options.output, inputs)
    elif options.output:
        raise ValueError("-o is for --reflector. To save the points, add --format csv > FILE.")
    if not options.plot:
        refuse(options, "a run without --plot", "plot_frame")
    check_plot(options.plot, inputs)


def _calibrate(options: argparse.Namespace, capture: Capture) -> None:
    calibrator = calibrate(capture, capture.config, *options.reflector)
    calibrator.save(options.output)
    say(f"wrote {options.output}")
    print("channel  gain (dB)  phase (degrees)")
    for channel, gain in enumerate(calibrator.gains_):
        print(f"{channel:7d}  {20 * np.log10(abs(gain)):z9.2f}  {np.angle(gain, deg=True):z15.1f}")


def _estimate(options: argparse.Namespace, capture: Capture) -> None:
    given = {name: getattr(options, name) for name in ("false_alarm_rate", "max_sources")}
    estimator = PointCloudEstimator(
        capture.config,
        remove_clutter=options.remove_clutter,
        calibrator=Calibrator.load(options.calibration) if options.calibration else None,
        **{name: value for name, value in given.items() if value is not None},
    ).fit()
    drawn = options.plot_frame or 0
    if not 0 <= drawn < len(capture):
        raise ValueError(f"--plot-frame must be from 0 to {len(capture) - 1}, got {drawn}.")
    if options.format != "json":
        print(",".join(COLUMNS) if options.format == "csv" else _HEADING)
    n_points, flags = 0, Counter[str]()
    with ProgressBar("radar") as progress:
        for number, cloud in enumerate(estimator.stream(capture)):
            if sys.stdout.isatty():
                progress.clear()
            sys.stdout.writelines(_line(row, options.format) + "\n" for row in cloud.to_rows())
            n_points += len(cloud)
            flags.update(word for words in cloud.flags for word in words)
            progress.update((number + 1) / len(capture))
    sys.stdout.flush()
    say("; ".join([_count(n_points, "point"), *(f"{n} flagged {w}" for w, n in flags.items())]))
    if options.plot:
        from ..plotting import PointCloudDisplay, literal

        display = PointCloudDisplay.from_estimator(estimator, capture[drawn])
        display.figure_.suptitle(f"{literal(Path(capture.paths[0]).name)}, frame {drawn}")
        save_plot(display.figure_, options.plot)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _line(row: dict[str, Any], style: str | None) -> str:
    if style == "json":
        return json.dumps(row)
    row = row | {"flags": " ".join(row["flags"])}
    return ",".join(map(str, row.values())) if style == "csv" else _LINE.format(**row).rstrip()
