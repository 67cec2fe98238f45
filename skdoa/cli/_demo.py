"""``skdoa demo``."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._optional import import_extra
from ..arrays import URA
from ..classical import MUSICEstimator, MVDREstimator
from ..datasets import ANY_ARRAY_POINTS, Scenes, Simulator, operating_point
from ..metrics import scene_accuracy
from ..neural import load_pretrained
from ..plotting import SkyMapDisplay, SpectrumDisplay
from ._console import check_plot, save_plot

SUMMARY = "Locate weak sources beside strong interference, and compare with MVDR and MUSIC."
EXAMPLES = ("", "--plot demo.png")
_N_SCENES = 300
_CONDITIONS = {
    "panel-16": "panel of 16: the paper's mix",
    "circle-16": "ring of 16: the paper's mix",
    "pair-12": "line: two sources, as above",
    "count": "line: one to four sources",
    "empty": "line: interference alone",
    "mix": "line: the paper's mix",
}
_METHODS = ("Network", "MVDR", "MUSIC")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    parser.add_argument("--plot", metavar="FILE", help="also draw the scenes' spectra")


def _degrees(angles: NDArray) -> str:
    if angles.ndim == 1:
        cells = [f"{angle:z8.1f}" for angle in angles[~np.isnan(angles)]]
    else:
        cells = [f"  ({a:z.0f}, {e:z.0f})" for a, e in angles[~np.isnan(angles[:, 0])]]
    return "".join(cells) or "  no source"


def _estimators(scenes: Scenes) -> dict[str, Any]:
    geometry: dict[str, Any] = {"array": scenes.array, "elevation": scenes.elevation}
    classical = (method(**geometry).fit(scenes.X) for method in (MVDREstimator, MUSICEstimator))
    return dict(zip(_METHODS, (load_pretrained(**geometry), *classical), strict=True))


def _show(simulator: Simulator, description: str) -> tuple[Scenes, dict[str, Any]]:
    scene = simulator.sample(1, random_state=0)
    estimators = _estimators(scene)
    print(f"{description}\n\n  {'True angles':<12}{_degrees(scene.y[0])}")
    for name, estimator in estimators.items():
        print(f"  {name:<12}{_degrees(estimator.predict(scene.X)[0])}")
    print()
    return scene, estimators


def run(options: argparse.Namespace) -> None:
    """Simulate, estimate and print."""
    check_plot(options.plot)
    pair = operating_point("pair-12")
    line = _show(
        pair,
        "A line of 16 sensors, 16 snapshots, and spiky interference between two sources\n"
        "that are each 5 dB weaker. No method is told the count; MVDR and MUSIC use MDL.",
    )
    sky = _show(
        pair.replace(
            array=URA(4, 4),
            doas=[[-60, 40], [110, 55]],
            relative=False,
            interference_doa=20,
            interference_elevation=50,
        ),
        "A 4 x 4 panel, with the interference at (azimuth, elevation) = (20, 50).",
    )
    print(f"Share of {_N_SCENES} scenes with the right count and every angle within 2 degrees")
    print(f"({ANY_ARRAY_POINTS['panel-16']:g} on the panel). The manual has stronger rivals.\n")
    print(f"  {'':<29}" + "".join(f"{name:>9}" for name in _METHODS))
    for point, label in _CONDITIONS.items():
        scenes = operating_point(point).sample(_N_SCENES, random_state=1)
        answers = (estimator.predict(scenes.X) for estimator in _estimators(scenes).values())
        tolerance = ANY_ARRAY_POINTS.get(point, 2)
        scores = [scene_accuracy(scenes.y, angles, tolerance=tolerance) for angles in answers]
        print(f"  {label:<29}" + "".join(f"{score:9.2f}" for score in scores))
    if options.plot:
        pyplot = import_extra("matplotlib.pyplot", "plot", "--plot")
        figure = pyplot.figure(figsize=(11, 6.6), layout="constrained")
        upper, lower = figure.subfigures(2)
        _draw_spectra(upper, *line)
        _draw_sky_maps(lower, *sky)
        save_plot(figure, options.plot)


def _draw_spectra(figure: Any, scene: Scenes, estimators: dict[str, Any]) -> None:
    axes = figure.subplots(1, 3)
    for ax, (name, estimator) in zip(axes, estimators.items(), strict=True):
        ax.axvline(scene.params["interference_doa"][0], color="C3", ls=":", label="Interference")
        SpectrumDisplay.from_estimator(estimator, scene.X, scene.y, name="Spectrum", ax=ax)
        ax.set(title=f"{name} on a line", xlim=(-40, 40))
    axes[0].get_legend().set_loc("center left")
    for ax in axes[1:]:
        ax.get_legend().remove()


def _draw_sky_maps(figure: Any, scene: Scenes, estimators: dict[str, Any]) -> None:
    axes = figure.subplots(1, 3, subplot_kw={"polar": True})
    for ax, (name, estimator) in zip(axes, estimators.items(), strict=True):
        SkyMapDisplay.from_estimator(estimator, scene.X, scene.y, ax=ax)
        ax.set(title=f"{name} on a panel", xlabel="")
        ax.get_legend().remove()
    figure.supxlabel(
        "The sky above the panel: ○ truth, + estimate. The interference is at (20°, 50°).",
        fontsize="medium",
    )
