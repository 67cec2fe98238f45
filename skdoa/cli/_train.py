"""``skdoa train``."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .. import io, neural
from ..arrays import ULA, SensorArray, resized
from ..datasets import Simulator
from ..finder._geometry import describe_array
from ..neural.training.loop import keeping_checkpoints
from ._array_flags import add_array_arguments, stated_array
from ._console import check_output, load_tensorflow, say
from ._simulate import SCENARIO_FLAGS, add_scenario_arguments, make_simulator

SUMMARY = "Train or fine-tune a network, on a labelled file or on fresh simulated scenes."
EXAMPLES = (
    "scenes.npz -o mine.skdoa --max-time 300",
    "measured.npz -o mine.skdoa --init beamspace --epochs 5",
    "ring.npz -o mine.skdoa --init any-array --circle 0.2 --frequency 433e6 --epochs 5",
    "mine.skdoa --method dafc --width 0.25 --sensors 8 --snapshots 32 --max-time 600",
)
_ON_A_GRID = ("dafc", "cnn", "fc")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add = parser.add_argument
    add(
        "file", metavar="FILE", help=".npz or .mat with X and y; or the .skdoa file to simulate for"
    )
    add("-o", "--output", metavar="FILE", help="default: FILE, ending in .skdoa")
    add("--method", choices=neural.NETWORKS, help="default: that of --init, or of the array")
    add("--init", metavar="NAME|FILE", help="start from pretrained or saved weights")
    add("--width", type=float, help="factor on the size of the layers")
    add("--epochs", type=int, metavar="N", help="default: 30, or what --max-time allows")
    add("--max-time", type=float, metavar="SECONDS")
    add("--checkpoint-dir", metavar="FOLDER", help="the same command resumes from here")
    add_scenario_arguments(parser)
    add_array_arguments(parser)


def run(options: argparse.Namespace) -> None:
    """Train, and save the result."""
    path = Path(options.file)
    simulated = path.suffix.lower() == ".skdoa"
    if (simulated and options.output) or path.suffix.lower() not in (".skdoa", ".npz", ".mat"):
        raise ValueError(
            "FILE is labelled scenes (.npz or .mat, with X and y), or else the .skdoa file to "
            "write, without -o. To start from saved weights, use --init."
        )
    if options.epochs is not None and options.epochs < 1:
        raise ValueError(f"--epochs must be at least 1, got {options.epochs}.")
    output = options.output or str(path if simulated else path.with_suffix(".skdoa"))
    check_output(output, [options.positions, None if simulated else options.file])
    start = _read_init(options.init)
    train = _train_on_simulator if simulated else _train_on_file
    with keeping_checkpoints():
        network = train(options, start)
        _save(network, output, options.checkpoint_dir)
    record = network.training_record_
    say(
        f"trained on {record['scenes_seen']:,} scenes in {record['seconds']:.0f} s, to a "
        f"validation loss of {network.history_['val_loss'][-1]:.3f}, for "
        f"{describe_array(network.array_)}; wrote {output}"
    )


def _save(network: Any, output: str, checkpoint_dir: str | None) -> None:
    """Save the network, and if its folder fails, as a full disk does, somewhere else."""
    try:
        network.save(output)
    except OSError as error:
        problem = f"Cannot write {output} ({error.strerror or error})."
        try:
            rescued = Path(tempfile.mkdtemp(prefix="skdoa-")) / Path(output).name
            network.save(rescued)
        except OSError:
            kept = " Make room, and the same command resumes from its checkpoint."
            raise OSError(problem + kept * bool(checkpoint_dir)) from None
        raise OSError(f"{problem} The network is in {rescued} instead. Move it.") from None


def _read_init(init: str | None) -> Any:
    if init is None:
        return None
    if init in neural.PRETRAINED:
        return neural.load_pretrained(init)
    if not Path(init).is_file():
        raise ValueError(
            f"--init must be a saved file or one of {neural.PRETRAINED}, got {init!r}."
        )
    return neural.load(init)


def _train_on_simulator(options: argparse.Namespace, start: Any) -> Any:
    array = stated_array(options, options.sensors)
    if array is None:
        known = start.array_ if start else ULA(16)
        n_sensors = known.n_sensors if options.sensors is None else options.sensors
        spacing = options.spacing
        array = resized(known, n_sensors) if spacing is None else ULA(n_sensors, spacing)
    simulator = _make_simulator(options, array, start)
    network = _make_network(options, start, array, simulator.searched_elevation)
    load_tensorflow()
    return network.fit_simulator(simulator)


def _make_simulator(options: argparse.Namespace, array: SensorArray, start: Any) -> Simulator:
    flags = argparse.Namespace(**vars(options))
    settings: dict[str, Any] = {"elevation": _elevation(options, start)}
    if start and _name(start) in _ON_A_GRID:
        settings["field_of_view"] = tuple(start.grid_[[0, -1]].tolist())
        if options.snapshots is None:
            flags.snapshots = start.architecture_["sizes"]["n_snapshots"]
    elif not (isinstance(array, ULA) or isinstance(settings["elevation"], bool | tuple)):
        settings["field_of_view"] = array.field_of_view
    return make_simulator(flags, array, **settings)


def _train_on_file(options: argparse.Namespace, start: Any) -> Any:
    dataset = _read_dataset(Path(options.file), options)
    n_sensors = dataset["X"].shape[1]
    known = resized(start.array_, n_sensors) if start else ULA(n_sensors)
    array = stated_array(options, n_sensors) or _recorded_array(options, dataset) or known
    elevation = options.elevation
    if elevation is None and "elevation" in dataset:
        ends = dataset["elevation"].ravel().tolist()
        elevation = ends[0] if len(ends) == 1 else tuple(ends)
    elif elevation is None:
        # Only what suits the labels is inherited.
        inherited, two_angles = _elevation(options, start), dataset["y"].ndim == 3
        searched = isinstance(inherited, bool | tuple)
        elevation = inherited if searched == two_angles else (two_angles or None)
    network = _make_network(options, start, array, elevation)
    # With no array of its own, a network for lines goes on taking any number of sensors.
    if array != known or array != ULA(n_sensors):
        network.set_params(array=array)
    load_tensorflow()
    return network.fit(dataset["X"], dataset["y"], dataset.get("interference_doa"))


def _read_dataset(path: Path, options: argparse.Namespace) -> dict[str, Any]:
    for flag in SCENARIO_FLAGS:
        if getattr(options, flag) is not None and flag != "fov":
            raise ValueError(f"--{flag.replace('_', '-')} is for simulated scenes. Leave it out.")
    dataset = {name: np.asarray(values) for name, values in io.read_variables(path).items()}
    if not {"X", "y"} <= set(dataset) or dataset["X"].ndim != 3:
        raise ValueError(
            f"{path}: training needs X (scenes x sensors x snapshots) and its angles y."
        )
    return dataset


def _recorded_array(options: argparse.Namespace, dataset: dict[str, Any]) -> SensorArray | None:
    if options.spacing is None and "positions" in dataset:
        return io.array_from_wavelengths(dataset["positions"])
    if options.spacing is None and "spacing" not in dataset:
        return None
    spacing = dataset["spacing"].item() if options.spacing is None else options.spacing
    return ULA(dataset["X"].shape[1], spacing)


def _elevation(options: argparse.Namespace, start: Any) -> Any:
    return start.elevation if start and options.elevation is None else options.elevation


def _name(network: Any) -> str:
    return next(name for name, cls in neural.NETWORKS.items() if isinstance(network, cls))


def _make_network(
    options: argparse.Namespace, start: Any, array: SensorArray, elevation: Any
) -> Any:
    name = options.method or (_name(start) if start else neural.choose_pretrained(array, elevation))
    network = neural.NETWORKS[name](
        init=options.init,
        width=options.width,
        epochs=options.epochs,
        max_time=options.max_time,
        checkpoint_dir=options.checkpoint_dir,
        random_state=options.seed,
    )
    if elevation is not None:
        if "elevation" not in network.get_params():
            raise ValueError(f"The {name} network takes no elevation. Use --init any-array.")
        network.set_params(elevation=elevation)
    if options.fov and name in _ON_A_GRID:
        network.set_params(grid=np.arange(np.floor(options.fov[0]), np.ceil(options.fov[1]) + 1))
    elif name in _ON_A_GRID and not (start or isinstance(array, ULA)):
        network.set_params(grid=array.default_grid())
    return network
