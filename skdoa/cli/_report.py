"""An estimate's results, as text and as a picture."""

from __future__ import annotations

import json
import math
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..plotting import BearingTimeDisplay, SpectrumDisplay
from ..plotting._common import gives_probabilities, literal, spectrum_of
from ._console import save_plot

_MAX_DRAWN_SCENES = 1000


def _present(values: NDArray) -> list[list[float]]:
    # Adding 0 turns -0.0 into 0.0.
    return [[v for v in row if not math.isnan(v)] for row in (values.round(3) + 0).tolist()]


class Printer:
    """Writes a line for each scene, as "table", "json" or "csv"."""

    def __init__(self, style: str) -> None:
        self._style, self._started = style, False

    def write(self, numbers: NDArray, angles: NDArray, confidence: NDArray | None) -> None:
        """Write a batch, after the heading if it is the first."""
        width = angles.shape[1]
        lines = [] if self._started else self._heading(width, confidence is not None)
        self._started = True
        beliefs = [None] * len(angles) if confidence is None else _present(confidence)
        for number, found, belief in zip(numbers.tolist(), _present(angles), beliefs, strict=True):
            lines.append(self._line(number, found, belief, width))
        sys.stdout.write("\n".join(lines) + "\n")
        sys.stdout.flush()

    def _heading(self, width: int, confident: bool) -> list[str]:
        if self._style == "csv":
            kinds = ("angle", "confidence")[: 1 + confident]
            return [
                ",".join(["scene,count", *(f"{k}_{i + 1}" for k in kinds for i in range(width))])
            ]
        if self._style == "table":
            return ["scene  sources  angles in degrees" + " (confidence)" * confident]
        return []

    def _line(
        self, number: int, angles: list[float], belief: list[float] | None, width: int
    ) -> str:
        if self._style == "json":
            row = {"scene": number, "angles": angles, "count": len(angles)}
            return json.dumps(row if belief is None else row | {"confidence": belief})
        if self._style == "csv":
            blanks = [""] * (width - len(angles))
            cells = [number, len(angles), *angles, *blanks]
            return ",".join(map(str, cells if belief is None else [*cells, *belief, *blanks]))
        shown = [f"{angle:z7.2f}" for angle in angles]
        if belief is not None:
            shown = [f"{text} ({p:.0%})" for text, p in zip(shown, belief, strict=True)]
        return f"{number:5d}  {len(angles):7d}  {'  '.join(shown) or 'no source'}"


class Picture:
    """Keeps evenly spread scenes, so that a plot's memory does not grow with the recording."""

    def __init__(
        self, n_scenes: int, seconds_per_scene: float | None, n_sources: int | None
    ) -> None:
        self._stride = math.ceil(n_scenes / _MAX_DRAWN_SCENES)
        self._numbers = np.arange(0, n_scenes, self._stride)
        self._seconds, self._n_sources = seconds_per_scene, n_sources
        self._layers: dict[str, NDArray] = {}

    def add(self, estimator: Any, numbers: NDArray, X: NDArray, angles: NDArray) -> None:
        """Keep this batch's share."""
        kept = numbers % self._stride == 0
        if kept.any():
            spectra = spectrum_of(estimator, X[kept], self._n_sources)
            for name, values in (("angles", angles[kept]), ("spectra", spectra)):
                if values is not None:
                    if name not in self._layers:
                        self._layers[name] = np.full((len(self._numbers), values.shape[1]), np.nan)
                    self._layers[name][numbers[kept] // self._stride] = values

    def save(self, estimator: Any, path: str, title: str) -> None:
        """Draw one scene's spectrum, polar for a full circle; or else bearing against time."""
        grid, spectra = estimator.grid_, self._layers.get("spectra")
        shared: dict[str, Any] = {
            "estimates": self._layers.get("angles", np.full((len(self._numbers), 1), np.nan)),
            "decibels": not gives_probabilities(estimator),
        }
        if len(self._numbers) == 1:
            polar = bool(np.ptp(grid) > 180)
            figure = SpectrumDisplay.from_predictions(grid, spectra, polar=polar, **shared).figure_
        else:
            times = self._numbers * (self._seconds or 1)
            label = "Time (s)" if self._seconds else "Scene"
            figure = BearingTimeDisplay.from_predictions(
                grid, spectra, times=times, time_label=label, **shared
            ).figure_
        figure.suptitle(literal(title))
        save_plot(figure, path)
