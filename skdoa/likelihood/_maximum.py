"""The directions of greatest likelihood, under either model of the sources."""

from __future__ import annotations

from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._algebra import adjoint, diagonal, power
from .._validation import check_choice, chunks
from .._wording import either
from ..directions import DirectionSpace
from ._coarray import count_baselines, most_uncorrelated_sources
from ._deterministic import deterministic
from ._projection import LEAST_RESIDUAL, unit_trace
from ._scan import Scan
from ._search import Fits, Search, join
from ._stochastic import correlated, principal_cost, uncorrelated

MODELS = ("stochastic", "deterministic")
# Too many errs towards a longer search, and towards the model that assumes less.
_ASSUMED_SNAPSHOTS = 1000
# A source whose signal-to-noise ratio in a beam has faded to this has no direction.
_FADED = 1e-4
# Two uncorrelated sources are one, below both this squared sine between them and this evidence.
_SPLIT, _SPLIT_EVIDENCE = 1e-2, 1.0
# With more sensors than this for each source and the noise, sidelobes trap no search.
_AMPLE_SENSORS = 16


class LikelihoodFit(NamedTuple):
    """Sources in white noise, in the units of the covariance.

    Attributes
    ----------
    directions : ndarray of shape (n_scenes, n_sources, 3)
        Unit vectors, strongest first, padded with NaN.
    powers : ndarray of shape (n_scenes, n_sources)
        Of the waveforms. 0 where absent.
    noise : ndarray of shape (n_scenes,)
        At each sensor.
    uncorrelated : bool ndarray of shape (n_scenes,)
        Whether the fit takes the sources as uncorrelated.
    """

    directions: NDArray
    powers: NDArray
    noise: NDArray
    uncorrelated: NDArray


def most_sources(space: DirectionSpace, model: str = "stochastic") -> int:
    """Return the most sources that a model can fit with an array.

    Examples
    --------
    >>> from skdoa import SensorArray
    >>> from skdoa.directions import direction_space
    >>> space = direction_space(SensorArray([0, 0.5, 2, 3]))
    >>> most_sources(space), most_sources(space, "deterministic")
    (6, 3)
    """
    check_choice(model, "model", MODELS)
    return most_uncorrelated_sources(space) if model == "stochastic" else space.array.n_sensors - 1


def check_identifiable(space: DirectionSpace, model: str, n_sources: float) -> None:
    """Refuse more sources than the model can fit, with the reason."""
    if n_sources <= (most := most_sources(space, model)):
        return
    reason = "The deterministic model needs more sensors than sources."
    if model == "stochastic":
        spacings = count_baselines(space)
        reason = (
            f"Their coarray has {spacings} distinct spacings, which give {2 * spacings} numbers, "
            f"and each source has {space.n_angles + 1} unknowns."
        )
    elif (more := most_sources(space)) > most:
        other = either("With model='stochastic',", "Under the stochastic model,")
        reason += f" {other} this array allows {more} uncorrelated ones."
    raise ValueError(
        f"{n_sources:g} sources need more than these {space.array.n_sensors} sensors. {reason} "
        f"Ask for at most {most} sources."
    )


def maximize_likelihood(
    space: DirectionSpace | Scan,
    covariance: NDArray,
    n_sources: ArrayLike,
    model: str = "stochastic",
    n_snapshots: ArrayLike | None = None,
) -> LikelihoodFit:
    """Search for the directions that make each scene's covariance likeliest.

    Sources are added from a coarse scan, moved together off the grid, and exchanged while that
    helps. Where the fit leaves more unexplained than chance would, the search widens. It is not
    exhaustive.

    Parameters
    ----------
    space : DirectionSpace or Scan
        The array, and the directions that hold all the sources. A `Scan` of them saves laying
        them out at each call.
    covariance : ndarray of shape (n_scenes, n_sensors, n_sensors)
        At any scale. A scene of zeros has no sources.
    n_sources : int or array-like of shape (n_scenes,)
        At most `most_sources`.
    model : {"stochastic", "deterministic"}, default="stochastic"
        Gaussian sources, which are taken as uncorrelated unless the Bayesian information criterion
        favours a full covariance; or unknown waveforms.
    n_snapshots : int or array-like of shape (n_scenes,), optional
        Behind each covariance, for that criterion and to judge a fit. By default 1,000.

    Returns
    -------
    LikelihoodFit

    Examples
    --------
    >>> import numpy as np
    >>> from skdoa import UCA
    >>> from skdoa.directions import direction_space
    >>> ring = direction_space(UCA(8, 0.6))
    >>> echo = ring.array.steering([20, 140]) @ [1, 0.5j]
    >>> fit = maximize_likelihood(ring, np.outer(echo, echo.conj())[None], 2, "deterministic")
    >>> ring.to_angles(fit.directions).round(2), fit.powers.round(2)
    (array([[ 20., 140.]]), array([[1.  , 0.25]]))
    """
    scan = space if isinstance(space, Scan) else Scan(space)
    unit, trace = unit_trace(covariance)
    n_scenes, n_sensors = unit.shape[:2]
    counts = np.broadcast_to(n_sources, n_scenes) * (trace > 0)
    check_choice(model, "model", MODELS)
    check_identifiable(scan.space, model, counts.max())
    snapshots = np.broadcast_to(
        _ASSUMED_SNAPSHOTS if n_snapshots is None else n_snapshots, n_scenes
    )
    width = max(1, counts.max())
    directions, powers = np.full((n_scenes, width, 3), np.nan), np.zeros((n_scenes, width))
    noise, independent = np.full(n_scenes, 1 / n_sensors), np.zeros(n_scenes, bool)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for part in chunks(len(alike), max(n_sensors**2, len(scan.points), 2**9)):
            rows = alike[part]
            problem = _Problem(scan, unit[rows], int(count), snapshots[rows])
            fit = problem.stochastic() if model == "stochastic" else problem.deterministic()
            directions[rows, :count], powers[rows, :count], noise[rows], independent[rows] = fit
    order = np.argsort(-powers, axis=1, stable=True)
    return LikelihoodFit(
        np.take_along_axis(directions, order[..., None], axis=1),
        np.take_along_axis(powers, order, axis=1) * trace[:, None],
        noise * trace,
        independent,
    )


class _Problem:
    """Scenes of unit trace, with one number of sources."""

    def __init__(
        self, scan: Scan, covariance: NDArray, n_sources: int, n_snapshots: NDArray
    ) -> None:
        self.n_sources, self.n_snapshots = n_sources, n_snapshots
        self.scenes, self.n_sensors = np.arange(len(covariance)), covariance.shape[1]
        self.search = Search(scan, deterministic, covariance, scan.beams(covariance), n_snapshots)
        self.rank = min(n_sources, self.n_sensors - 1)

    def deterministic(self) -> LikelihoodFit:
        return self._described(self.search, self._searched(self.search, self.scenes))

    def stochastic(self) -> LikelihoodFit:
        count, search = self.n_sources, self.search._replace(criterion=uncorrelated)
        fits = self._searched(search, self.scenes)
        result = self._described(search, fits)
        if not 1 < count < self.n_sensors:
            return result
        # The floor keeps a price on correlations when there are only a few snapshots.
        price = np.maximum(np.log(self.n_snapshots), 3) * count * (count - 1) / 2
        to_beat = fits.cost - price / self.n_snapshots
        if not len(hopeful := np.flatnonzero(self._least_cost < to_beat)):
            return result
        general = self.search._replace(criterion=correlated)
        rivals = general.converge(Fits.at(hopeful, fits.directions[hopeful]))
        if len(poor := self._poorly_fitted(general, rivals)):
            found = self._searched(self.search, poor)
            rivals = join(rivals, general.converge(found)).best()
        rivals = rivals.take(rivals.cost < to_beat[rivals.scene])
        for kept, other in zip(result, self._described(general, rivals), strict=True):
            kept[rivals.scene] = other
        return result

    def _searched(self, search: Search, scenes: NDArray) -> Fits:
        """Search narrowly, and then ever more widely in the scenes that are still poorly fitted."""
        count = self.n_sources
        fits = search.build(scenes, count, n_rivals=1, n_peaks=2)
        if self.n_sensors > _AMPLE_SENSORS * (count + 1):
            return fits
        attempts = [partial(search.build, n_rivals=3, n_peaks=6)]
        if count > 1 and not search.has_levels:
            attempts = [
                partial(search.scatter, n_starts=32),
                partial(search.build, n_rivals=8, n_peaks=8),
                partial(search.scatter, n_starts=min(10 * count**2, 128)),
            ]
        for attempt in attempts:
            if not len(poor := self._poorly_fitted(search, fits)):
                break
            fits = join(fits, attempt(poor, count)).best()
        return fits

    @cached_property
    def _principal_powers(self) -> NDArray:
        return np.linalg.eigvalsh(self.search.covariance)[:, -self.rank :]

    @cached_property
    def _least_cost(self) -> NDArray:
        """The stochastic cost with arbitrary steering vectors, which no fit can beat."""
        return principal_cost(self._principal_powers, self.n_sensors)[0]

    def _poorly_fitted(self, search: Search, fits: Fits) -> NDArray:
        """Return the scenes that arbitrary steering vectors would fit better, beyond chance."""
        size, rank, count = self.n_sensors, self.rank, self.n_sources
        if search.criterion is deterministic:
            residual = 1 - self._principal_powers[fits.scene].sum(axis=1)
            least = np.log((np.maximum(residual, 0) + LEAST_RESIDUAL) / size)
            gap = (fits.cost / size - least) * (size - rank)
        else:
            gap = fits.cost - self._least_cost[fits.scene]
        fitted = count * search.scan.space.n_angles + (count if search.has_levels else count**2)
        # Over all the snapshots the gap is half a chi-squared, whose variance equals its mean.
        mean = max(2 * size * rank - rank**2 - fitted, 1) / 2
        spare = np.maximum(self.n_snapshots[fits.scene] - rank, 1)
        return fits.scene[spare * gap > mean + 2.5 * np.sqrt(mean)]

    def _merged(self, fits: Fits, steering: NDArray) -> NDArray:
        """Return the signal-to-noise ratios, with a source that the fit has split made whole."""
        snr, norms = np.exp(fits.levels), power(steering).sum(axis=1)
        unlike = 1 - power(adjoint(steering) @ steering) / (
            norms[:, :, None] * norms[:, None] + 1e-300
        )
        certainty = np.sqrt(self.n_snapshots[fits.scene])
        for first, second in combinations(range(self.n_sources), 2):
            pair, apart = snr[:, [first, second]], unlike[:, first, second]
            # About the pair's second eigenvalue, over the noise's uncertainty.
            evidence = pair.min(axis=1) * norms[:, first] * apart * certainty
            rows = np.flatnonzero((apart < _SPLIT) & (evidence < _SPLIT_EVIDENCE))
            snr[rows, first] = snr[rows, second] = 0
            snr[rows, np.where(pair[rows].argmax(axis=1), second, first)] = pair[rows].sum(axis=1)
        return snr

    def _described(self, search: Search, fits: Fits) -> LikelihoodFit:
        steering, split = search.split(fits)
        if search.has_levels:
            noise = split.residual / self.n_sensors
            powers = self._merged(fits, steering) * noise[:, None]
        else:
            noise = split.residual / (self.n_sensors - self.n_sources)
            powers = diagonal(split.waveforms)
        present = powers * power(steering).sum(axis=1) > _FADED * noise[:, None]
        directions = np.where(present[..., None], fits.directions, np.nan)
        return LikelihoodFit(
            directions, powers * present, noise, np.full(len(noise), search.has_levels)
        )
