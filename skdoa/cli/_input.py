"""The flags that say how to read a recording, and what array made it."""

from __future__ import annotations

import argparse
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from .. import io
from .._validation import check_number
from ..arrays import ULA, SensorArray


def parse_channels(text: str) -> slice | list[int]:
    """Read "0:8", "0:16:2" or "0,1,3"."""
    try:
        if ":" in text:
            chosen = slice(*(int(end) if end else None for end in text.split(":")))
            chosen.indices(1)
            return chosen
        return [int(number) for number in text.split(",")]
    except (TypeError, ValueError):
        raise argparse.ArgumentTypeError(f"{text!r} is not like 0:8 or 0,1,3") from None


def positive(text: str) -> float:
    """Read a finite number above 0."""
    check_number(float(text), "value", 0, above=True)
    return float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `open_input` reads."""
    parser.add_argument("files", nargs="+", metavar="FILE", help="or one file for each channel")
    add = parser.add_argument_group("reading the file").add_argument
    add("--sensors", type=int, metavar="N", help="channels in the file; raw IQ needs it")
    add("--sensor-axis", type=int, choices=(0, 1), help="sensors are rows (0) or columns (1)")
    add("--channels", type=parse_channels, metavar="0:8", help="use only these, or a list: 0,1,3")
    add("--conjugate", action="store_true", help="for receivers with the other sign of angle")
    add("--variable", metavar="NAME", help="which array of a .mat or .npz file")
    add("--dtype", metavar="TYPE", help="raw IQ: cf32, cf64, ci16, ci8 or cu8; _be for big-endian")
    add("--iq", choices=("interleaved", "split"), help="pair real channels as I and Q")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a text file's decimal mark")
    add("--sample-rate", type=positive, metavar="HZ", help="where the file does not state it")
    group = parser.add_argument_group("the array (default: a line at half-wavelength spacing)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--spacing", type=positive, metavar="WAVELENGTHS", help="between neighbours on a line")
    add("--positions", metavar="FILE", help="a table of x, y and optionally z, in metres")
    add = group.add_argument
    add("--frequency", type=positive, metavar="HZ", help="the carrier, for --positions with IQ")
    add("--speed", type=positive, metavar="M/S", help="default: light for IQ, 343 for real data")


@dataclass(frozen=True)
class Input:
    """A recording with its channels chosen, their numbers in the file, and their metres."""

    recording: io.Recording
    channels: list[int]
    positions: NDArray | None


def open_input(options: argparse.Namespace) -> Input:
    """Open the recording as the flags say."""
    positions = None
    if options.positions:
        positions = io.read_positions(options.positions, decimal=options.decimal)
    n_sensors = options.sensors
    if n_sensors is None and positions is not None and options.channels is None:
        n_sensors = len(positions)
    recording = io.read(
        options.files,
        n_sensors=n_sensors,
        sensor_axis=options.sensor_axis,
        variable=options.variable,
        dtype=options.dtype,
        iq=options.iq,
        decimal=options.decimal,
        real=options.sample_rate is not None and positions is not None and not options.frequency,
    )
    channels = np.arange(recording.n_sensors)
    if options.channels is not None:
        recording = recording.select(options.channels)
        if positions is not None and len(positions) == len(channels):
            positions = positions[options.channels]
        channels = channels[options.channels]
    if recording.n_sensors < 2:
        raise ValueError(
            f"{options.files[0]} gives 1 channel ({recording.description}), and a direction needs "
            "at least 2. Name one file for each channel, or give --sensors."
        )
    if positions is not None and len(positions) != recording.n_sensors:
        raise ValueError(
            f"{options.positions} has {len(positions)} positions for {recording.n_sensors} "
            "channels. Give a row for each channel of the file, or for each one chosen."
        )
    if options.conjugate:
        if not recording.is_complex:
            raise ValueError("--conjugate applies to IQ data, and this is real. Leave it out.")
        recording = recording.map(np.conj)
    recording = replace(recording, sample_rate=options.sample_rate or recording.sample_rate)
    return Input(recording, channels.tolist(), positions)


def narrowband_array(options: argparse.Namespace, source: Input) -> SensorArray:
    """Return the geometry in wavelengths."""
    recording = source.recording
    if not recording.is_complex:
        raise ValueError(
            f"{options.files[0]} has {recording.n_sensors} real-valued channels, which cannot tell "
            "left from right at one frequency. Give --iq if they are I and Q."
        )
    if source.positions is None:
        steps = set(np.diff(source.channels).tolist())
        if len(steps) > 1 and options.spacing is None:
            raise ValueError(
                "The chosen --channels are unevenly spaced. Give --positions, or --spacing if "
                "they are neighbours on the line in this order."
            )
        default = (recording.spacing or 0.5) * abs(steps.pop())
        return ULA(recording.n_sensors, options.spacing or default)
    frequency = options.frequency or recording.frequency
    if not frequency:
        raise ValueError(
            "--positions are in metres, so IQ data needs its carrier. Give --frequency."
        )
    wavelengths = source.positions * frequency / (options.speed or speed_of_light)
    array, step = SensorArray(wavelengths), np.diff(wavelengths[:, :2], axis=0)
    if step[0, 1] > 0 and np.allclose(step, [0, step[0, 1]], atol=1e-4):
        return ULA(array.n_sensors, round(float(step[:, 1].mean()), 6))
    return array


def describe(options: argparse.Namespace, source: Input) -> str:
    """Say how the file was read."""
    recording = source.recording
    used = f"{recording.n_sensors} {'complex' if recording.is_complex else 'real'} channels"
    return (
        f"read {options.files[0]} ({recording.description}): {used} of {recording.n_samples} "
        f"samples{', conjugated' if options.conjugate else ''}"
    )


def describe_array(array: SensorArray) -> str:
    """Name a geometry in a few words."""
    if isinstance(array, ULA):
        return f"a line of {array.n_sensors} sensors {array.spacing:g} wavelengths apart"
    return f"{array.n_sensors} sensors across {array.aperture:.3g} wavelengths"
