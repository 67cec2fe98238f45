"""How well a learned response does on directions left out, and what is wrong with a sweep."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._sphere import angle_between, azimuth_elevation, unit_vectors
from ..._validation import chunks
from .._geometries import SensorArray
from .captures import Captures
from .learning import Learned, common_gains
from .regression import misfit, spread_out

Response = Callable[[NDArray, NDArray], NDArray]

# Relative RMS errors: one that costs a small array degrees, and one that spoils any answer.
_LARGE_ERROR, _HUGE_ERROR = 0.1, 0.4
# Degrees between directions that sample the ripple of a scatterer two wavelengths off.
_FINE_STEP = np.degrees(1 / 4)
_MOST_NAMED = 4


class SweepWarning(UserWarning):
    """A sweep is too coarse, or some of its captures do not fit their labels."""


class SweepErrors(NamedTuple):
    """The bearing error in each capture of a sweep.

    Errors are degrees of azimuth, with a sign, if the sweep had one elevation. Otherwise they are
    great-circle degrees. They are NaN for a capture without a source.

    Attributes
    ----------
    angles : ndarray of shape (n_captures, 2)
        The labels' azimuth and elevation.
    before : ndarray of shape (n_captures,)
        With the nominal array.
    after : ndarray of shape (n_captures,)
        With the response learned without that direction, to first order.
    used : bool ndarray of shape (n_captures,)
        Whether the capture was learned from.
    """

    angles: NDArray
    before: NDArray
    after: NDArray
    used: NDArray


def review(
    captures: Captures, learned: Learned, nominal: SensorArray
) -> tuple[SweepErrors, list[str]]:
    """Return the bearing errors, and the warnings that the sweep deserves."""
    labels, table = captures.directions, learned.table
    # The better half of the frequencies, as a wideband method would favour.
    bins = np.sort(np.argsort(learned.errors)[: (len(learned.errors) + 1) // 2])
    bins = bins[:: -(-len(bins) // 8)]
    frequencies, level = captures.frequencies[bins], table.elevation is not None
    waves = nominal.response(labels, frequencies)
    measured, predicted = captures.values[bins] * waves, learned.predicted[bins] * waves
    # The left-out error is laid on the full fit, which then stands for the fit without it.
    fitted = table.response(labels, frequencies)
    as_if = fitted + _like(measured, fitted) - _like(predicted, fitted)
    as_if[..., ~learned.used] = measured[..., ~learned.used]
    search = _Search(labels, nominal, frequencies, level)
    before, after = search.locate(nominal.response, measured), search.locate(table.response, as_if)
    heard = np.isfinite(captures.noise).mean(axis=0) >= 0.25
    errors = np.where(heard, [_errors(found, labels, level) for found in (before, after)], np.nan)
    if learned.n_directions == 1:
        errors[1] = np.nan

    elsewhere = misfit(measured, table.response(after, frequencies)).mean(axis=0)
    mislabelled = elsewhere < misfit(measured, fitted).mean(axis=0) / 4
    found = azimuth_elevation(after)
    reasons = [
        f"capture {captures.numbers[row]}, labelled {_name(captures.angles[row], level)}, "
        + (
            "holds no source"
            if not heard[row]
            else f"looks like {_name(found[row], level)}"
            if mislabelled[row]
            else "fits no direction"
        )
        for row in np.flatnonzero(~learned.used)
    ]
    messages = [*_convention(captures.take(learned.used), nominal), *_quality(learned)]
    if reasons:
        more = f"; and {len(reasons) - _MOST_NAMED} more" * (len(reasons) > _MOST_NAMED)
        messages.append(
            f"Left out of the sweep: {'; '.join(reasons[:_MOST_NAMED])}{more}. Check for a wrong "
            "label, and that the source was on and alone."
        )
    return SweepErrors(captures.angles, errors[0], errors[1], learned.used), messages


def _like(vectors: NDArray, model: NDArray) -> NDArray:
    """Give vectors along axis -2 the model's phase, and an RMS of 1."""
    turn = np.exp(1j * np.angle((vectors.conj() * model).sum(axis=-2, keepdims=True)))
    return vectors * turn / np.sqrt((np.abs(vectors) ** 2).mean(axis=-2, keepdims=True) + 1e-300)


def _errors(found: NDArray, labels: NDArray, level: bool) -> NDArray:
    if not level:
        return angle_between(found, labels)
    return (azimuth_elevation(found)[:, 0] - azimuth_elevation(labels)[:, 0] + 180) % 360 - 180


def _name(angles: NDArray, level: bool) -> str:
    return f"{angles[0]:z.1f}°" + ("" if level else f" at elevation {angles[1]:z.1f}°")


class _Search:
    """Finds the direction whose response best matches each capture."""

    def __init__(
        self, labels: NDArray, nominal: SensorArray, frequencies: NDArray, level: bool
    ) -> None:
        self._labels, self._frequencies, self._level = labels, frequencies, level
        self._nominal, self._starts = nominal, labels[spread_out(labels, 360, 1e-3)]
        self._stride = min(0.1, 0.2 / (nominal.aperture * frequencies.max()))

    def locate(self, response: Response, vectors: NDArray) -> NDArray:
        """Return the peak nearest the label, unless another lobe has under half its misfit."""
        near, left = self._climb(response, vectors, self._labels)
        best, candidates = np.empty(len(near), int), response(self._starts, self._frequencies)
        plane = self._nominal.response(self._starts, self._frequencies)
        for rows in chunks(len(near), candidates[:, 0].size):
            own = self._nominal.response(self._labels[rows], self._frequencies)
            # A mirror image or an alias of the label is the geometry's fault, not the sweep's.
            alike = _overlaps(own, plane) > 0.9
            best[rows] = np.where(alike, 0, _overlaps(vectors[..., rows], candidates)).argmax(
                axis=1
            )
        rows = np.flatnonzero(left > 0.01)
        if len(rows):
            far, rival = self._climb(response, vectors[..., rows], self._starts[best[rows]])
            near[rows] = np.where((rival < left[rows] / 2)[:, None], far, near[rows])
        return near

    def _climb(self, response: Response, vectors: NDArray, at: NDArray) -> tuple[NDArray, NDArray]:
        """Search by compass: step to the best neighbour, or halve the stride."""
        moves = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])[: 3 if self._level else 5]
        angles, stride = azimuth_elevation(at), np.full(len(at), np.degrees(self._stride))
        left, rows = np.empty(len(at)), np.arange(len(at))
        for _ in range(60):
            steps = moves[:, None] * stride[rows, None]
            steps[..., 0] /= np.maximum(np.abs(np.cos(np.radians(angles[rows, 1]))), 0.1)
            trials = angles[rows] + steps
            tried = response(
                unit_vectors(trials[..., 0], trials[..., 1]), self._frequencies[:, None]
            )
            misfits = misfit(vectors[:, None, :, rows], tried).mean(axis=0)
            best = misfits.argmin(axis=0)
            angles[rows], left[rows] = trials[best, np.arange(len(rows))], misfits.min(axis=0)
            stride[rows[best == 0]] /= 2
            if not len(rows := rows[stride[rows] > 0.004]):
                break
        return unit_vectors(*angles.T), left


def _overlaps(first: NDArray, second: NDArray) -> NDArray:
    """Return the mean squared cosine between all pairs of vectors with an RMS of 1."""
    return (np.abs(first.conj().swapaxes(1, 2) @ second) ** 2).mean(axis=0) / first.shape[1] ** 2


def _convention(captures: Captures, nominal: SensorArray) -> Iterator[str]:
    """Say so if the labels fit the array far better when mirrored or turned."""
    index, weights = len(captures.frequencies) // 8, np.ones(len(captures.angles))
    frequency, (azimuth, elevation) = captures.frequencies[index], captures.angles.T
    measured = captures.values[index] * nominal.response(captures.directions, frequency)

    def left(sign: int, turn: int) -> float:
        waves = nominal.response(unit_vectors(sign * azimuth + turn, elevation), frequency)
        return common_gains(measured * waves.conj(), weights)[1]

    if (as_given := left(1, 0)) < 0.3 or len(azimuth) < 5:
        return
    turns = sorted(range(-165, 181, 15), key=abs)
    sign, turn = min(((s, t) for t in turns for s in (1, -1)), key=lambda c: round(left(*c), 6))
    if left(sign, turn) < 0.6 * as_given:
        change = ["negated"] * (sign < 0) + [f"turned by about {turn}°"] * (turn != 0)
        yield (
            f"The sweep fits the array's geometry far better with its azimuths "
            f"{' and '.join(change)}. Angles will follow the labels as given. They should be the "
            "source's as the array sees it: a turntable at +10° puts the source at -10°. Check "
            "also the order of the channels, and the sign of I and Q."
        )


def _quality(learned: Learned) -> Iterator[str]:
    error, step = float(np.median(learned.errors)), learned.gaps.step
    if learned.n_directions < 3:
        yield (
            "The sweep is too coarse to learn more than the channels' gains, or to test them. Add "
            "directions, about 10° apart."
        )
    elif error > _LARGE_ERROR and step > _FINE_STEP:
        yield (
            f"The sweep is too coarse for this array: between its directions, about {step:.0f}° "
            f"apart, the response may be {error:.0%} off. Measure at steps of 10° or less."
        )
    elif error > _HUGE_ERROR:
        yield (
            f"No smooth response explains the sweep: a capture left out is {error:.0%} off. Check "
            "the labels' order, that the channels keep their phases from one capture to the next, "
            "and that there are no strong echoes or other sources."
        )
