"""What the displays share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._optional import import_extra
from .._pipelines import last_step, last_steps_input

FLOOR_DB = -50
MARGIN_LABEL = "90% margin"


def new_figure(height: float = 4.2) -> Any:
    """Return an empty figure."""
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    return pyplot.figure(figsize=(7, height), layout="constrained")


def new_axes(polar: bool = False) -> Any:
    """Return the axes of a new figure."""
    return new_figure().add_subplot(polar=polar)


def printable(text: object) -> str:
    """Replace what no font or SVG file can hold: control characters and undecodable bytes."""
    return "".join(
        c if c.isprintable() or c == "\n" else " " if c.isspace() else "\N{REPLACEMENT CHARACTER}"
        for c in str(text)
    )


def literal(text: object) -> str:
    r"""Return text, such as a file's name, that matplotlib will show as it is.

    It is neither read as mathematics nor hidden in a legend, and control characters and
    undecodable bytes are replaced.

    Examples
    --------
    >>> from skdoa.plotting import literal
    >>> print(literal("$5\tand $6"))
    \$5 and \$6
    """
    escaped = printable(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def gives_probabilities(estimator: Any) -> bool:
    """Return whether the spectrum of an estimator, or Pipeline, is a probability or a power."""
    return hasattr(last_step(estimator), "fit_simulator")


def spectrum_of(estimator: Any, X: Any, n_sources: Any = None) -> NDArray | None:
    """Return the spectra that go with ``predict(X, n_sources)``, or None if the method has none.

    The estimator may be inside a Pipeline or a finished search.
    """
    final = last_step(estimator)
    if not hasattr(final, "spectrum"):
        return None
    X = last_steps_input(estimator, X)
    return final.spectrum(X) if gives_probabilities(final) else final.spectrum(X, n_sources)


def results(estimator: Any, X: Any, n_sources: Any) -> tuple[NDArray | None, dict[str, Any]]:
    """Return an estimator's spectra, and the other arguments that every display takes from it."""
    final, X = last_step(estimator), last_steps_input(estimator, X)
    shared = {
        "estimates": final.predict(X, n_sources=n_sources),
        "grid": final.grid_,
        "decibels": not gives_probabilities(final),
    }
    return spectrum_of(final, X, n_sources), shared


def one_scenes_results(estimator: Any, X: Any, n_sources: Any) -> dict[str, Any]:
    """Return the arguments of a display of one scene."""
    if np.ndim(X) == 3 and np.shape(X)[0] != 1:
        raise ValueError("X has several scenes. Pass one, X[0], or use BearingTimeDisplay.")
    final, X = last_step(estimator), last_steps_input(estimator, X)
    if not hasattr(final, "detect"):
        spectrum, shared = results(final, X, n_sources)
        return shared | {"spectrum": spectrum}
    found = final.detect(X, n_sources=n_sources)
    return {
        "grid": final.grid_,
        "spectrum": spectrum_of(final, X, n_sources),
        "estimates": found.angles,
        "margins": getattr(found, "margin", None),
        "decibels": not gives_probabilities(final),
    }


def check_margins(margins: ArrayLike, n_estimates: int) -> NDArray:
    """Return one scene's margins, which are NaN where there is none."""
    values = np.ravel(margins).astype(float)
    if len(values) != n_estimates or (values < 0).any():
        raise ValueError(
            f"margins must hold degrees, 0 or more, for each of the {n_estimates} entries of "
            f"estimates; got {values.tolist()}."
        )
    return np.minimum(values, 180)


def draw_mesh(ax: Any, x: NDArray, y: NDArray, values: NDArray, decibels: bool) -> Any:
    """Draw `levels` as colour."""
    limits = {} if decibels else {"vmin": 0, "vmax": 1}
    return ax.pcolormesh(x, y, values, cmap="Blues", rasterized=True, **limits)


def levels(spectra: NDArray, decibels: bool) -> tuple[NDArray, str]:
    """Return the values to draw, and their label."""
    if not decibels:
        return spectra, "Probability of a source"
    top = spectra.max(axis=-1, keepdims=True)
    relative = np.maximum(spectra / np.where(top > 0, top, 1), 10 ** (FLOOR_DB / 10))
    return 10 * np.log10(relative), "Level below the peak (dB)"
