"""``skdoa demo``."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._optional import import_extra
from ..classical import MUSICEstimator, MVDREstimator
from ..datasets import Scenes, operating_point
from ..neural import load_pretrained
from ..plotting import SpectrumDisplay
from ._console import check_plot, load_tensorflow, save_plot

SUMMARY = "Locate two weak sources beside strong interference, and compare with MVDR and MUSIC."
EXAMPLES = ("", "--plot demo.png")
_N_SCENES = 500
_CONDITIONS = {
    "pair-12": "two sources, as above",
    "count": "one to four sources",
    "empty": "interference alone",
    "mix": "the paper's mix",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    parser.add_argument("--plot", metavar="FILE", help="also draw the scene's spectra")


def _degrees(angles: NDArray) -> str:
    return "".join(f"{angle:z8.1f}" for angle in angles[~np.isnan(angles)]) or "  no source"


def run(options: argparse.Namespace) -> None:
    """Simulate, estimate and print."""
    check_plot(options.plot)
    load_tensorflow()
    scene = operating_point("pair-12").sample(1, random_state=0)
    estimators = {
        "Beamspace": load_pretrained(),
        "MVDR": MVDREstimator().fit(scene.X),
        "MUSIC": MUSICEstimator().fit(scene.X),
    }
    print("One scene: 16 sensors, 16 snapshots, and spiky interference between two sources")
    print("that are each 5 dB weaker. No method is told the count; MVDR and MUSIC use MDL.\n")
    print(f"  {'True angles':<12}{_degrees(scene.y[0])}")
    for name, estimator in estimators.items():
        print(f"  {name:<12}{_degrees(estimator.predict(scene.X)[0])}")

    print(f"\nShare of {_N_SCENES} scenes with the right count and every angle within 2 degrees:\n")
    print(f"  {'':<22}" + "".join(f"{name:>11}" for name in estimators))
    for point, label in _CONDITIONS.items():
        scenes = operating_point(point).sample(_N_SCENES, random_state=1)
        scores = [estimator.score(scenes.X, scenes.y) for estimator in estimators.values()]
        print(f"  {label:<22}" + "".join(f"{score:11.2f}" for score in scores))
    if options.plot:
        _plot(estimators, scene, options.plot)


def _plot(estimators: dict[str, Any], scene: Scenes, path: str) -> None:
    pyplot = import_extra("matplotlib.pyplot", "plot", "--plot")
    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    for ax, (name, estimator) in zip(axes, estimators.items(), strict=True):
        ax.axvline(scene.params["interference_doa"][0], color="C3", ls=":", label="Interference")
        SpectrumDisplay.from_estimator(estimator, scene.X, scene.y, name="Spectrum", ax=ax)
        ax.set(title=name, xlim=(-40, 40))
    axes[0].get_legend().set_loc("center left")
    for ax in axes[1:]:
        ax.get_legend().remove()
    save_plot(figure, path)
