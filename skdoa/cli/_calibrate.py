"""``skdoa calibrate``."""

from __future__ import annotations

import argparse
import warnings

import numpy as np
from numpy.typing import NDArray

from ..arrays import ULA, SensorArray
from ..finder._cleaning import Cleaner
from ..finder._geometry import describe_array
from ..io import Recording, Segment, frame
from ..preprocessing import Calibrator, check_channels, describe_faults
from . import _input
from ._console import check_output, say
from ._flags import finite, refuse

SUMMARY = "Learn each channel's gain, phase and delay from one source at a known angle."
EXAMPLES = (
    "beacon.npy --angle 0 -o cal.json",
    "beacon.cf32 --sensors 5 --spacing 0.4 --angle -30 -o cal.json",
    "noise_source.cf32 --sensors 5 --in-phase -o cal.json",
    "beacon.sigmf-meta --circle 0.2 --angle 120 --elevation 15 -o cal.json",
)
# Millions of samples fix a gain far more finely than it holds still.
_MAX_VALUES = 2**23


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    _input.add_arguments(parser)
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--angle", type=finite, metavar="DEG", help="of the source")
    add("--in-phase", action="store_true", help="equal cables bring the source to every channel")
    add = parser.add_argument
    add("--elevation", type=finite, metavar="DEG", help="of the source (default: 0)")
    add("-o", "--output", required=True, metavar="FILE", help="JSON to write")
    add("--snapshots", type=int, metavar="K", help="skip gaps in runs of K samples")
    add("--remove-dc", action="store_true", help="subtract each channel's mean")
    add(
        "--band",
        type=finite,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="hertz that hold the source alone; no delays are learned",
    )
    add("--no-delays", action="store_true", help="the channels are known to be in step")


def run(options: argparse.Namespace) -> None:
    """Fit the calibration, save it and print it."""
    check_output(options.output, [*options.files, options.positions])
    source = _input.open_input(options)
    if not source.recording.is_complex:
        raise ValueError(
            f"{_input.name_of(options)} has real-valued channels, and calibration does not work on "
            "sound, whose method needs none for unequal gains. Give --iq if they are I and Q."
        )
    recorded, segment = _start(source.recording, options.snapshots)
    array: SensorArray
    if options.in_phase:
        refuse(options, "--in-phase", "elevation")
        array, angle, origin = ULA(source.recording.n_sensors), 0.0, "a source in phase"
    else:
        array, angle = source.at(segment), options.angle
        origin = describe_array(array)
    if isinstance(array, ULA) and not abs(angle) <= 90:
        raise ValueError("--angle is measured from broadside, so it lies between -90 and 90.")
    cleaner = Cleaner(
        options.remove_dc, options.band, False, options.conjugate, bool(options.snapshots)
    )
    scenes = cleaner.correct(recorded, segment)
    if options.band:
        [scenes] = cleaner.select(scenes, cleaner.bands(segment), segment)
    calibrator = Calibrator(
        angle=angle,
        array=array,
        elevation=options.elevation,
        delays=not (options.no_delays or options.band),
        sample_rate=segment.sample_rate,
    ).fit(scenes)
    calibrator.notes_ = {
        "conjugate": options.conjugate,
        "channels": source.channels,
        "frequency": segment.frequency,
        "in_phase": options.in_phase,
    }
    faults = check_channels(recorded[0])[0]
    if named := describe_faults(np.where(faults == "clipped", faults, ""), source.channels):
        warnings.warn(f"In the beacon, {named}, so the gains may be wrong.", stacklevel=1)
    calibrator.save(options.output)

    used = f"used {len(recorded) * recorded.shape[2]} samples of {origin}"
    say(f"{_input.describe(options, source)}; {used}; wrote {options.output}")
    for note in source.recording.notes:
        say(note)
    print("channel  gain (dB)  phase (degrees)  delay (samples)")
    for channel, gain, delay in zip(
        source.channels, calibrator.gains_, calibrator.delays_, strict=True
    ):
        size, phase = 20 * np.log10(abs(gain)), np.angle(gain, deg=True)
        print(f"{channel:7d}  {size:z9.2f}  {phase:z15.1f}  {delay:z15.2f}")


def _start(recording: Recording, n_snapshots: int | None) -> tuple[NDArray, Segment]:
    """Return the first finite scenes that share a length and a tuning, and their first segment."""
    room, parts, first = _MAX_VALUES // recording.n_sensors, [], None
    for segment in recording.segments():
        first = first or segment
        if not segment.is_tuned_like(first):
            warnings.warn("The tuning changes, and only the first was calibrated.", stacklevel=1)
            break
        blocks = []
        for block in segment.blocks:
            blocks.append(block[:, :room])
            if not (room := room - blocks[-1].shape[1]):
                break
        parts += [np.concatenate(blocks, axis=1)] if blocks else []
        if not room:
            break
    if first is None or not parts:
        raise ValueError("The recording holds no samples. Record it again.")
    length = parts[0].shape[1] if n_snapshots is None else n_snapshots
    whole = [part for part in parts if part.shape[1] >= length] or parts
    scenes = np.concatenate([frame(part, length) for part in whole])
    usable = np.isfinite(scenes).all(axis=(1, 2))
    if not usable.any():
        raise ValueError("Every scene holds NaN or infinity. Step round the gaps with --snapshots.")
    if not usable.all():
        warnings.warn(f"Skipped {(~usable).sum()} scenes with NaN or infinity.", stacklevel=1)
    return scenes[usable], first
