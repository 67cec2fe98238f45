"""``skdoa train``."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from .. import neural
from ..arrays import ULA
from ..io._errors import reading
from ..io._matrices import read_variables
from ._console import check_output, load_tensorflow, say
from ._simulate import SCENARIO_FLAGS, add_scenario_arguments, make_simulator

SUMMARY = "Train or fine-tune a network, on a labelled file or on fresh simulated scenes."
EXAMPLES = (
    "scenes.npz -o mine.skdoa --max-time 300",
    "measured.npz -o mine.skdoa --init beamspace --epochs 5",
    "mine.skdoa --method dafc --width 0.25 --sensors 8 --snapshots 32 --max-time 600",
)
_NETWORKS: dict[str, Any] = {
    "beamspace": neural.BeamspaceDAFCEstimator,
    "dafc": neural.DAFCEstimator,
    "cnn": neural.CNNEstimator,
    "fc": neural.FCEstimator,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add = parser.add_argument
    add(
        "file", metavar="FILE", help=".npz or .mat with X and y; or the .skdoa file to simulate for"
    )
    add("-o", "--output", metavar="FILE", help="default: FILE, ending in .skdoa")
    add("--method", choices=_NETWORKS, help="default: beamspace")
    add("--init", metavar="NAME|FILE", help="start from pretrained or saved weights")
    add("--width", type=float, help="factor on the size of the layers")
    add("--epochs", type=int, metavar="N", help="default: 30, or what --max-time allows")
    add("--max-time", type=float, metavar="SECONDS")
    add("--checkpoint-dir", metavar="FOLDER", help="the same command resumes from here")
    add_scenario_arguments(parser)


def run(options: argparse.Namespace) -> None:
    """Train, and save the result."""
    path = Path(options.file)
    simulated = path.suffix.lower() == ".skdoa"
    if (simulated and options.output) or path.suffix.lower() not in (".skdoa", ".npz", ".mat"):
        raise ValueError(
            "FILE is labelled scenes (.npz or .mat, with X and y), or else the .skdoa file to "
            "write, without -o. To start from saved weights, use --init."
        )
    output = options.output or str(path if simulated else path.with_suffix(".skdoa"))
    check_output(output, [] if simulated else [options.file])
    if simulated:
        simulator = make_simulator(options)
    else:
        dataset = _read_dataset(path, options)
    load_tensorflow()
    method = options.method or (options.init if options.init in _NETWORKS else "beamspace")
    network = _NETWORKS[method](
        init=options.init,
        width=options.width,
        epochs=options.epochs,
        max_time=options.max_time,
        checkpoint_dir=options.checkpoint_dir,
        random_state=options.seed,
    )
    if options.fov and method != "beamspace":
        network.set_params(grid=np.arange(np.floor(options.fov[0]), np.ceil(options.fov[1]) + 1))
    if simulated:
        network.fit_simulator(simulator)
    else:
        spacing = options.spacing or (dataset["spacing"].item() if "spacing" in dataset else 0.5)
        if spacing != 0.5:
            network.set_params(array=ULA(dataset["X"].shape[1], spacing))
        network.fit(dataset["X"], dataset["y"], dataset.get("interference_doa"))
    network.save(output)
    record = network.training_record_
    say(
        f"trained on {record['scenes_seen']:,} scenes in {record['seconds']:.0f} s, to a "
        f"validation loss of {network.history_['val_loss'][-1]:.3f}; wrote {output}"
    )


def _read_dataset(path: Path, options: argparse.Namespace) -> dict[str, Any]:
    for flag in SCENARIO_FLAGS:
        if getattr(options, flag) is not None and flag != "fov":
            raise ValueError(f"--{flag.replace('_', '-')} is for simulated scenes. Leave it out.")
    with reading(path):
        dataset = {name: np.asarray(values) for name, values in read_variables(path).items()}
        if not {"X", "y"} <= set(dataset) or dataset["X"].ndim != 3:
            raise ValueError("training needs X (scenes x sensors x snapshots) and its angles y.")
    return dataset
