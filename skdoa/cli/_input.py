"""The flags that say how to read a recording, and what array made it."""

from __future__ import annotations

import argparse
import copy
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import io
from .._wording import warn
from ..arrays import UCA, ULA
from ..finder import DirectionFinder
from ..finder._geometry import Geometry, open_recording
from ..io._read import expand as expanded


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


class Files(argparse.Action):
    """Stores names of files, with * and ? expanded where the shell has not, as on Windows."""

    def __call__(self, parser: Any, options: Any, names: Any, flag: str | None = None) -> None:
        setattr(options, self.dest, [path for name in names for path in expanded(name)])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `open_input` reads."""
    parser.add_argument(
        "files",
        action=Files,
        nargs="+",
        metavar="FILE",
        help="or one for each channel, - for standard input, or kraken://HOST[:PORT]",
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
    add("--save-frames", metavar="FILE", help="a new .iqf file for a live KrakenSDR's frames")
    add("--timeout", type=positive, default=10, metavar="S", help="of its silence (default: 10)")
    group = parser.add_argument_group("the array (default: a line at half-wavelength spacing)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--spacing", type=positive, metavar="WAVELENGTHS", help="between neighbours on a line")
    add("--positions", metavar="FILE", help="a table of x, y and optionally z (default unit: m)")
    add("--circle", type=positive, metavar="METRES", help="a ring's radius; sensor 0 is on +x")
    add = group.add_argument
    add("--clockwise", action="store_true", help="the --circle is numbered so, as a KrakenSDR's is")
    add("--frequency", type=positive, metavar="HZ", help="the carrier, for IQ with metres")
    add("--speed", type=positive, metavar="M/S", help="default: light for IQ, 343 for real data")


def name_of(options: argparse.Namespace) -> str:
    """Return what to call the input in a message."""
    return "standard input" if options.files[0] == "-" else options.files[0]


def open_input(options: argparse.Namespace) -> Geometry:
    """Open the recording as the flags say, with its channels chosen."""
    recording, settings = read_input(options)
    return open_recording(DirectionFinder(**settings), recording)


def read_files(
    options: argparse.Namespace, names: list[str], n_sensors: int | None, save: str | None = None
) -> io.Recording:
    """Read files in the layout that the flags state."""
    in_metres = options.positions or options.circle
    return io.read(
        names,
        n_sensors=n_sensors,
        sensor_axis=options.sensor_axis,
        axes=options.axes,
        variable=options.variable,
        dtype=options.dtype,
        iq=options.iq,
        decimal=options.decimal,
        real=bool(options.sample_rate and in_metres and not options.frequency),
        save_frames=save,
        timeout=options.timeout,
    )


def read_background(options: argparse.Namespace, n_sensors: int) -> io.Recording:
    """Read the background as the input was read, unless it is of another kind with its own layout.

    A pipe's raw samples need flags that a WAV or SigMF background does not take.
    """
    names, plain = options.background, copy.copy(options)
    plain.dtype = plain.iq = plain.variable = plain.axes = plain.sensor_axis = None
    alike = Path(names[0]).suffix.lower() == Path(options.files[0]).suffix.lower()
    for layout in () if alike else (plain, options):
        with suppress(ValueError):
            background = read_files(layout, names, n_sensors)
            if layout is options or not options.iq or background.is_complex:
                return background
    return read_files(options, names, n_sensors if options.sensors or options.positions else None)


def read_input(options: argparse.Namespace) -> tuple[io.Recording, dict[str, Any]]:
    """Return the recording as it is stored, and what the flags tell a finder of it."""
    if options.clockwise and not options.circle:
        raise ValueError("--clockwise says how a ring is numbered. Give its radius with --circle.")
    table = None
    if options.positions:
        table = io.read_geometry(options.positions, decimal=options.decimal)
    n_sensors = options.sensors
    if n_sensors is None and table is not None and options.channels is None:
        n_sensors = len(table.positions)
    recording = read_files(options, options.files, n_sensors, options.save_frames)
    _warn_of_radar(Path(options.files[0]))
    n_stored, channels = recording.n_sensors, np.arange(recording.n_sensors)
    if options.channels is not None:
        recording.select(options.channels)
        channels = channels[options.channels]
    if len(channels) < 2:
        raise ValueError(
            f"{name_of(options)} gives 1 channel ({recording.description}), and a direction needs "
            f"at least 2. {_more_channels(options, n_stored)}."
        )
    names = ("channels", "conjugate", "sample_rate", "frequency", "speed")
    settings = {name: getattr(options, name) for name in names}
    if options.spacing and recording.is_complex:
        settings["array"] = ULA(len(channels), options.spacing)
    if options.circle:
        settings["positions"] = _ring(options, recording, n_stored, channels)
    if table is not None:
        places = table.positions[channels] if len(table.positions) == n_stored else table.positions
        if len(places) != len(channels):
            raise ValueError(
                f"{options.positions} has {len(places)} positions for {len(channels)} "
                "channels. Give a row for each channel of the file, or for each one chosen."
            )
        if not table.in_wavelengths:
            settings["positions"] = places
        elif recording.is_complex:
            settings["array"] = io.array_from_wavelengths(places)
        else:
            raise ValueError(
                f"{options.positions} is in wavelengths, and real-valued data has no one "
                "wavelength. Give the positions in metres, or --iq if the channels are I and Q."
            )
    return recording, settings


def _warn_of_radar(path: Path) -> None:
    """Name a TI radar's settings beside a raw file, whose samples cannot show their layout."""
    for config in sorted(path.parent.glob("*.cfg")) if path.suffix.lower() == ".bin" else ():
        with suppress(OSError):
            if config.is_file():
                with config.open("rb") as file:
                    is_radar = b"profileCfg" in file.read(2**16)
                if is_radar:
                    return warn(
                        f"{config.name} beside {path.name} sets up a TI radar. If this is its "
                        f"capture, these angles are wrong: use `skdoa radar` with that --config."
                    )
    return None


def _more_channels(options: argparse.Namespace, n_stored: int) -> str:
    if n_stored > 1:
        return "Choose more --channels"
    if options.sensors == 1:
        return "Correct --sensors, or name one file for each channel"
    return "Name one file for each channel"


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
    if recording.description.startswith("KrakenSDR") and not options.clockwise:
        warn(
            "A KrakenSDR's antennas are numbered clockwise, seen from above. If yours are, give "
            "--clockwise, or left and right are exchanged. If not, give --positions."
        )
    return UCA(n_places, options.circle).positions[places] * [1, -1 if options.clockwise else 1]


def describe(options: argparse.Namespace, source: Geometry) -> str:
    """Say how the file was read."""
    recording = source.recording
    used = f"{recording.n_sensors} {'complex' if recording.is_complex else 'real'} channels"
    if recording.has_length:
        used += f" of {recording.n_samples} samples"
    used += ", less their measured means" * recording.centred + ", conjugated" * options.conjugate
    return f"read {name_of(options)} ({recording.description}): {used}"
