"""``skdoa simulate``, and the scenario flags that ``skdoa train`` shares."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from .._files import atomic_write, check_size
from .._progress import ProgressBar
from .._validation import check_number, chunks, make_rng
from ..arrays import ULA
from ..datasets import IdleOptionWarning, Simulator
from ..io._matrices import DATASET_VERSION
from ._console import check_output, say

SUMMARY = "Write simulated scenes with their true angles; by default, the paper's mix."
EXAMPLES = (
    "scenes.npz --scenes 5000 --seed 0",
    "pair.mat --sensors 8 --snapshots 64 --angles -6 6 --sir -5",
    "quiet.npy --sources 1 3 --snr 0 20 --no-interference",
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


def make_simulator(options: argparse.Namespace) -> Simulator:
    """Return the simulator that the flags describe."""
    settings: dict[str, Any] = {}
    for flag, name in _SHORT_NAMES.items():
        if values := getattr(options, flag):
            settings[name] = values[0] if len(values) == 1 else tuple(values)
    if options.angles and max(map(abs, options.angles)) > 90:
        raise ValueError("--angles are measured from broadside, so they lie between -90 and 90.")
    if options.no_interference and (options.sir or options.inr):
        raise ValueError("--sir and --inr need interference. Use --snr with --no-interference.")
    # A power named for one kind of scene alone asks for that kind.
    if options.no_interference or (options.snr and not (options.sir or options.inr)):
        settings["clean_share"] = 1
    elif options.sir and not options.snr:
        settings["clean_share"] = 0
    n_sensors, n_snapshots = (16 if n is None else n for n in (options.sensors, options.snapshots))
    array = ULA(n_sensors, 0.5 if options.spacing is None else options.spacing)
    if options.snr and options.inr and not options.sir:
        warnings.warn(
            "--snr sets only the tenth of scenes without interference. Use --sir for the rest.",
            stacklevel=2,
        )
    # The simulator's own warnings name its parameters, not these flags.
    with warnings.catch_warnings(action="ignore", category=IdleOptionWarning):
        return Simulator(array=array, n_snapshots=n_snapshots, doas=options.angles, **settings)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    parser.add_argument("file", metavar="FILE", help=".npz or .mat; .npy holds only the scenes")
    parser.add_argument("--scenes", type=int, default=1000, metavar="N", help="default: 1000")
    add_scenario_arguments(parser)


def run(options: argparse.Namespace) -> None:
    """Draw the scenes and write them."""
    suffix = Path(options.file).suffix.lower()
    if suffix not in (".npz", ".mat", ".npy"):
        raise ValueError(f"{options.file} must end in .npz, .mat or .npy.")
    check_output(options.file)
    check_number(options.scenes, "--scenes", 1, whole=True)
    simulator, rng = make_simulator(options), make_rng(options.seed)
    scene_size = simulator.geometry.n_sensors * simulator.n_snapshots
    check_size(16 * scene_size * options.scenes, f"{options.scenes} such scenes")
    parts = []
    with ProgressBar("simulate") as bar:
        for rows in chunks(options.scenes, scene_size, 2**21):
            parts.append(simulator.sample(rows.stop - rows.start, rng))
            bar.update(rows.stop / options.scenes)
    dataset: dict[str, Any] = {
        "X": np.concatenate([part.X for part in parts]),
        "y": np.concatenate([part.y for part in parts]),
        "interference_doa": np.concatenate([part.params["interference_doa"] for part in parts]),
        "spacing": options.spacing or 0.5,
        "skdoa_format_version": DATASET_VERSION,
    }
    with atomic_write(options.file) as file:
        if suffix == ".npy":
            np.save(file, dataset["X"])
        elif suffix == ".npz":
            np.savez(file, **dataset)
        else:
            scipy.io.savemat(file, dataset, oned_as="column")
    shape = " x ".join(map(str, dataset["X"].shape))
    say(f"wrote {options.file}: {shape}, scenes x sensors x snapshots")
