"""Remake the accuracy tables, every estimator on the same scenes.

python benchmarks/accuracy.py points beyond --output docs/results
python benchmarks/accuracy.py any-array --only Any-array --output docs/results
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
from _contenders import (
    NETWORKS,
    ROBUST_ROOT_MUSIC,
    SEED,
    TOLD,
    Run,
    add_run_arguments,
    make,
    make_for,
    told,
)
from _precision import WHITE, any_array_precision, coherent, precision, two_angles
from _report import share_cell, update_table, write_rows

from skdoa import SensorArray, load_pretrained
from skdoa.datasets import ANY_ARRAY_POINTS, OPERATING_POINTS, Simulator, operating_point
from skdoa.evaluation import sweep
from skdoa.metrics import real_detections

PAIR = WHITE.replace(doas=[-20, 25], snr_db=5, n_snapshots=200)
BEYOND = {
    "pair-12, 32 snapshots": operating_point("pair-12", n_snapshots=32),
    "pair-12, 256 snapshots": operating_point("pair-12", n_snapshots=256),
    "pair-12, 2000 snapshots *": operating_point("pair-12", n_snapshots=2000),
    "count, 10 sensors": operating_point("count", n_sensors=10),
    "count, 20 sensors": operating_point("count", n_sensors=20),
    "count, 64 sensors": operating_point("count", n_sensors=64),
    "pair-12, Gaussian interference": operating_point("pair-12", texture="gaussian"),
    "pair-12, Student-t interference": operating_point("pair-12", texture="student-t"),
    "pair-12, coherent sources": operating_point("pair-12", correlation=1),
    "count, 10° phase errors": operating_point("count", phase_error_deg=10),
    "count, 40° phase errors": operating_point("count", phase_error_deg=40),
    "count, five interferers": operating_point("count", n_interferers=5),
    "count, INR 45 dB *": operating_point("count", inr_db=45),
    "count, interference with rho 0.995 *": operating_point("count", rho=0.995),
    "white noise, pair 40 dB apart": PAIR.replace(power_offsets_db=[0, 40]),
    "white noise, pair 60 dB apart *": PAIR.replace(power_offsets_db=[0, 60]),
    "white noise, coherent pair 14 dB apart": PAIR.replace(power_offsets_db=[0, 14], correlation=1),
    "white noise, pair on for 20% of the record": PAIR.replace(snr_db=15, duty_cycle=0.2),
    "white noise, pair on for 1% of the record *": PAIR.replace(snr_db=15, duty_cycle=0.01),
    "white noise, -17 dB, 1000 snapshots": WHITE.replace(doas=[10], snr_db=-17, n_snapshots=1000),
    "white noise, -23 dB, 8000 snapshots *": WHITE.replace(doas=[10], snr_db=-23, n_snapshots=8000),
    "white noise, 6 sources, 8 sensors": WHITE.replace(
        doas=[-55, -30, -10, 10, 30, 55], n_sensors=8, n_snapshots=200
    ),
}


def accuracy(
    run: Run,
    name: str,
    estimator: object,
    simulator: Simulator,
    n_trials: int,
    tolerance: float = 2,
) -> str:
    (row,) = sweep(
        {name: estimator},
        simulator,
        n_trials=run.trials or n_trials,
        tolerance=tolerance,
        told_count=[name] if name.endswith(TOLD) else [],
        random_state=SEED,
        n_jobs=run.jobs,
        cache_dir=run.cache,
    )
    return share_cell(row)


def points(run: Run) -> None:
    classical = ("Bartlett", "MVDR", "MUSIC", "Root-MUSIC", "ESPRIT", "Sign-MUSIC", "Tyler-MUSIC")
    robust = (ROBUST_ROOT_MUSIC, "ML", "Robust ML", "Student-t SBL")
    columns = [(point, point, 2) for point in OPERATING_POINTS]
    columns.insert(OPERATING_POINTS.index("pair-4") + 1, ("pair-4, within 1°", "pair-4", 1))
    rows = []
    for name in (*NETWORKS, "MUSIC with MDL", *told(*NETWORKS, *classical, *robust)):
        rows.append({"estimator": name} | {column: None for column, _, _ in columns})
        if run.wants(name):
            estimator = make(name)
            n_trials = 1000 if name in ("Any-array", *told("Any-array", "DAFC", "ML")) else 4000
            for column, point, tolerance in columns:
                # To be told that a scene is empty is to be told the answer.
                if point != "empty" or not name.endswith(TOLD):
                    simulator = operating_point(point)
                    rows[-1][column] = accuracy(
                        run, name, estimator, simulator, n_trials, tolerance
                    )
    update_table(run.output / "points.csv", rows)


def any_array(run: Run) -> None:
    rows = []
    rivals = told("Tyler-MUSIC", "Robust ML", "Student-t SBL")
    for name in ("Any-array", "MUSIC with MDL", *told("Any-array"), *rivals):
        rows.append({"estimator": name})
        for point, tolerance in ANY_ARRAY_POINTS.items() if run.wants(name) else ():
            simulator, n_trials = operating_point(point), 500 if "SBL" in name else 4000
            estimator = make_for(name, simulator)
            rows[-1][point] = accuracy(run, name, estimator, simulator, n_trials, tolerance)
    update_table(run.output / "any-array.csv", rows)


def sparse(run: Run) -> None:
    line = SensorArray(np.array([0, 1, 2, 3, 7, 11]) / 2)
    simulator = WHITE.replace(array=line, doas=np.linspace(-55, 55, 7), snr_db=10, n_snapshots=1000)
    rows = [
        {"estimator": name, "scene accuracy": accuracy(run, name, make(name, line), simulator, 500)}
        for name in run.wanted(told("ML"))
    ]
    if rows:
        update_table(run.output / "sparse.csv", rows)


def beyond(run: Run) -> None:
    names = ["Beamspace", "MUSIC with MDL", *told("Beamspace", "MVDR", "Sign-MUSIC")]
    rows = [{"condition": condition} | dict.fromkeys(names) for condition in BEYOND]
    for name in run.wanted(names):
        estimator = make(name)
        for row, simulator in zip(rows, BEYOND.values(), strict=True):
            row[name] = accuracy(run, name, estimator, simulator, 1000)
    update_table(run.output / "beyond.csv", rows)


def write_calibration(path: Path, name: str, tolerances: dict[str, float], n_trials: int) -> None:
    """Tabulate how often a network's estimates are real, over these operating points together."""
    parts = []
    for point, tolerance in tolerances.items():
        simulator = operating_point(point)
        scenes, network = simulator.sample(n_trials, SEED), make_for(name, simulator)
        angles, confidence = network.set_params(threshold=0.1).predict_with_confidence(scenes.X)
        real = real_detections(scenes.y, angles, confidence, tolerance=tolerance)
        parts.append((confidence.ravel(), real.ravel()))
    confidence, real = np.concatenate(parts, axis=1)
    rows = []
    for tenth in range(1, 10):
        near = np.ceil(confidence * 10) == tenth + 1
        if near.any():
            rows.append(
                {
                    "confidence": f"{tenth / 10} to {(tenth + 1) / 10}",
                    "estimates": int(near.sum()),
                    "mean confidence": f"{confidence[near].mean():.2f}",
                    "share that is real": f"{real[near].mean():.2f}",
                }
            )
    write_rows(path, rows)


def calibration(run: Run) -> None:
    if run.wants("Beamspace"):
        path = run.output / "calibration.csv"
        write_calibration(path, "Beamspace", {"mix": 2}, run.trials or 10_000)


def any_array_calibration(run: Run) -> None:
    if run.wants("Any-array"):
        path = run.output / "any-array-calibration.csv"
        write_calibration(path, "Any-array", dict(ANY_ARRAY_POINTS), run.trials or 2000)


def flags(run: Run) -> None:
    """Tabulate how often the default flags a scene."""
    line = WHITE.replace(n_sensors=8, n_sources=1, snr_db=20, n_snapshots=64)
    cases = {point: operating_point(point) for point in ("mix", "empty", *ANY_ARRAY_POINTS)} | {
        "line of 8": line,
        "line of 8, errors of 1 dB and 5°": line.replace(gain_error_db=1, phase_error_deg=5),
        "line of 8, phases at random": line.replace(phase_error_deg=180),
    }
    row = {}
    for name, simulator in cases.items():
        searched = simulator.searched_elevation is not None
        network = load_pretrained(array=simulator.geometry, elevation=searched)
        with warnings.catch_warnings(action="ignore"):
            found = network.detect(simulator.sample(run.trials or 1000, SEED).X)
        row[name] = f"{np.mean([bool(words) for words in found.flags]):.3f}"
    write_rows(
        run.output / "flags.csv", [{"scenes": k, "share flagged": v} for k, v in row.items()]
    )


def networks(run: Run) -> None:
    rows = []
    for name in NETWORKS:
        rows.append({"network": name.lower()})
        if not run.wants(name):
            continue
        network = make(name)
        runs = [network.training_record_]
        while "continued_from" in runs[0]:
            runs.insert(0, runs[0]["continued_from"])
        record = {k: sum(leg[k] for leg in runs) for k in ("scenes_seen", "seconds", "cpu_seconds")}
        n_weights = sum(np.prod(w.shape) for w in network.model_.trainable_weights)
        rows[-1] |= {
            "weights": f"{n_weights:,}",
            "scenes seen": f"{record['scenes_seen']:,}",
            "minutes": round(record["seconds"] / 60),
            "CPU minutes": round(record["cpu_seconds"] / 60),
            "command": ", then ".join(dict.fromkeys(f"``{leg['command']}``" for leg in runs)),
        }
    update_table(run.output / "networks.csv", rows)


TABLES = {
    table.__name__.replace("_", "-"): table
    for table in (
        *(points, beyond, calibration, precision, coherent, sparse, two_angles),
        *(any_array, any_array_calibration, any_array_precision, flags, networks),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="+", choices=TABLES)
    add_run_arguments(parser)
    parser.add_argument("--trials", type=int, help="scenes in each cell")
    parser.add_argument("--jobs", type=int, help="worker processes")
    parser.add_argument("--cache", type=Path, help="to resume from; empty it when the code changes")
    options = vars(parser.parse_args())
    tables, run = options.pop("tables"), Run(**options)
    with tempfile.TemporaryDirectory() as folder:
        # Two columns that differ only in their tolerance then share their estimates.
        run.cache = run.cache or Path(folder)
        for table in tables:
            TABLES[table](run)


if __name__ == "__main__":
    main()
