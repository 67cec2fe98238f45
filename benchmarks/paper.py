"""Run the paper's eight experiments, and write a table and a figure for each.

python benchmarks/paper.py                 # the quick size
python benchmarks/paper.py --size paper    # the paper's; for a cluster or a GPU
python benchmarks/paper.py 2 7             # only these

A rerun skips the sweeps' finished tasks, and the networks already trained.
"""

import argparse
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from _report import Rows, write_rows
from _snapshots import adapted
from scipy import stats

import skdoa
from skdoa.datasets import Simulator, operating_point
from skdoa.evaluation import sweep
from skdoa.peaks import find_peaks
from skdoa.plotting import SweepDisplay, gives_probabilities

GRID = np.arange(-60.0, 61.0)
SEED = 31_415
# Scenes at each point of a curve; behind a mean spectrum; to train each narrow network; and to
# fine-tune each network for another number of snapshots.
SIZES = {"quick": (400, 1000, 200_000, 20_000), "paper": (1_000_000, 2000, 5_000_000, 1_000_000)}
NETWORKS = {"DAFC": skdoa.DAFCEstimator, "CNN": skdoa.CNNEstimator, "FC": skdoa.FCEstimator}
TOLD = ("MVDR, told the count", "Tyler-MUSIC, told the count")
BETAS = {"B0": np.geomspace(1e-6, 1e-3, 6), "default": None, "B1": np.geomspace(1e-3, 1, 6)}
OFFSETS, SEPARATIONS = [1, 2, 3, 5, 8, 12, 20, 30], [2, 4, 6, 8, 12, 16, 20, 30]
SIRS = [-10, -5, 0, 5, 10]
LABELS = {
    "offset": "Distance from the interference (degrees)",
    "separation": "Separation (degrees)",
    "sir_db": "SIR (dB)",
    "n_snapshots": "Snapshots",
}
RESOLUTION = ("resolution_probability", "scene_accuracy")


class ThresholdedMVDR(skdoa.MVDREstimator):
    """MVDR without a count: every peak within 10 dB of the highest."""

    def predict(self, X: np.ndarray) -> np.ndarray:
        angles, heights = find_peaks(self.spectrum(X), self.grid_, self.max_sources)
        return np.sort(np.where(heights >= heights[:, :1] / 10, angles, np.nan), axis=1)


@dataclass
class Lab:
    """The estimators, the sizes, and where results go."""

    n_trials: int
    n_spectra: int
    n_training: int
    n_tuning: int
    output: Path
    n_jobs: int | None
    from_scratch: bool

    @cached_property
    def untrained(self) -> dict[str, Any]:
        return {
            "MVDR": ThresholdedMVDR(grid=GRID),
            TOLD[0]: skdoa.MVDREstimator(grid=GRID),
            TOLD[1]: skdoa.MUSICEstimator(grid=GRID, covariance="tyler"),
            "Beamspace": skdoa.load_pretrained(),
        }

    @cached_property
    def estimators(self) -> dict[str, Any]:
        return {name: skdoa.load_pretrained(name.lower()) for name in NETWORKS} | self.untrained

    def narrow(self, name: str, n_snapshots: int = 16, betas: str = "default") -> Any:
        path = self.output / "narrow" / f"{name}-{n_snapshots}-{betas}-{self.n_training}.skdoa"
        if not path.exists():
            NETWORKS[name](
                width=0.25,
                epochs=self.n_training // 10_000,
                batch_size=125,
                betas=BETAS[betas],
                random_state=0,
                checkpoint_dir=path.parent,
            ).fit_simulator(Simulator(n_snapshots=n_snapshots)).save(path)
        return skdoa.load(path)

    def for_snapshots(self, count: int) -> dict[str, Any]:
        if self.from_scratch:
            return {f"{name}, narrow": self.narrow(name, count) for name in NETWORKS}
        folder = self.output / "adapted"
        return {name: adapted(name.lower(), count, self.n_tuning, folder) for name in NETWORKS}

    def sweep(self, scenario: Any, values: dict, metrics: tuple, estimators: Any = None) -> Rows:
        return sweep(
            estimators or self.estimators,
            scenario,
            values,
            n_trials=self.n_trials,
            metrics=metrics,
            told_count=TOLD,
            random_state=SEED,
            n_jobs=self.n_jobs,
            cache_dir=self.output / "cache",
        )


def panels(n_rows: int, n_columns: int, **options: Any) -> tuple[Any, Any]:
    size = (4.2 * n_columns, 3.1 * n_rows + 0.6)
    return plt.subplots(
        n_rows, n_columns, figsize=size, layout="constrained", squeeze=False, **options
    )


def curves(ax: Any, rows: Rows, x: str, metric: str, title: str, **where: Any) -> None:
    SweepDisplay.from_rows(rows, x=x, metric=metric, where=where, ax=ax)
    ax.set(title=title, xlabel=LABELS[x])
    ax.get_legend().remove()


def share_legend(figure: Any) -> Any:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure


def resolution_panels(axes: Any, rows: Rows, x: str, name: str = "SIR", **where: Any) -> None:
    """Two rows by two columns: each metric at each of two powers."""
    for row, metric in zip(axes, RESOLUTION, strict=True):
        for ax, sir_db in zip(row, (-5, 0), strict=True):
            curves(ax, rows, x, metric, f"{name} {sir_db} dB", sir_db=sir_db, **where)


def rmsd_panels(axes: Any, rows: Rows, title: str, column: str, values: list) -> None:
    for column_axes, value in zip(axes.T, values, strict=True):
        for ax, metric in zip(column_axes, ("rmsd", "empty_share"), strict=True):
            curves(ax, rows, "sir_db", metric, title.format(value), **{column: value})


def mean_rows(values: np.ndarray) -> dict[str, Any]:
    mean, margin = values.mean(axis=0), 1.96 * stats.sem(values)
    return {"value": mean, "low": mean - margin, "high": mean + margin, "std": values.std(axis=0)}


def spectrum_panels(lab: Lab, axes: Any, simulator: Simulator) -> Rows:
    scenes, rows = simulator.sample(lab.n_spectra, SEED), []
    shown = {name: lab.estimators[name] for name in (*NETWORKS, "Beamspace")}
    shown["Beamspace"] = skdoa.load_pretrained(grid=GRID)
    shown["MVDR"] = skdoa.MVDREstimator(grid=GRID).fit(scenes.X)
    tyler = skdoa.MUSICEstimator(grid=GRID, covariance="tyler", n_sources=scenes.y.shape[1])
    shown["Tyler-MUSIC"] = tyler.fit(scenes.X)
    for ax, (name, estimator) in zip(axes.flat, shown.items(), strict=True):
        spectra, label = estimator.spectrum(scenes.X), "Probability"
        if not gives_probabilities(estimator):
            spectra, label = spectra / spectra.max(axis=1, keepdims=True), "Share of the peak"
        summary = mean_rows(spectra)
        mean, spread = summary["value"], summary["std"]
        ax.plot(GRID, mean)
        ax.fill_between(GRID, mean - spread, mean + spread, alpha=0.25, lw=0)
        ax.vlines(scenes.y[0], 0, 1.05, "black", "--", lw=0.8)
        ax.vlines(scenes.params["interference_doa"][0], 0, 1.05, "C3", ":")
        ax.set(title=name, xlabel="Angle (degrees)", ylabel=label, ylim=(0, 1.05))
        for i, angle in enumerate(GRID):
            cells = {key: float(values[i]) for key, values in summary.items()}
            rows.append({"estimator": name, "angle": angle, "metric": "spectrum", **cells})
    return rows


def single(offset: float, sir_db: float) -> Simulator:
    return operating_point("one-5", interference_doa=0.55 + offset, sir_db=sir_db)


def pair(
    separation: float, sir_db: float, background: str = "interference", **changes: Any
) -> Simulator:
    white = {"clean_share": 1, "snr_db": sir_db} if background == "white noise" else {}
    doas = [-separation / 2, separation / 2]
    return operating_point("pair-12", doas=doas, sir_db=sir_db, **changes).replace(**white)


def four(separation: float, sir_db: float) -> Simulator:
    return operating_point("four-5", doas=separation * np.array([-2, -1, 1, 2]), sir_db=sir_db)


def one_source(lab: Lab) -> tuple[Rows, Any]:
    near = lab.sweep(single, {"offset": OFFSETS, "sir_db": [-5, 0]}, RESOLUTION)
    error = lab.sweep(single, {"offset": [5, 30], "sir_db": SIRS}, ("rmsd", "empty_share"))
    figure, axes = panels(2, 4)
    resolution_panels(axes[:, :2], near, "offset")
    rmsd_panels(axes[:, 2:], error, "{}° from the interference", "offset", [5, 30])
    return near + error, share_legend(figure)


def equal_pair(lab: Lab) -> tuple[Rows, Any]:
    values = {"background": ["white noise", "interference"], "separation": SEPARATIONS}
    rows = lab.sweep(pair, values | {"sir_db": [-5, 0]}, RESOLUTION)
    figure, axes = panels(2, 4)
    resolution_panels(axes[:, :2], rows, "separation", "White noise, SNR", background="white noise")
    resolution_panels(
        axes[:, 2:], rows, "separation", "Interference, SIR", background="interference"
    )
    return rows, share_legend(figure)


def pair_spectrum(lab: Lab) -> tuple[Rows, Any]:
    figure, axes = panels(2, 3)
    return spectrum_panels(lab, axes, operating_point("pair-12")), figure


def unequal_pair(lab: Lab) -> tuple[Rows, Any]:
    def unequal(separation: float, sir_db: float) -> Simulator:
        return pair(separation, sir_db, power_offsets_db=[0, 10])

    rows = lab.sweep(unequal, {"separation": SEPARATIONS, "sir_db": [-5, 0]}, RESOLUTION)
    figure, axes = panels(2, 2)
    resolution_panels(axes, rows, "separation", "Weaker source's SIR")
    return rows, share_legend(figure)


def snapshots(lab: Lab) -> tuple[Rows, Any]:
    rows, counts = [], [4, 8, 16, 32, 64]
    for count in counts:
        values = {"n_snapshots": [count], "sir_db": [-5, 0]}
        rows += lab.sweep(
            operating_point("pair-12"), values, RESOLUTION, lab.for_snapshots(count) | lab.untrained
        )
    figure, axes = panels(2, 2)
    resolution_panels(axes, rows, "n_snapshots")
    for ax in axes.flat:
        ax.set_xscale("log", base=2)
        ax.set_xticks(counts, counts)
    return rows, share_legend(figure)


def four_sources(lab: Lab) -> tuple[Rows, Any]:
    rows = lab.sweep(four, {"separation": [5, 20], "sir_db": SIRS}, ("rmsd", "empty_share"))
    figure, axes = panels(2, 5)
    rmsd_panels(axes[:, :2], rows, "Spacing {}°", "separation", [5, 20])
    rows += spectrum_panels(lab, axes[:, 2:], four(20, 0).replace(interference_doa=0.51))
    return rows, share_legend(figure)


def counting(lab: Lab) -> tuple[Rows, Any]:
    scenes = operating_point("count").sample(min(5 * lab.n_trials, 200_000), SEED)
    true, rows = (~np.isnan(scenes.y)).sum(axis=1), []
    counters = {
        "MDL": skdoa.MDLEnumerator().fit(scenes.X).predict,
        "AIC": skdoa.AICEnumerator().fit(scenes.X).predict,
        **{name: lab.estimators[name].predict_count for name in ("DAFC", "Beamspace")},
    }
    figure, axes = panels(2, 2)
    for ax, (name, count) in zip(axes.flat, counters.items(), strict=True):
        found, shares = count(scenes.X), np.zeros((4, 9))
        for row, column in np.ndindex(shares.shape):
            hits = found[true == row + 1] == column
            shares[row, column] = share = hits.mean()
            low, high = stats.binomtest(hits.sum(), len(hits)).proportion_ci(0.95, "wilson")
            cells = {"value": share, "low": low, "high": high}
            rows.append({"estimator": name, "true": row + 1, "counted": column, **cells})
            if share >= 0.005:
                color = "white" if share > 0.5 else "black"
                ax.text(column, row, f"{share:.2f}", ha="center", va="center", color=color, size=8)
        ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
        ax.set_yticks(range(4), range(1, 5))
        title = f"{name}: {np.mean(found == true):.1%} right"
        ax.set(title=title, xlabel="Counted", ylabel="True count", xticks=range(9))
    return rows, figure


def loss_weights(lab: Lab) -> tuple[Rows, Any]:
    rows, source = [], np.abs(GRID - 0.55).argmin()
    elsewhere = np.abs(GRID - GRID[source]) > 2
    for name in BETAS:
        network = lab.narrow("DAFC", betas=name)
        for offset in OFFSETS:
            spectra = network.spectrum(single(offset, -5).sample(lab.n_spectra, SEED).X)
            heights = {"p1": spectra[:, source], "p0": spectra[:, elsewhere].max(axis=1)}
            for metric, values in heights.items():
                rows.append(
                    {"estimator": name, "offset": offset, "metric": metric, **mean_rows(values)}
                )
    figure, axes = panels(1, 2)
    curves(axes[0, 0], rows, "offset", "p1", "Probability at the source")
    curves(axes[0, 1], rows, "offset", "p0", "Highest probability elsewhere")
    return rows, share_legend(figure)


EXPERIMENTS = (
    one_source,
    equal_pair,
    pair_spectrum,
    unequal_pair,
    snapshots,
    four_sources,
    counting,
    loss_weights,
)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("numbers", nargs="*", type=int, metavar="N", help="1 to 8; default: all")
    parser.add_argument("--size", choices=SIZES, default="quick")
    parser.add_argument(
        "--narrow", action="store_true", help="in experiment 5, train narrow networks from scratch"
    )
    parser.add_argument("--jobs", type=int, help="worker processes")
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    if not set(options.numbers) <= set(range(1, 9)):
        parser.error("the experiments are numbered 1 to 8")
    plt.switch_backend("agg")
    lab = Lab(*SIZES[options.size], options.output, options.jobs, options.narrow)
    for number in options.numbers or range(1, 9):
        rows, figure = EXPERIMENTS[number - 1](lab)
        write_rows(options.output / f"experiment-{number}.csv", rows)
        figure.savefig(options.output / f"experiment-{number}.png", dpi=90)
        plt.close(figure)


if __name__ == "__main__":
    main()
