"""``skdoa simulate``, and the scenario flags that ``skdoa train`` shares."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._files import atomic_write, check_size
from .._progress import ProgressBar
from .._validation import check_number, chunks, make_rng
from ..arrays import ULA, URA, SensorArray, is_plain_ula
from ..datasets import IdleOptionWarning, Scenes, Simulator
from ..io import DATASET_VERSION
from ._array_flags import add_array_arguments, stated_array
from ._console import check_output, say
from ._flags import finite, refuse

SUMMARY = "Write simulated scenes with their true angles; by default, the paper's mix."
EXAMPLES = (
    "scenes.npz --scenes 5000 --seed 0",
    "pair.mat --sensors 8 --snapshots 64 --angles -6 6 --sir -5",
    "quiet.npy --sources 1 3 --snr 0 20 --no-interference",
    "ring.npz --sensors 5 --circle 0.12 --frequency 868e6",
    "sky.npz --panel 4 4 --elevation 30 90",
)
_SHORT_NAMES = {
    "sources": "n_sources",
    "snr": "snr_db",
    "sir": "sir_db",
    "inr": "inr_db",
    "fov": "field_of_view",
}
SCENARIO_FLAGS = ("sensors", "snapshots", "angles", "no_interference", *_SHORT_NAMES)


def add_scenario_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `make_simulator` reads."""
    add = parser.add_argument_group("the scenario (two values are a range)").add_argument
    add("--sensors", type=int, metavar="N", help="default: 16")
    add("--snapshots", type=int, metavar="K", help="default: 16")
    add("--spacing", type=float, metavar="WAVELENGTHS", help="default: 0.5")
    add("--sources", type=int, nargs="+", metavar="N", help="default: 1 4")
    add("--angles", type=float, nargs="+", metavar="DEG", help="fixed source directions")
    add("--fov", type=float, nargs=2, metavar="DEG", help="field of view (default: -60 60)")
    add("--sir", type=float, nargs="+", metavar="DB", help="in interference (default: -10 10)")
    add("--snr", type=float, nargs="+", metavar="DB", help="in clean scenes (default: -10 10)")
    add("--inr", type=float, nargs="+", metavar="DB", help="default: 0 10")
    add("--no-interference", action="store_true", default=None, help="white noise only")
    parser.add_argument("--seed", type=int, metavar="N", help="makes the result reproducible")


def make_simulator(
    options: argparse.Namespace, array: SensorArray | None = None, **settings: Any
) -> Simulator:
    """Return the simulator that the flags describe; by default on the line that they describe."""
    n_sensors, n_snapshots = (16 if n is None else n for n in (options.sensors, options.snapshots))
    array = array or ULA(n_sensors, 0.5 if options.spacing is None else options.spacing)
    for flag, name in _SHORT_NAMES.items():
        if values := getattr(options, flag):
            settings[name] = values[0] if len(values) == 1 else tuple(values)
    if is_plain_ula(array) and options.angles and max(map(abs, options.angles)) > 90:
        raise ValueError("--angles are measured from broadside, so they lie between -90 and 90.")
    if options.no_interference and (options.sir or options.inr):
        raise ValueError("--sir and --inr need interference. Use --snr with --no-interference.")
    # A power named for one kind of scene alone asks for that kind.
    if options.no_interference or (options.snr and not (options.sir or options.inr)):
        settings["clean_share"] = 1
    elif options.sir and not options.snr:
        settings["clean_share"] = 0
    if options.snr and options.inr and not options.sir:
        warnings.warn(
            "--snr sets only the tenth of scenes without interference. Use --sir for the rest.",
            stacklevel=2,
        )
    # The simulator's own warnings name its parameters, not these flags.
    with warnings.catch_warnings(action="ignore", category=IdleOptionWarning):
        return Simulator(
            array=array, n_snapshots=n_snapshots, **{"doas": options.angles} | settings
        )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    parser.add_argument("file", metavar="FILE", help=".npz or .mat; .npy holds only the scenes")
    parser.add_argument("--scenes", type=int, default=1000, metavar="N", help="default: 1000")
    add_scenario_arguments(parser)
    add = add_array_arguments(parser).add_argument
    add("--panel", type=int, nargs=2, metavar=("NX", "NY"), help="a flat grid, --spacing apart")
    add("--elevations", type=finite, nargs="+", metavar="DEG", help="one for each of --angles")


def _other_array(options: argparse.Namespace) -> SensorArray | None:
    """Return the array that the flags describe, unless it is the default line."""
    if not options.panel:
        return stated_array(options, options.sensors)
    refuse(options, "--panel", "positions", "circle", "clockwise", "frequency", "speed")
    n_x, n_y = options.panel
    if options.sensors not in (None, n_x * n_y):
        raise ValueError(f"--sensors is {options.sensors}, but that panel has {n_x * n_y}.")
    return URA(n_x, n_y, 0.5 if options.spacing is None else options.spacing)


def _simulator(options: argparse.Namespace) -> Simulator:
    array, settings = _other_array(options), {"elevation": options.elevation}
    if options.elevations:
        refuse(options, "--elevations", "elevation")
        if len(options.elevations) != len(options.angles or ()):
            raise ValueError("--elevations needs one value for each of --angles.")
        settings["doas"] = np.column_stack([options.angles, options.elevations])
    elif array and not isinstance(options.elevation, bool | tuple):
        settings["field_of_view"] = array.field_of_view
    return make_simulator(options, array, **settings)


def _dataset(simulator: Simulator, parts: list[Scenes]) -> dict[str, Any]:
    dataset: dict[str, Any] = {
        "X": np.concatenate([part.X for part in parts]),
        "y": np.concatenate([part.y for part in parts]),
    }
    for name in ("interference_doa", "interference_elevation"):
        if name in parts[0].params:
            dataset[name] = np.concatenate([part.params[name] for part in parts])
    array, elevation = simulator.geometry, simulator.searched_elevation
    if is_plain_ula(array) and elevation is None:
        # The first format holds all of this, and every version of skdoa opens it.
        return dataset | {"spacing": array.spacing, "skdoa_format_version": 1}
    if elevation is not None and elevation is not True:
        dataset["elevation"] = np.array(elevation, float)
    return dataset | {"positions": array.positions, "skdoa_format_version": DATASET_VERSION}


def run(options: argparse.Namespace) -> None:
    """Draw the scenes and write them."""
    suffix = Path(options.file).suffix.lower()
    if suffix not in (".npz", ".mat", ".npy"):
        raise ValueError(f"{options.file} must end in .npz, .mat or .npy.")
    check_output(options.file, [options.positions])
    check_number(options.scenes, "--scenes", 1, whole=True)
    simulator, rng = _simulator(options), make_rng(options.seed)
    scene_size = simulator.geometry.n_sensors * simulator.n_snapshots
    check_size(16 * scene_size * options.scenes, f"{options.scenes} such scenes")
    parts = []
    with ProgressBar("simulate") as bar:
        for rows in chunks(options.scenes, scene_size, 2**21):
            parts.append(simulator.sample(rows.stop - rows.start, rng))
            bar.update(rows.stop / options.scenes)
    dataset = _dataset(simulator, parts)
    with atomic_write(options.file) as file:
        if suffix == ".npy":
            np.save(file, dataset["X"])
        elif suffix == ".npz":
            np.savez(file, **dataset)
        else:
            import scipy.io

            scipy.io.savemat(file, dataset, oned_as="column")
    shape = " x ".join(map(str, dataset["X"].shape))
    say(f"wrote {options.file}: {shape}, scenes x sensors x snapshots")
