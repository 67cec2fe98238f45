"""A finder's parameters, and their checks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.frozen import FrozenEstimator

from .._validation import MAX_SENSORS, check_choice, check_number
from .._wording import option
from ..arrays import stated_sensors
from ..base import DirectionEstimator, SceneEstimator
from ..directions import Elevation

NETWORKS = ("beamspace", "any-array", "dafc", "cnn", "fc")
CLASSICAL = {
    "mvdr": "MVDREstimator",
    "bartlett": "BartlettEstimator",
    "music": "MUSICEstimator",
    "root-music": "RootMUSICEstimator",
    "esprit": "ESPRITEstimator",
    "sbl": "SBLEstimator",
    "ml": "MLEstimator",
}
METHODS = (*NETWORKS, *CLASSICAL, "evidence")


def is_trained(estimator: Any) -> bool:
    """Say whether this is a network with weights, which a clone would lose."""
    return hasattr(estimator, "fit_simulator") and estimator.__sklearn_is_fitted__()


class Settings(SceneEstimator):
    """What each stage of the pipeline reads of a `DirectionFinder`."""

    def __init__(
        self,
        array: Any = None,
        estimator: Any = None,
        *,
        n_sources: int | None = None,
        elevation: Elevation = None,
        calibrator: Any = None,
        remove_dc: bool = False,
        band: Any = None,
        sample_rate: float | None = None,
        background: Any = None,
        tracker: Any = None,
        positions: ArrayLike | None = None,
        frequency: float | None = None,
        speed: float | None = None,
        channels: Sequence[int] | slice | None = None,
        conjugate: bool = False,
        scan_range: tuple[float, float] | None = None,
        grid: Any = None,
        threshold: float | None = None,
        covariance: str | None = None,
        subarray_size: int | None = None,
        max_sources: int | None = None,
        heading: float | None = None,
    ) -> None:
        self.array = array
        self.estimator = estimator
        self.n_sources = n_sources
        self.elevation = elevation
        self.calibrator = calibrator
        self.remove_dc = remove_dc
        self.band = band
        self.sample_rate = sample_rate
        self.background = background
        self.tracker = tracker
        self.positions = positions
        self.frequency = frequency
        self.speed = speed
        self.channels = channels
        self.conjugate = conjugate
        self.scan_range = scan_range
        self.grid = grid
        self.threshold = threshold
        self.covariance = covariance
        self.subarray_size = subarray_size
        self.max_sources = max_sources
        self.heading = heading

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        # A clone would lose the weights and the gains, which are settings here.
        if is_trained(self.estimator) and not isinstance(self.estimator, FrozenEstimator):
            twin.estimator = self.estimator._shallow_copy()
        if hasattr(self.calibrator, "gains_"):
            twin.calibrator = self.calibrator.adapted()
        return twin

    def _check_params(self) -> None:
        stated_sensors(self.array)
        if self.array is not None and self.positions is not None:
            raise ValueError("array and positions both state the geometry. Give one of them.")
        if not isinstance(self._method, DirectionEstimator):
            check_choice(self.estimator, "estimator, if not one of skdoa's,", (None, *METHODS))
        if hasattr(self._method, "estimator") and hasattr(self._method, "background"):
            raise ValueError("Give a BackgroundEstimator's estimator and background to the finder.")
        check_number(self.n_sources, "n_sources", 0, MAX_SENSORS, whole=True, optional=True)
        if not hasattr(self.tracker, "track"):
            check_choice(self.tracker, "tracker, if not a Tracker,", (None, True, False))
        check_number(self.heading, "heading", optional=True)
        for name in ("sample_rate", "frequency", "speed"):
            check_number(getattr(self, name), name, 0, above=True, optional=True)
        for name in ("remove_dc", "conjugate"):
            check_choice(getattr(self, name), name, (True, False))
        if isinstance(self.band, str):
            check_choice(self.band, "band, if not (low, high),", ("scan",))
        elif self.scan_range is not None:
            raise ValueError('scan_range applies to band="scan". Leave it out.')

    @property
    def _method(self) -> Any:
        """The estimator or its name, without the wrapper that keeps it fitted through a clone."""
        frozen = isinstance(self.estimator, FrozenEstimator)
        return self.estimator.estimator if frozen else self.estimator

    @property
    def _is_counted(self) -> bool:
        """Whether the count is stated, here or on the estimator."""
        counts = (self.n_sources, getattr(self.estimator, "_stated_count", None))
        return any(count is not None for count in counts)

    @property
    def _takes_covariances(self) -> bool:
        return (self.covariance or getattr(self.estimator, "covariance", None)) == "precomputed"

    def _refuse(self, case: str, *names: str) -> None:
        """Refuse each of these parameters that was set, since it would be ignored."""
        for name in names:
            if (value := getattr(self, name)) is not None and value is not False:
                raise ValueError(f"{option(name)} does not apply to {case}. Leave it out.")
