"""A chunk's spectra, as functions of direction that a space can search."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._algebra import quadratic_form
from ..directions import Objective
from ._scanner import Scanner

Spectrum = Callable[[NDArray], NDArray]

# Past this many values, a matrix is not copied for each of its scene's peaks.
_LARGEST_COPY = 64**2


class QuadraticSpectrum:
    """The spectrum ``a^H M a`` or its reciprocal, in the form that is fastest to search.

    Parameters
    ----------
    matrices : ndarray of shape (n_scenes, n_sensors, n_sensors)
        ``M``, Hermitian and positive semidefinite.
    reciprocal : bool, default=False
        Whether the spectrum is ``1 / (a^H M a)``.

    Examples
    --------
    >>> import numpy as np
    >>> from skdoa import ULA
    >>> from skdoa.classical import QuadraticSpectrum
    >>> QuadraticSpectrum(np.eye(4)[None], reciprocal=True)(ULA(4).steering([0, 30]))
    array([[0.25, 0.25]])
    """

    def __init__(self, matrices: NDArray, *, reciprocal: bool = False) -> None:
        self.matrices, self.reciprocal = np.asarray(matrices, dtype=complex), reciprocal

    def __call__(self, steering: NDArray) -> NDArray:
        """Return (n_scenes, n) values, for steering (n_sensors, n) or (n_scenes, n_sensors, n)."""
        return self._from_form(quadratic_form(self.matrices, steering))

    def _from_form(self, form: NDArray) -> NDArray:
        # Rounding can take a form that should vanish just below zero.
        return 1 / np.maximum(form, 1e-15) if self.reciprocal else np.maximum(form, 0)


def scan(spectrum: Spectrum, scanner: Scanner, n_scenes: int) -> NDArray:
    """Return a spectrum at a scanner's points, of shape (n_scenes, n_points)."""
    if isinstance(spectrum, QuadraticSpectrum):
        return spectrum._from_form(scanner.beams(spectrum.matrices))
    return np.hstack([_checked(spectrum, block, n_scenes) for _, block in scanner.blocks()])


def landscape(spectrum: Spectrum, scanner: Scanner, n_scenes: int) -> tuple[NDArray, Objective]:
    """Return a smooth function with the spectrum's peaks: at the scanner's points, and anywhere."""
    if isinstance(spectrum, QuadraticSpectrum):
        # The form is smooth where its reciprocal is a spike.
        form = scanner.prepare(spectrum.matrices)
        form = -form if spectrum.reciprocal else form
        return scanner.on_points(form), form_objective(scanner, form)
    values = scan(spectrum, scanner, n_scenes)
    positive = (values > 0).all(axis=1, keepdims=True)

    def smooth(heights: NDArray) -> NDArray:
        return np.where(positive, -1 / np.maximum(heights, 1e-300), heights)

    def everywhere(vectors: NDArray) -> NDArray:
        return smooth(_checked(spectrum, scanner.steering(vectors), n_scenes))

    return smooth(values), _for_some_scenes(everywhere, n_scenes)


def form_objective(scanner: Scanner, prepared: NDArray) -> Objective:
    """Return a scanner's form as the objective of a search."""
    if prepared.size <= _LARGEST_COPY * len(prepared):
        return lambda vectors, rows: scanner.at(prepared[rows], vectors)
    return _for_some_scenes(lambda vectors: scanner.at(prepared, vectors), len(prepared))


def _for_some_scenes(function: Callable[[NDArray], NDArray], n_scenes: int) -> Objective:
    """Adapt a function of one row of vectors a scene to rows that skip and repeat scenes."""

    def objective(vectors: NDArray, rows: Any) -> NDArray:
        scene = np.arange(n_scenes)[rows]
        slot = np.arange(len(scene)) - np.searchsorted(scene, scene)
        padded = np.tile(vectors[0], (n_scenes, slot.max() + 1, 1, 1))
        padded[scene, slot] = vectors
        return function(padded.reshape(n_scenes, -1, 3)).reshape(padded.shape[:3])[scene, slot]

    return objective


def _checked(spectrum: Spectrum, steering: NDArray, n_scenes: int) -> NDArray:
    values = np.real(spectrum(steering)).astype(float, copy=False)
    if values.shape != (n_scenes, steering.shape[-1]):
        raise ValueError(
            "The function from make_spectrum must give a value for each scene and direction, here "
            f"of shape {(n_scenes, steering.shape[-1])}, but gave {values.shape}."
        )
    if np.isnan(values).any():
        raise ValueError("The function from make_spectrum gave NaN.")
    return values
