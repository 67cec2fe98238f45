"""What the displays share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._optional import import_extra

FLOOR_DB = -50


def new_axes(polar: bool = False) -> Any:
    """Return the axes of a new figure."""
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    return pyplot.figure(figsize=(7, 4.2), layout="constrained").add_subplot(polar=polar)


def literal(text: object) -> str:
    """Keep a user's text from being read as mathematics, or from being hidden in a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def gives_probabilities(estimator: Any) -> bool:
    """Whether an estimator's spectrum is a probability, as opposed to a power."""
    return hasattr(last_step(estimator), "model_")


def last_step(estimator: Any) -> Any:
    """Return the estimator itself, or the end of a Pipeline."""
    return estimator[-1] if hasattr(estimator, "steps") else estimator


def spectrum_of(estimator: Any, X: Any, n_sources: Any = None) -> NDArray | None:
    """Return the spectra that go with ``predict(X, n_sources)``, or None for a root finder."""
    final = last_step(estimator)
    if not hasattr(final, "spectrum"):
        return None
    if final is not estimator and len(estimator) > 1:
        X = estimator[:-1].transform(X)
    return final.spectrum(X) if gives_probabilities(final) else final.spectrum(X, n_sources)


def levels(spectra: NDArray, decibels: bool) -> tuple[NDArray, str]:
    """Return the values to draw, and their label."""
    if not decibels:
        return spectra, "Probability of a source"
    top = spectra.max(axis=-1, keepdims=True)
    relative = np.maximum(spectra / np.where(top > 0, top, 1), 10 ** (FLOOR_DB / 10))
    return 10 * np.log10(relative), "Level below the peak (dB)"
