"""``skdoa calibrate``."""

from __future__ import annotations

import argparse
from dataclasses import replace

import numpy as np

from ..arrays import ULA
from ..preprocessing import Calibrator
from . import _input
from ._console import check_output, say

SUMMARY = "Learn each channel's gain and phase from one source at a known angle."
EXAMPLES = (
    "beacon.npy --angle 0 -o cal.json",
    "beacon.cf32 --sensors 5 --spacing 0.4 --angle -30 -o cal.json",
)
_MAX_VALUES = 2**23


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    _input.add_arguments(parser)
    parser.add_argument("--angle", type=float, required=True, metavar="DEG", help="of the source")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="JSON to write")
    parser.add_argument("--snapshots", type=int, metavar="K", help="skip gaps in runs of K samples")


def run(options: argparse.Namespace) -> None:
    """Fit the gains, save them and print them."""
    check_output(options.output, [*options.files, options.positions])
    source = _input.open_input(options)
    array, recording = _input.narrowband_array(options, source), source.recording
    if isinstance(array, ULA) and not abs(options.angle) <= 90:
        raise ValueError("--angle is measured from broadside, so it lies between -90 and 90.")
    # Millions of samples fix a gain far more finely than it holds still.
    n_samples = min(recording.n_samples, _MAX_VALUES // recording.n_sensors)
    n_segments = min(recording.shape[0], _MAX_VALUES // (recording.n_sensors * n_samples))
    start = replace(recording, shape=(n_segments, recording.n_sensors, n_samples))
    scenes = start.scenes(options.snapshots).X
    if not len(scenes):
        raise ValueError("Every scene holds NaN or infinity. Step round the gaps with --snapshots.")
    calibrator = Calibrator(angle=options.angle, array=array).fit(scenes)
    calibrator.notes_ = {"conjugate": options.conjugate, "channels": source.channels}
    calibrator.save(options.output)

    used = f"used {len(scenes) * scenes.shape[2]} samples of {_input.describe_array(array)}"
    say(f"{_input.describe(options, source)}; {used}; wrote {options.output}")
    print("channel  gain (dB)  phase (degrees)")
    for channel, gain in zip(source.channels, calibrator.gains_, strict=True):
        print(f"{channel:7d}  {20 * np.log10(abs(gain)):z9.2f}  {np.angle(gain, deg=True):z15.1f}")
