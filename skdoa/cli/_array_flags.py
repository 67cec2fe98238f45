"""The flags for an array other than a line, in commands that read no capture."""

from __future__ import annotations

import argparse

from .. import io
from ..arrays import UCA, SensorArray
from ._flags import Elevation, finite, refuse
from ._input import positive


def add_array_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the flags that `stated_array` reads, and --elevation. Return their group."""
    group = parser.add_argument_group("arrays other than a line")
    add = group.add_argument
    add("--positions", metavar="FILE", help="a table of x, y and optionally z, in metres")
    add("--circle", type=positive, metavar="METRES", help="a ring's radius; sensor 0 is on +x")
    add("--clockwise", action="store_true", help="the --circle is numbered so")
    add("--frequency", type=positive, metavar="HZ", help="the carrier, for metres")
    add("--speed", type=positive, metavar="M/S", help="default: light")
    add(
        "--elevation",
        action=Elevation,
        type=finite,
        nargs="*",
        metavar="DEG",
        help="all elevations, or from LOW to HIGH; one number fixes it",
    )
    return group


def stated_array(options: argparse.Namespace, n_sensors: int | None) -> SensorArray | None:
    """Return the array of --positions or --circle."""
    if not options.circle:
        refuse(options, "an array without --circle", "clockwise")
    if not (options.positions or options.circle):
        refuse(options, "an array in wavelengths", "frequency", "speed")
        return None
    if options.positions:
        refuse(options, "--positions", "spacing", "circle")
        positions, in_wavelengths = io.read_geometry(options.positions)
        if n_sensors not in (None, len(positions)):
            raise ValueError(
                f"{options.positions} has {len(positions)} positions for {n_sensors} sensors."
            )
        if in_wavelengths:
            return io.array_from_wavelengths(positions)
    else:
        refuse(options, "--circle", "spacing")
        if n_sensors is None:
            raise ValueError("--circle needs the number of sensors on it. Give --sensors.")
        positions = UCA(n_sensors, options.circle).positions * [1, -1 if options.clockwise else 1]
    if not options.frequency:
        raise ValueError("The positions are in metres, so they need a carrier. Give --frequency.")
    return io.array_from_metres(positions, options.frequency, options.speed)
