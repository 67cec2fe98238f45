"""Remake the table of the default estimator's accuracy without a background and with one.

python benchmarks/background.py --output docs/results
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from _contenders import SEED
from _report import write_rows

import skdoa
from skdoa.background import BackgroundEstimator
from skdoa.datasets import Simulator, operating_point
from skdoa.metrics import scene_accuracy

N_BACKGROUNDS, N_SCENES = 10, 50
GAUSSIAN = operating_point("pair-12", texture="gaussian")
FIXED = {"texture": "gaussian", "clean_share": 0, "inr_db": 10, "rho": 0.9, "interference_doa": 20}
ONE_SNAPSHOT = Simulator(n_sensors=8, n_snapshots=1, n_sources=0, clean_share=1)
# The scenes, the snapshots of background, what was different then, and the tolerance in degrees.
ROWS: dict[str, tuple[Simulator, int, dict, float]] = {
    "pair-12, Gaussian interference": (GAUSSIAN, 512, {}, 2),
    "the same, a shorter background": (GAUSSIAN, 64, {}, 2),
    "the same, a very short one": (GAUSSIAN, 16, {}, 2),
    "pair-4, Gaussian interference": (operating_point("pair-4", texture="gaussian"), 512, {}, 2),
    "circle-5, Gaussian interference": (operating_point("circle-5", **FIXED), 512, {}, 5),
    "pair-12": (operating_point("pair-12"), 512, {}, 2),
    "awgn-4": (operating_point("awgn-4"), 512, {}, 2),
    "one snapshot of noise, 8 sensors": (ONE_SNAPSHOT, 512, {}, 2),
    "stale: interference moved by 10°": (GAUSSIAN, 512, {"interference_doa": 10.55}, 2),
    "stale: interference 6 dB weaker": (GAUSSIAN, 512, {"inr_db": 11}, 2),
    "stale: interference 6 dB stronger": (GAUSSIAN, 512, {"inr_db": -1}, 2),
}


def row(simulator: Simulator, length: int, then: dict, tolerance: float) -> dict:
    default, rng = skdoa.load_pretrained(array=simulator.geometry), np.random.default_rng(SEED)
    off = simulator.replace(n_sources=0, doas=None, relative=False, n_snapshots=length, **then)
    results = []
    for _ in range(N_BACKGROUNDS):
        scenes = simulator.sample(N_SCENES, rng)
        found = BackgroundEstimator(default, off.sample(1, rng).X).fit().detect(scenes.X)
        answers = default.predict(scenes.X), found.angles
        scores = [scene_accuracy(scenes.y, angles, tolerance=tolerance) for angles in answers]
        results.append([*scores, found.flagged("background").mean()])
    means = (f"{mean:.3f}" for mean in np.mean(results, axis=0))
    return {"background": length} | dict(zip(("without", "with", "flagged"), means, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    output = parser.parse_args().output
    warnings.simplefilter("ignore")
    write_rows(output / "background.csv", [{"scenes": k} | row(*v) for k, v in ROWS.items()])


if __name__ == "__main__":
    main()
