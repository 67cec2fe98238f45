"""A position from bearings at known places."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._sphere import azimuth_elevation, unit_vectors
from .._validation import check_number
from .._wording import warn
from ._input import MARGIN_SIGMAS

# WGS 84: the equatorial radius in metres, and the squared eccentricity.
_EQUATOR, _ECCENTRICITY = 6_378_137.0, 6.69437999014e-3
# Standard deviations past which a bearing is wild. One sound bearing in 2,000 is that far off.
_WILD = 3.5
# Another place is a rival if its chi-squared is within this of the best: a fifth as likely.
_RIVAL = 3.2
# This share of the usual range is under the others' errors, at margins of one degree.
_UNDERFOOT = 1e-2
# Nearer than this share of the longest range, a bearing is rounding, and its ellipse has no width.
_COINCIDENT = 1e-4
_MOST_STARTS, _MOST_BEARINGS = 300, 10_000


class Fix(NamedTuple):
    """A position and its covariance, as which it unpacks."""

    position: NDArray
    covariance: NDArray


class PositionFix(Fix):
    """A position, with its uncertainty. It unpacks as ``(position, covariance)``.

    Attributes
    ----------
    position : ndarray of shape (2,)
        x and y in metres, or latitude and longitude in degrees.
    covariance : ndarray of shape (2, 2)
        Square metres, along x and y, or east and north.
    used : bool ndarray of shape (n_bearings,)
        False for a bearing that was missing, or left out as wild.
    residuals : ndarray of shape (n_bearings,)
        Degrees by which each bearing misses the position.
    geographic : bool
        Whether the position is a latitude and a longitude.
    """

    used: NDArray
    residuals: NDArray
    geographic: bool

    def ellipse(self, probability: float = 0.9) -> tuple[float, float, float]:
        """Return the error ellipse's semi-axes in metres, and its long axis from 0 to 180°.

        That direction is measured as the bearings are.
        """
        values, vectors = np.linalg.eigh(self.covariance)
        minor, major = np.sqrt(np.maximum(values, 0) * _chi_squared(probability))
        x, y = vectors[:, 1]
        turn = np.arctan2(x, y) if self.geographic else np.arctan2(y, x)
        return float(major), float(minor), float(np.degrees(turn) % 180)

    def contains(self, point: ArrayLike, probability: float = 0.9) -> bool:
        """Return whether a point, given as ``position`` is, lies in the error ellipse."""
        place = np.asarray(point, dtype=float)
        offset = place - self.position
        if self.geographic:
            offset = _east_north(self.position) @ (_on_earth(place) - _on_earth(self.position))
        return bool(offset @ np.linalg.solve(self.covariance, offset) <= _chi_squared(probability))


def _chi_squared(probability: float) -> float:
    check_number(probability, "probability", 0, 1 - 1e-12, above=True)
    return float(-2 * np.log1p(-probability))


def triangulate(
    places: ArrayLike, bearings: ArrayLike, margins: ArrayLike = 3.0, *, geographic: bool = False
) -> PositionFix:
    """Find the position at which bearings meet, by maximum likelihood.

    Among four or more bearings, a wild one is left out. Three cannot show which is wild, unless it
    points away from the others: the ellipse then grows to match, with a warning.

    Parameters
    ----------
    places : array-like of shape (n_bearings, 2)
        Where each bearing was taken: x and y in metres, or latitude and longitude in degrees.
    bearings : array-like of shape (n_bearings,)
        Degrees, NaN where missing. In metres they are azimuths, from +x towards +y. With
        ``geographic`` they are compass bearings, clockwise from true north.
    margins : float or array-like of shape (n_bearings,), default=3
        Degrees within which each bearing is right nine times in ten, as ``detect`` gives them.
    geographic : bool, default=False
        Whether the places are latitudes and longitudes, on the WGS 84 ellipsoid.

    Returns
    -------
    PositionFix

    Raises
    ------
    ValueError
        If the bearings are parallel within their margins, or meet only behind the stations.

    Examples
    --------
    >>> from skdoa.tracking import triangulate
    >>> fix = triangulate([[0, 0], [100, 0]], [45, 135], margins=2)
    >>> fix.position.round(), round(fix.ellipse()[0], 1)
    (array([50., 50.]), 3.2)
    """
    sites, turns, deviations = _checked(places, bearings, margins, geographic)
    known = np.isfinite(turns)
    lines = _Lines.of(sites[known], turns[known], deviations[known], geographic)
    point, kept, rivals = _consensus(lines)
    misses, covariance = lines.misses(point)[0], lines.covariance(point, kept)

    from scipy.special import chdtri

    # Bearings that agree less than their margins promise widen the ellipse.
    misfit, freedom = float(misses[kept] @ misses[kept]), int(kept.sum()) - 2
    doubt = ""
    if freedom and misfit > chdtri(freedom, 1e-3):
        covariance *= misfit / freedom
        doubt = (
            f"miss one another by {np.sqrt(misfit / freedom):.1f} times what their margins allow"
        )
    own = covariance.copy()
    for rival in rivals:
        way = lines.axes(point) @ (rival - point)
        if way @ np.linalg.solve(own, way) > _chi_squared(0.999):
            # Stretched for the 90% ellipse to hold the rival, with its share of its own error.
            distance = way @ np.linalg.solve(covariance, way)
            covariance += np.outer(way, way) * max(1 / 3 - 1 / distance, 0)
            if lines.have_range(rival, agreeing := lines.agreeing(rival)):
                covariance += lines.covariance(rival, agreeing) / len(rivals)
            doubt = doubt or "agree about as well on another place, if another of them is wild"
    if doubt:
        warn(
            f"The bearings {doubt}, so the ellipse is wider. Check each station's heading, or add "
            "a station."
        )
    fix = PositionFix(*lines.located(point, covariance))
    fix.used, fix.residuals, fix.geographic = known.copy(), np.full(len(known), np.nan), geographic
    fix.used[known] = kept
    fix.residuals[known] = np.degrees(misses * lines.deviations) * (-1 if geographic else 1)
    return fix


def _checked(
    places: ArrayLike, bearings: ArrayLike, margins: ArrayLike, geographic: bool
) -> tuple[NDArray, NDArray, NDArray]:
    sites, turns, widths = (np.asarray(v, dtype=float) for v in (places, bearings, margins))
    if sites.ndim != 2 or sites.shape[1] != 2 or not np.isfinite(sites).all():
        raise ValueError(f"places must be finite, of shape (n_bearings, 2); got {sites.shape}.")
    if turns.shape != (len(sites),) or np.isinf(turns).any():
        raise ValueError(
            f"bearings must hold degrees or NaN for each of the {len(sites)} places; got shape "
            f"{turns.shape}."
        )
    known = np.isfinite(turns)
    check_number(int(known.sum()), "The number of bearings", 2, _MOST_BEARINGS, whole=True)
    if widths.shape in ((), turns.shape):
        widths = np.broadcast_to(widths, turns.shape)
    if widths.shape != turns.shape or not ((widths > 0) & (widths < np.inf))[known].all():
        raise ValueError("margins must be degrees above 0: one number, or one for each bearing.")
    if geographic and (np.abs(sites[:, 0]) > 90).any():
        raise ValueError("A latitude lies beyond ±90°. The order is latitude, longitude.")
    if not np.ptp(sites[known], axis=0).any():
        raise ValueError("All bearings come from one place, so they give no range.")
    return sites, np.radians(turns), np.radians(widths) / MARGIN_SIGMAS[1]


def _on_earth(places: NDArray) -> NDArray:
    """Turn latitudes and longitudes into metres from the Earth's centre."""
    normal = unit_vectors(places[..., 1], places[..., 0])
    radius = _EQUATOR / np.sqrt(1 - _ECCENTRICITY * normal[..., 2:] ** 2)
    return radius * normal * [1, 1, 1 - _ECCENTRICITY]


def _latitude_longitude(point: NDArray) -> NDArray:
    """Return the place on the ellipsoid in this direction from its centre."""
    return azimuth_elevation(point / [1, 1, 1 - _ECCENTRICITY])[..., ::-1]


def _east_north(places: NDArray) -> NDArray:
    latitude, longitude = places[..., 0], places[..., 1]
    return np.stack([unit_vectors(longitude + 90), unit_vectors(longitude, latitude + 90)], axis=-2)


class _Lines(NamedTuple):
    """Bearings in three dimensions, each with unit vectors along it and to its left.

    A point is a place on the plane z = 1, or on the ellipsoid. Either way a bearing is nearly a
    plane through the origin, so two meet along their normals' cross product.
    """

    origins: NDArray
    ahead: NDArray
    left: NDArray
    deviations: NDArray
    centre: NDArray | None

    @classmethod
    def of(cls, sites: NDArray, turns: NDArray, deviations: NDArray, geographic: bool) -> _Lines:
        if geographic:
            east, north = _east_north(sites).swapaxes(0, 1)
            c, s = np.cos(turns)[:, None], np.sin(turns)[:, None]
            return cls(
                _on_earth(sites), s * east + c * north, s * north - c * east, deviations, None
            )
        centre = sites.mean(axis=0)
        ahead, left = (unit_vectors(np.degrees(turns) + turn) for turn in (0, 90))
        origins = np.column_stack([sites - centre, np.ones(len(sites))])
        return cls(origins, ahead, left, deviations, centre)

    def on_surface(self, point: NDArray) -> NDArray:
        if self.centre is None:
            return _on_earth(_latitude_longitude(point))
        return point / point[..., 2:]

    def axes(self, point: NDArray) -> NDArray:
        return _east_north(_latitude_longitude(point)) if self.centre is None else np.eye(3)[:2]

    def located(self, point: NDArray, covariance: NDArray) -> tuple[NDArray, NDArray]:
        if self.centre is None:
            return _latitude_longitude(point), covariance
        return point[:2] + self.centre, covariance

    def misses(self, point: NDArray) -> tuple[NDArray, NDArray]:
        """Return each bearing's error in standard deviations, and how fast a move lessens it."""
        along, across = (((point - self.origins) * v).sum(axis=1) for v in (self.ahead, self.left))
        slopes = along[:, None] * self.left - across[:, None] * self.ahead
        slopes /= ((along**2 + across**2 + 1e-30) * self.deviations)[:, None]
        return -np.arctan2(across, along) / self.deviations, slopes @ self.axes(point).T

    def covariance(self, point: NDArray, kept: NDArray) -> NDArray:
        spread = np.linalg.pinv(self.misses(point)[1][kept])
        return np.asarray(spread @ spread.T)

    def crossing(self, pair: list[int]) -> NDArray | None:
        """Return where two bearings meet, unless that is behind either, or they are parallel."""
        normals = np.cross(self.origins[pair], self.ahead[pair])
        point = np.cross(*(normals / np.linalg.norm(normals, axis=1, keepdims=True)))
        side = point @ self.origins[pair].sum(axis=0) if self.centre is None else point[2]
        if abs(side) < 1e-300:
            return None
        point = self.on_surface(point * np.sign(side))
        ranges = ((point - self.origins[pair]) * self.ahead[pair]).sum(axis=1)
        # Rounding makes parallel bearings meet, very far away.
        if np.linalg.norm(np.diff(self.origins[pair], axis=0)) < _COINCIDENT**2 * ranges.max():
            return None
        # A bearing that passes through the other station meets it there, whatever that one says.
        return point if ranges.min() > max(1e-6, _COINCIDENT * ranges.max()) else None

    def refined(self, point: NDArray, kept: NDArray) -> NDArray:
        """Minimise the kept bearings' squared errors, by Gauss-Newton steps."""
        for _ in range(30):
            misses, slopes = (values[kept] for values in self.misses(point))
            step = np.linalg.lstsq(slopes, misses, rcond=None)[0]
            if np.linalg.norm(slopes @ step) < 1e-4:
                break
            nearest = np.linalg.norm(point - self.origins[kept], axis=1).min()
            step *= min(1, nearest / 2 / np.linalg.norm(step))
            point = self.on_surface(point + step @ self.axes(point))
        return point

    def underfoot(self, point: NDArray) -> NDArray:
        """Return which stations the point lies at, as seen from the others."""
        ranges = np.linalg.norm(point - self.origins, axis=1)
        return np.asarray(ranges < max(_UNDERFOOT * np.median(ranges), _COINCIDENT * ranges.max()))

    def agreeing(self, point: NDArray) -> NDArray:
        """Return which bearings point at a place other than their own."""
        ranges = np.linalg.norm(point - self.origins, axis=1)
        return (np.abs(self.misses(point)[0]) < _WILD) & (ranges > _COINCIDENT * ranges.max())

    def have_range(self, point: NDArray, kept: NDArray) -> bool:
        """Whether the kept bearings' parallax at the point exceeds its own standard deviation."""
        weights, towards = self.deviations[kept] ** -2, (point - self.origins[kept])
        towards = towards @ self.axes(point).T
        towards /= np.linalg.norm(towards, axis=1, keepdims=True) + 1e-300
        return bool(np.linalg.eigvalsh((towards.T * weights) @ towards)[0] > 1)


def _consensus(lines: _Lines) -> tuple[NDArray, NDArray, NDArray]:
    """Return the point on which most bearings agree, which those are, and any rival points."""
    n_bearings = len(lines.origins)
    if n_bearings * (n_bearings - 1) / 2 <= _MOST_STARTS:
        pairs = [list(pair) for pair in combinations(range(n_bearings), 2)]
    else:
        pairs = np.random.default_rng(0).integers(n_bearings, size=(_MOST_STARTS, 2)).tolist()

    def cost(point: NDArray) -> float:
        return float(np.minimum(lines.misses(point)[0] ** 2, _WILD**2).sum())

    starts = sorted((p for p in map(lines.crossing, pairs) if p is not None), key=cost)
    fits = []
    for start in starts[: 1 if n_bearings < 4 else 4]:
        point = start
        # A start takes two bearings for exact, so the others first get twice the allowance.
        for allowance in (2 * _WILD, _WILD):
            misses = np.abs(lines.misses(point)[0])
            kept = misses < allowance
            if kept.sum() < 3:
                # Any two bearings agree, so only one that points away can be called wild.
                kept = misses * lines.deviations < np.pi / 2
            point = lines.refined(point, kept) if kept.sum() > 1 else point
        # Any bearing fits a point at its own station, so a wild one can pull the fit there.
        if (kept & lines.underfoot(point)).any():
            point, kept = start, lines.agreeing(start)
        if kept.sum() > 1:
            fits.append((cost(point), point, kept))
    if fits:
        least, point, kept = min(fits, key=lambda fit: fit[0])
        if lines.have_range(point, kept):
            others = [fit[1] for fit in fits if lines.have_range(*fit[1:])] + starts[:3]
            rivals = [other for other in others if cost(other) < least + _RIVAL]
            return point, kept, np.reshape(rivals, (-1, 3))
    spread = (lines.left.T * lines.deviations**-2) @ lines.left
    if fits or np.linalg.eigvalsh(spread)[1] < 4:
        raise ValueError(
            "The bearings are parallel within their margins, so they give no range. Add one from a "
            "place well off to the side."
        )
    raise ValueError(
        "The bearings do not meet in front of the stations. Check their sense: azimuths run from "
        "+x towards +y, and with geographic=True, clockwise from north."
    )
