"""Remake the table of how often margins hold the true direction, and how wide they are.

python benchmarks/margins.py --output docs/results
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from _contenders import NETWORKS, SEED, TOLD, Run, add_run_arguments, make, told
from _report import update_table

import skdoa
from skdoa.datasets import ANY_ARRAY_POINTS, OPERATING_POINTS, operating_point

ERRORS = {"gain_error_db": 1, "phase_error_deg": 5}
# The estimator, the channels' errors and the number of scenes.
COLUMNS = {
    "Default": ("Default", {}, 1000),
    "Default, 1 dB and 5°": ("Default", ERRORS, 1000),
    "MUSIC with MDL": ("MUSIC with MDL", {}, 250),
    **{name: (name, {}, 250) for name in told("MUSIC", "ML")},
    "DAFC": ("DAFC", {}, 250),
}


def cell(name: str, array: skdoa.SensorArray, X: np.ndarray, y: np.ndarray) -> str:
    """Return the coverage, and the median margin over the errors' 90th percentile."""
    elevation = y.ndim == 3
    if name == "Default":
        estimator = skdoa.load_pretrained(array=array, **{"elevation": True} if elevation else {})
    else:
        estimator = make(name, array, elevation)
        estimator = estimator if name in NETWORKS else estimator.fit(X)
    space = skdoa.directions.direction_space(array, None, elevation or None)
    truth = space.to_vectors(y)
    counts = np.isfinite(truth[..., 0]).sum(axis=1)
    found = estimator.detect(X, counts if name.endswith(TOLD) else None)
    apart = space.distance(space.to_vectors(found.angles)[:, :, None], truth[:, None])
    reported = np.isfinite(found.margin)
    errors, margin = np.nan_to_num(apart, nan=180).min(axis=2)[reported], found.margin[reported]
    return f"{np.mean(errors <= margin):.2f} ({np.median(margin) / np.quantile(errors, 0.9):.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_run_arguments(parser)
    parser.add_argument("--recordings", type=Path, default=Path("../shared/recordings"))
    options = parser.parse_args()
    run = Run(options.only, options.skip, options.output)
    warnings.simplefilter("ignore")

    rows = []
    for point in [*(p for p in OPERATING_POINTS if p != "empty"), *ANY_ARRAY_POINTS]:
        rows.append({"scenes": point} | dict.fromkeys(COLUMNS))
        for column in run.wanted(COLUMNS):
            name, errors, n_scenes = COLUMNS[column]
            if name != "DAFC" or point in OPERATING_POINTS:
                simulator = operating_point(point, **errors)
                scenes = simulator.sample(n_scenes, random_state=SEED)
                rows[-1][column] = cell(name, simulator.geometry, scenes.X, scenes.y)
    rows.append({"scenes": "usrp-line"} | dict.fromkeys(COLUMNS))
    for path in options.recordings.glob("usrp-line/*.npz"):
        measured = np.load(path)
        array, y = skdoa.ULA(4, float(measured["spacing"])), measured["y"].reshape(-1, 1)
        for column in run.wanted(["Default", "MUSIC with MDL", *told("MUSIC", "ML")]):
            rows[-1][column] = cell(column, array, measured["X"], y)
    update_table(run.output / "margins.csv", rows)


if __name__ == "__main__":
    main()
