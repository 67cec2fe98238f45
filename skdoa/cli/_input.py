"""The flags that say how to read a recording, and what array made it."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .. import io
from ..arrays import UCA, ULA, SensorArray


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
    if not 0 < float(text) < np.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number above 0")
    return float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `open_input` reads."""
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="or one for each channel, or - for standard input"
    )
    add = parser.add_argument_group("reading the file").add_argument
    add("--sensors", type=int, metavar="N", help="channels in the file; raw samples need it")
    add(
        "--sensor-axis",
        type=int,
        choices=(0, 1),
        help="sensors are rows (0; for raw samples, one channel after another) or columns (1)",
    )
    add("--axes", metavar="NAMES", help="an array's axes, from scene, sensor, snapshot and iq")
    add("--channels", type=parse_channels, metavar="0:8", help="use only these, or a list: 0,1,3")
    add("--conjugate", action="store_true", help="for receivers with the other sign of angle")
    add("--variable", metavar="NAME", help="which array of a .mat or .npz file: x, or rx.data")
    add(
        "--dtype",
        metavar="TYPE",
        help="raw IQ: cf32, cf64, ci16, ci8, cu8; sound: s16, s24, s32, f32; _be if big-endian",
    )
    add("--iq", choices=("interleaved", "split"), help="pair real channels as I and Q")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a text file's decimal mark")
    add("--sample-rate", type=positive, metavar="HZ", help="where the file does not state it")
    group = parser.add_argument_group("the array (default: a line at half-wavelength spacing)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--spacing", type=positive, metavar="WAVELENGTHS", help="between neighbours on a line")
    add("--positions", metavar="FILE", help="a table of x, y and optionally z (default unit: m)")
    add("--circle", type=positive, metavar="METRES", help="a ring's radius; sensor 0 is on +x")
    add = group.add_argument
    add("--clockwise", action="store_true", help="the --circle is numbered so, as a KrakenSDR's is")
    add("--frequency", type=positive, metavar="HZ", help="the carrier, for IQ with metres")
    add("--speed", type=positive, metavar="M/S", help="default: light for IQ, 343 for real data")


@dataclass(frozen=True)
class Input:
    """A recording with its channels chosen, their numbers in the file, and their positions.

    ``positions`` are in metres. Those given in wavelengths are in ``wavelengths`` instead.
    """

    recording: io.Recording
    channels: list[int]
    positions: NDArray | None
    wavelengths: NDArray | None = None


def name_of(options: argparse.Namespace) -> str:
    """Return what to call the input in a message."""
    return "standard input" if options.files[0] == "-" else options.files[0]


def open_input(options: argparse.Namespace) -> Input:
    """Open the recording as the flags say."""
    if options.clockwise and not options.circle:
        raise ValueError("--clockwise says how a ring is numbered. Give its radius with --circle.")
    table = None
    if options.positions:
        table = io.read_geometry(options.positions, decimal=options.decimal)
    n_sensors = options.sensors
    if n_sensors is None and table is not None and options.channels is None:
        n_sensors = len(table.positions)
    in_metres = options.positions or options.circle
    recording = io.read(
        options.files,
        n_sensors=n_sensors,
        sensor_axis=options.sensor_axis,
        axes=options.axes,
        variable=options.variable,
        dtype=options.dtype,
        iq=options.iq,
        decimal=options.decimal,
        real=bool(options.sample_rate and in_metres and not options.frequency),
    )
    n_stored, channels = recording.n_sensors, np.arange(recording.n_sensors)
    if options.channels is not None:
        recording, channels = recording.select(options.channels), channels[options.channels]
    if recording.n_sensors < 2:
        raise ValueError(
            f"{name_of(options)} gives 1 channel ({recording.description}), and a direction needs "
            f"at least 2. {_more_channels(options, n_stored)}."
        )
    if options.conjugate:
        if not recording.is_complex:
            raise ValueError("--conjugate applies to IQ data, and this is real. Leave it out.")
        recording = recording.map(np.conj)
    recording = recording.stating(
        sample_rate=options.sample_rate, frequency=_stated_carrier(options, recording)
    )

    positions = None if options.spacing else recording.positions
    if positions is not None and not in_metres and np.isnan(positions).any():
        unknown = channels[np.isnan(positions).any(axis=1)].tolist()
        raise ValueError(
            f"{name_of(options)} does not say where channels {unknown} are. Give --positions, or "
            "choose the others with --channels."
        )
    if options.circle:
        positions = _ring(options, recording, n_stored, channels)
    if table is not None:
        positions = (
            table.positions[channels] if len(table.positions) == n_stored else table.positions
        )
        if len(positions) != recording.n_sensors:
            raise ValueError(
                f"{options.positions} has {len(positions)} positions for {recording.n_sensors} "
                "channels. Give a row for each channel of the file, or for each one chosen."
            )
        if table.in_wavelengths:
            if not recording.is_complex:
                raise ValueError(
                    f"{options.positions} is in wavelengths, and real-valued data has no one "
                    "wavelength. Give the positions in metres, or --iq if the channels are I and Q."
                )
            return Input(recording, channels.tolist(), None, positions)
    stated = None if options.spacing or positions is not None else recording.wavelengths
    return Input(recording, channels.tolist(), positions, stated)


def _more_channels(options: argparse.Namespace, n_stored: int) -> str:
    if n_stored > 1:
        return "Choose more --channels"
    if options.sensors == 1:
        return "Correct --sensors, or name one file for each channel"
    return "Name one file for each channel"


def _stated_carrier(options: argparse.Namespace, recording: io.Recording) -> float | None:
    """Return --frequency, unless the recording has several carriers, which one cannot replace."""
    if options.frequency and len({cut.frequency for cut in recording.cuts} - {None}) > 1:
        warnings.warn(
            f"{name_of(options)} is retuned as it goes, so each part keeps its own carrier. Leave "
            "out --frequency.",
            stacklevel=2,
        )
        return None
    return options.frequency


def _ring(
    options: argparse.Namespace, recording: io.Recording, n_stored: int, channels: NDArray
) -> NDArray:
    """Return the chosen channels' places on a ring."""
    n_places, places = n_stored, channels
    if len(channels) < n_stored:
        # A microphone board records a mix or a loopback beside its ring; a radio does not.
        if not recording.is_complex and (np.diff(channels) == 1).all():
            n_places, places = len(channels), np.arange(len(channels))
        recording.notes.append(
            f"--circle was taken to have {n_places} sensors, {len(channels)} of them in use; if "
            "not, give --positions"
        )
    if n_places < 3:
        raise ValueError("--circle needs at least 3 channels. For two, give --positions.")
    return UCA(n_places, options.circle).positions[places] * [1, -1 if options.clockwise else 1]


def narrowband_array(
    options: argparse.Namespace, source: Input, segment: io.Segment | None = None
) -> SensorArray:
    """Return the geometry in wavelengths, at a segment's carrier; by default, at the first one."""
    recording = source.recording
    if not recording.is_complex:
        raise ValueError(
            f"{name_of(options)} has {recording.n_sensors} real-valued channels, which cannot tell "
            "left from right at one frequency. Give --iq if they are I and Q."
        )
    first = recording.frequency or next((c.frequency for c in recording.cuts if c.frequency), None)
    frequency = (segment and segment.frequency) or first
    if source.positions is not None:
        if not frequency:
            raise ValueError(
                "The positions are in metres, so IQ data needs its carrier. Give --frequency."
            )
        metres = source.positions
        own = None if segment is None or options.positions or options.circle else segment.positions
        if own is not None and own.shape == metres.shape:
            metres = own
        return io.array_from_metres(metres, frequency, options.speed)
    stretch = frequency / first if frequency and first else 1.0
    if abs(stretch - 1) > 0.01:
        warnings.warn(
            f"The carrier changes, so the geometry in wavelengths was taken to hold at the first "
            f"one, {first:.0f} Hz, and scaled for the others. If it does not, give --positions in "
            "metres.",
            stacklevel=2,
        )
    if source.wavelengths is not None:
        return io.array_from_wavelengths(source.wavelengths * stretch)
    steps = set(np.diff(source.channels).tolist())
    if len(steps) > 1 and options.spacing is None:
        raise ValueError(
            "The chosen --channels are unevenly spaced. Give --positions, or --spacing if "
            "they are neighbours on the line in this order."
        )
    if recording.unused_geometry and options.spacing is None:
        warnings.warn(
            f"{name_of(options)} holds {recording.unused_geometry!r}, whose unit is not stated, so "
            "a half-wavelength line was assumed. Give the geometry with --spacing or --positions.",
            stacklevel=2,
        )
    default = (recording.spacing or 0.5) * abs(steps.pop())
    return ULA(recording.n_sensors, (options.spacing or default) * stretch)


def describe(options: argparse.Namespace, source: Input) -> str:
    """Say how the file was read."""
    recording = source.recording
    used = f"{recording.n_sensors} {'complex' if recording.is_complex else 'real'} channels"
    if recording.has_length:
        used += f" of {recording.n_samples} samples"
    used += ", less their measured means" * recording.centred + ", conjugated" * options.conjugate
    return f"read {name_of(options)} ({recording.description}): {used}"


def describe_array(array: SensorArray) -> str:
    """Name a geometry in a few words."""
    if isinstance(array, ULA):
        return f"a line of {array.n_sensors} sensors {array.spacing:g} wavelengths apart"
    return f"{array.n_sensors} sensors across {array.aperture:.3g} wavelengths"
