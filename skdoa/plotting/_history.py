"""A recording of any length, kept small enough to draw."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._pipelines import last_step
from .._validation import ChannelWarning, check_number
from ..base import take_scenes
from ._bearing_time import BearingTimeDisplay
from ._common import gives_probabilities, literal, spectrum_of
from ._sky_map import SkyMapDisplay
from ._spectrum import SpectrumDisplay

if TYPE_CHECKING:
    from ..diagnostics import Detections
    from ..finder._pipeline import Step

_MOST_VALUES = 2**23


class History:
    """Collects results batch by batch, and draws them with the display that suits.

    When it is full it drops every other scene, so that its memory stays level.

    Parameters
    ----------
    n_sources : int, optional
        The count that the estimator was told, if any.
    max_scenes : int, default=1000
        The most that are kept; fewer on a grid of over 8,000 points.

    Examples
    --------
    >>> from skdoa import MUSICEstimator
    >>> from skdoa.datasets import make_doa
    >>> from skdoa.plotting import History
    >>> X, _ = make_doa(300, random_state=0)
    >>> music, history = MUSICEstimator().fit(X), History(max_scenes=100)
    >>> for batch in (X[:150], X[150:]):
    ...     history.add(music, batch, music.predict(batch))
    >>> history.plot().times[:3]
    array([0., 4., 8.])
    """

    def __init__(self, n_sources: int | None = None, max_scenes: int = 1000) -> None:
        check_number(max_scenes, "max_scenes", 4, whole=True)
        self.n_sources, self.max_scenes = n_sources, max_scenes
        self._kept: dict[int, tuple[Any, ...]] = {}
        self._n_seen, self._stride = 0, 1
        self._grid: NDArray | None = None
        self._decibels, self._timed = True, False

    def add(
        self,
        estimator: Any,
        X: ArrayLike | None,
        angles: ArrayLike,
        times: ArrayLike | None = None,
        *,
        margins: ArrayLike | None = None,
        ids: ArrayLike | None = None,
    ) -> None:
        """Keep a share of one batch.

        Parameters
        ----------
        estimator : estimator or Pipeline
            Fitted. The first batch's sets the grid, and spectra on any other are left out.
        X : array-like of shape (n_scenes, n_sensors, n_snapshots), or None
            The scenes. With None, only their angles are drawn.
        angles : array-like of shape (n_scenes, width) or (n_scenes, width, 2)
            As ``predict`` gave them.
        times : array-like of shape (n_scenes,), optional
            By default the scenes are numbered as they come.
        margins, ids : array-like of shape (n_scenes, width), optional
            Each angle's margin in degrees, and its identity from a tracker.
        """
        found, grid = np.asarray(angles, dtype=float), last_step(estimator).grid_
        if self._grid is None:
            self._grid, self._decibels = grid, not gives_probabilities(estimator)
            self._timed = times is not None
        numbers = self._n_seen + np.arange(len(found))
        moments = np.asarray(numbers if times is None else times, dtype=float)
        if moments.shape != numbers.shape:
            raise ValueError(f"times must have one value for each of the {len(found)} scenes.")
        self._n_seen += len(found)
        most = min(self.max_scenes, max(4, _MOST_VALUES // len(self._grid)))
        while self._n_seen > most * self._stride:
            self._stride *= 2
            self._kept = {n: row for n, row in self._kept.items() if n % self._stride == 0}
        rows, spectra = np.flatnonzero(numbers % self._stride == 0), None
        if len(rows) and X is not None and np.array_equal(grid, self._grid):
            scenes = np.asarray(X).reshape(len(found), *np.shape(X)[-2:])
            spectra = spectrum_of(estimator, scenes[rows], self.n_sources)
        for i, row in enumerate(rows):
            spectrum = None if spectra is None else spectra[i].copy()
            beside = (None if v is None else np.array(np.asarray(v)[row]) for v in (margins, ids))
            self._kept[numbers[row]] = moments[row], found[row].copy(), spectrum, *beside

    def _add_step(self, step: Step, scanned: bool) -> None:
        """Keep a share of a finder's batch, with the spectra of the channels that were used."""

        def add(estimator: Any, X: NDArray | None, found: Detections) -> None:
            times = found.scene if found.time is None else found.time
            self.add(estimator, X, found.angles, times, margins=found.margin, ids=found.ids)
            self._timed = found.time is not None

        if scanned:
            # The bands' spectra would be drawn over each other, and thinning could drop a band.
            for number in np.unique(step.found.scene):
                bands = step.found.take(step.found.scene == number)
                names = [n for n in ("angles", "margin", "ids") if getattr(bands, n) is not None]
                joined = {name: np.concatenate(getattr(bands, name))[None] for name in names}
                add(step.parts[0].estimator, None, bands.take(0)._replace(**joined))
            return
        [(_, estimator, X, _)], found = step.parts, step.found
        faults = found.faults if X.dtype.kind == "c" else None
        for rows, kept, twin in estimator._working_groups(faults, self.n_sources or 0):
            scenes = take_scenes(X, rows, kept, estimator._takes_covariances)
            # Where elevation was searched, the plane's spectrum would mislead.
            in_plane = not found.flagged("elevation")[rows].all()
            # The finder has already named the faulty channels.
            with warnings.catch_warnings(action="ignore", category=ChannelWarning):
                add(twin, scenes if in_plane else None, found.take(rows))

    def plot(
        self, title: str | None = None, time_label: str | None = None
    ) -> SpectrumDisplay | SkyMapDisplay | BearingTimeDisplay:
        """Draw one scene's spectrum or sky map, or several against time. The title stays text."""
        if self._grid is None or not self._kept:
            raise ValueError("There is no scene to plot.")
        grid = self._grid
        kept = sorted(self._kept.values(), key=lambda row: row[0])
        times, angles, spectra, margins, ids = zip(*kept, strict=True)
        shared: dict[str, Any] = {"estimates": _stacked(angles), "decibels": self._decibels}
        display: SpectrumDisplay | SkyMapDisplay | BearingTimeDisplay
        if len(times) > 1:
            label = time_label or ("Time (s)" if self._timed else "Scene")
            display = BearingTimeDisplay.from_predictions(
                grid,
                _stacked(spectra),
                times=times,
                time_label=label,
                margins=_stacked(margins),
                ids=_stacked(ids, -1),
                **shared,
            )
        elif grid.ndim == 2:
            display = SkyMapDisplay.from_predictions(grid, spectra[0], margins=margins[0], **shared)
        else:
            polar = bool(np.ptp(grid) > 180)
            display = SpectrumDisplay.from_predictions(
                grid, spectra[0], polar=polar, margins=margins[0], **shared
            )
        if title is not None:
            display.figure_.suptitle(literal(title))
        return display


def _stacked(rows: tuple[NDArray | None, ...], blank: float = np.nan) -> NDArray | None:
    """Stack rows, with a blank where one is short or missing."""
    present = [row for row in rows if row is not None]
    if not present:
        return None
    stack = np.full((len(rows), *max(present, key=len).shape), blank)
    for target, row in zip(stack, rows, strict=True):
        if row is not None:
            target[: len(row)] = row
    return stack
