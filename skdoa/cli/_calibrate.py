"""``skdoa calibrate``."""

from __future__ import annotations

import argparse
import copy

import numpy as np

from ..arrays import MeasuredArray
from ..finder._calibrating import calibrate_on_beacon, learn_from_sweep
from ..finder._cleaning import Cleaner
from ..finder._geometry import Geometry, describe_array
from . import _input
from ._angles import Sweep, angles_in_names, sweep_angles
from ._console import check_output, check_plot, save_plot, say
from ._flags import finite, refuse

SUMMARY = "Learn the channels' gains and delays from a beacon, or the whole response from a sweep."
EXAMPLES = (
    "beacon.npy --angle 0 -o cal.json",
    "beacon.cf32 --sensors 5 --spacing 0.4 --angle -30 -o cal.json",
    "noise_source.cf32 --sensors 5 --in-phase -o cal.json",
    "beacon.sigmf-meta --circle 0.2 --angle 120 --elevation 15 -o cal.json",
    "turntable.sigmf-meta --circle 0.2 --sweep 0:360:10 -o ring.json --plot errors.png",
    "head_*.wav --positions ears.csv --sweep names -o head.json",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    _input.add_arguments(parser)
    # The files may also follow the angles of --sweep.
    next(action for action in parser._actions if action.dest == "files").required = False
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--angle", type=finite, metavar="DEG", help="of the source")
    add("--in-phase", action="store_true", help="equal cables bring the source to every channel")
    add(
        "--sweep",
        action=Sweep,
        nargs="+",
        metavar="ANGLES",
        help="the source's in each file, or in each part of one: 0,10,25 or 0:360:10, a file of "
        "azimuths and optionally elevations, or `names` to read them from the files' names",
    )
    add = parser.add_argument
    add("--elevation", type=finite, metavar="DEG", help="of the source (default: 0)")
    add("-o", "--output", required=True, metavar="FILE", help="JSON to write")
    add("--plot", metavar="FILE", help="a sweep's bearing errors, before and after")
    add("--snapshots", type=int, metavar="K", help="cut the samples into scenes, and skip gaps")
    add("--remove-dc", action="store_true", help="subtract each channel's mean")
    add(
        "--band",
        type=finite,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="hertz that hold the source alone; no delays are learned",
    )
    add("--no-delays", action="store_true", help="the channels are known to be in step")
    parser.set_defaults(later_files=[])


def run(options: argparse.Namespace) -> None:
    """Fit the calibration, save it and print it."""
    options.files = [*(options.files or []), *options.later_files]
    if not options.files:
        raise ValueError("Name the recording to calibrate on. See `skdoa calibrate --help`.")
    inputs = [*options.files, options.positions, options.sweep]
    check_output(options.output, inputs)
    consecutive = bool(options.snapshots) and not options.sweep
    cleaner = Cleaner(options.remove_dc, options.band, False, options.conjugate, consecutive)
    if options.sweep:
        check_plot(options.plot, [*inputs, options.output])
        _run_sweep(options, cleaner)
    else:
        refuse(options, "a calibration without --sweep", "plot")
        _run_beacon(options, cleaner)


def _run_beacon(options: argparse.Namespace, cleaner: Cleaner) -> None:
    source = _input.open_input(options)
    if not source.recording.is_complex:
        raise ValueError(
            f"{_input.name_of(options)} has real-valued channels, and one angle's calibration "
            "does not work on sound. Give --sweep to learn a response, or --iq if the "
            "channels are I and Q."
        )
    if options.in_phase:
        refuse(options, "--in-phase", "elevation")
    calibrator, n_samples = calibrate_on_beacon(
        source,
        cleaner,
        options.angle,
        elevation=options.elevation,
        n_snapshots=options.snapshots,
        delays=not options.no_delays,
    )
    calibrator.save(options.output)

    assert calibrator.array is not None
    origin = "a source in phase" if options.in_phase else describe_array(calibrator.array)
    _report(options, source, f"used {n_samples} samples of {origin}")
    print("channel  gain (dB)  phase (degrees)  delay (samples)")
    for channel, gain, delay in zip(
        source.channels, calibrator.gains_, calibrator.delays_, strict=True
    ):
        size, phase = 20 * np.log10(abs(gain)), np.angle(gain, deg=True)
        print(f"{channel:7d}  {size:z9.2f}  {phase:z15.1f}  {delay:z15.2f}")


def _run_sweep(options: argparse.Namespace, cleaner: Cleaner) -> None:
    files, first = options.files, _first_of_several(options)
    source = first or _input.open_input(options)
    n_captures = len(files) if first else source.recording.n_scenes(options.snapshots)
    angles = sweep_angles(options, n_captures)
    if first and len(angles) != len(files):
        raise ValueError(f"There are {len(files)} files, and --sweep gives {len(angles)} angles.")
    if angles.ndim == 2:
        refuse(options, "a sweep that lists its elevations", "elevation")
    named = angles_in_names(files) if first and angles.ndim == 1 else None
    # A shell lists 100 before 20.
    if named is not None and (named != angles).any() and sorted(named) == sorted(angles):
        angles = named
        say("the files' names hold these angles in another order, so each takes its name's")
    measured = learn_from_sweep(
        (_open_one(options, name) for name in files) if first else [source],
        angles,
        cleaner,
        one_file=not first,
        elevation=options.elevation,
        n_snapshots=options.snapshots,
    )
    measured.save(options.output)

    used = f"used {measured.errors.used.sum()} of {len(angles)} captures"
    nominal = measured.nominal
    origin = f"{nominal.n_sensors} microphones" if measured.speed else describe_array(nominal)
    _report(options, source, f"{used} of {origin}")
    _print_errors(measured)
    if options.plot:
        from ..plotting import CalibrationDisplay

        save_plot(CalibrationDisplay.from_array(measured).figure_, options.plot)


def _open_one(options: argparse.Namespace, name: str) -> Geometry:
    options = copy.copy(options)
    options.files = [name]
    return _input.open_input(options)


def _first_of_several(options: argparse.Namespace) -> Geometry | None:
    """Return the first recording if there is one for each angle, and not for each channel."""
    if len(options.files) == 1:
        return None
    try:
        return _open_one(options, options.files[0])
    except ValueError:
        # One channel's file is no recording by itself. As many files as angles are not channels.
        n_files = len(options.files)
        if options.sensors != n_files and len(sweep_angles(options, n_files)) == n_files:
            raise
        return None


def _report(options: argparse.Namespace, source: Geometry, used: str) -> None:
    say(f"{_input.describe(options, source)}; {used}; wrote {options.output}")
    for note in source.recording.notes:
        say(note)


def _print_errors(measured: MeasuredArray) -> None:
    errors = measured.errors
    print("bearing error (degrees)     median      RMS    worst")
    for name, values in (("as drawn", errors.before), ("learned, angle left out", errors.after)):
        sizes = np.abs(values[errors.used])
        figures = np.median(sizes), np.sqrt(np.mean(sizes**2)), sizes.max()
        print(f"{name:25s}" + "".join(f"{figure:9.2f}" for figure in figures))
    print(f"expected error of the response: {measured.response_error:.1%}")
