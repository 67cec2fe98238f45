"""Scene accuracy at the operating points and beyond, every estimator on the same scenes.

python benchmarks/accuracy.py points beyond calibration precision networks
"""

import argparse
from pathlib import Path

import numpy as np
from _report import write_pivot, write_rows

import skdoa
from skdoa.datasets import OPERATING_POINTS, Simulator, make_doa, operating_point
from skdoa.evaluation import sweep
from skdoa.metrics import matched_rmse, real_detections

# Used for nothing else: not in training, and not in choosing the design.
SEED = 20_260
TOLD = ", told the count"
WHITE = Simulator(clean_share=1, snr_db=20)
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


def contenders() -> dict[str, object]:
    classical = {
        "Bartlett": skdoa.BartlettEstimator,
        "MVDR": skdoa.MVDREstimator,
        "MUSIC": skdoa.MUSICEstimator,
        "Root-MUSIC": skdoa.RootMUSICEstimator,
        "ESPRIT": skdoa.ESPRITEstimator,
    }
    return {
        "Beamspace": skdoa.load_pretrained(),
        "MUSIC with MDL": skdoa.MUSICEstimator(),
        **{name + TOLD: method() for name, method in classical.items()},
        "Sign-MUSIC" + TOLD: skdoa.MUSICEstimator(covariance="sign"),
        "Tyler-MUSIC" + TOLD: skdoa.MUSICEstimator(covariance="tyler"),
        "Student-t SBL" + TOLD: skdoa.SBLEstimator(loss="student-t"),
    }


def compare(estimators: dict, scenarios: dict, n_trials: int, options: argparse.Namespace) -> list:
    return sweep(
        estimators,
        lambda condition: scenarios[condition],
        {"condition": list(scenarios)},
        n_trials=options.trials or n_trials,
        metrics=["scene_accuracy", "resolution_probability", "count_accuracy"],
        told_count=[name for name in estimators if name.endswith(TOLD)],
        random_state=SEED,
        n_jobs=options.jobs,
        cache_dir=options.output / "cache",
    )


def points(options: argparse.Namespace) -> None:
    others = contenders()
    estimators = {"Beamspace": others.pop("Beamspace")}
    estimators |= {name.upper(): skdoa.load_pretrained(name) for name in ("dafc", "cnn", "fc")}
    estimators |= others | {"MDL": skdoa.MDLEnumerator(), "AIC": skdoa.AICEnumerator()}
    rows = compare(estimators, {p: operating_point(p) for p in OPERATING_POINTS}, 4000, options)
    write_rows(options.output / "points-rows.csv", rows)
    # To be told that a scene is empty is to be told the answer.
    fair = [r for r in rows if not (r["condition"] == "empty" and r["estimator"].endswith(TOLD))]
    write_pivot(options.output / "points.csv", fair, "estimator", "condition", "scene_accuracy")


def beyond(options: argparse.Namespace) -> None:
    names = ("Beamspace", "MUSIC with MDL", "MVDR" + TOLD, "Sign-MUSIC" + TOLD)
    estimators = contenders()
    rows = compare({name: estimators[name] for name in names}, BEYOND, 1000, options)
    write_pivot(options.output / "beyond.csv", rows, "condition", "estimator", "scene_accuracy")


def calibration(options: argparse.Namespace) -> None:
    X, y = make_doa(options.trials or 10_000, random_state=SEED)
    angles, confidence = skdoa.load_pretrained(threshold=0.1).predict_with_confidence(X)
    real, rows = real_detections(y, angles, confidence), []
    for tenth in range(1, 10):
        near = np.ceil(confidence * 10) == tenth + 1
        rows.append(
            {
                "confidence": f"{tenth / 10} to {(tenth + 1) / 10}",
                "estimates": int(near.sum()),
                "mean confidence": f"{confidence[near].mean():.2f}",
                "share that is real": f"{real[near].mean():.2f}",
            }
        )
    write_rows(options.output / "calibration.csv", rows)


def precision(options: argparse.Namespace) -> None:
    network, doas, rows = skdoa.load_pretrained(), [-20.3, 25.6], []
    for n_sensors, n_snapshots in ((16, 16), (8, 200), (4, 100), (64, 16)):
        simulator = WHITE.replace(doas=doas, n_sensors=n_sensors, n_snapshots=n_snapshots)
        scenes = simulator.sample(options.trials or 1000, SEED)
        root_music = skdoa.RootMUSICEstimator(n_sources=2).fit(scenes.X)
        music = skdoa.MUSICEstimator(n_sources=2).fit(scenes.X)
        bound = skdoa.bounds.crb(simulator.geometry, doas, 100, 1, n_snapshots)
        rows.append(
            {
                "sensors": n_sensors,
                "snapshots": n_snapshots,
                "Beamspace": matched_rmse(scenes.y, network.predict(scenes.X)),
                "Root-MUSIC": matched_rmse(scenes.y, root_music.predict(scenes.X)),
                "MUSIC": matched_rmse(scenes.y, music.predict(scenes.X)),
                "Cramér-Rao bound": float(np.diag(bound).mean() ** 0.5),
            }
        )
    write_rows(options.output / "precision.csv", rows)


def networks(options: argparse.Namespace) -> None:
    rows = []
    for name in ("beamspace", "dafc", "cnn", "fc"):
        network = skdoa.load_pretrained(name)
        runs = [network.training_record_]
        while "continued_from" in runs[0]:
            runs.insert(0, runs[0]["continued_from"])
        record = {k: sum(run[k] for run in runs) for k in ("scenes_seen", "seconds", "cpu_seconds")}
        n_weights = sum(np.prod(w.shape) for w in network.model_.trainable_weights)
        rows.append(
            {
                "network": name,
                "weights": f"{n_weights:,}",
                "scenes seen": f"{record['scenes_seen']:,}",
                "minutes": round(record["seconds"] / 60),
                "CPU minutes": round(record["cpu_seconds"] / 60),
                "command": ", then ".join(f"``{run['command']}``" for run in runs),
            }
        )
    write_rows(options.output / "networks.csv", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (points, beyond, calibration, precision, networks)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--trials", type=int, help="scenes in each cell")
    parser.add_argument("--jobs", type=int, help="worker processes")
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    for chosen in arguments.parts:
        parts[chosen](arguments)
