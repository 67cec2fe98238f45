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
from .coverage import one_elevation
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
        With the response learned without that direction, at the peak nearest the label.
    used : bool ndarray of shape (n_captures,)
        Whether the capture was learned from.
    """

    angles: NDArray
    before: NDArray
    after: NDArray
    used: NDArray

    @property
    def is_level(self) -> bool:
        """Whether the sweep had one elevation."""
        return one_elevation(unit_vectors(*self.angles[self.used].T)) is not None


def review(
    captures: Captures, learned: Learned, nominal: SensorArray
) -> tuple[SweepErrors, list[str]]:
    """Return the bearing errors, and the warnings that the sweep deserves."""
    labels, table = captures.directions, learned.table
    # The better half of the frequencies, as a wideband method would favour.
    bins = np.sort(np.argsort(learned.errors)[: (len(learned.errors) + 1) // 2])
    bins = bins[:: -(-len(bins) // 8)]
    frequencies, level = captures.frequencies[bins], table.elevation is not None
    measured = captures.values[bins] * nominal.response(labels, frequencies)
    predicted, gradient = learned.predicted[bins], learned.gradient[bins]

    def without_own(vectors: NDArray, rows: NDArray) -> NDArray:
        change = np.einsum("flnj,knj->fkln", gradient[:, :, rows], vectors - labels[rows])
        waves = nominal.response(vectors, frequencies[:, None])
        return waves * (predicted[:, None, :, rows] + change)

    search, used = _Search(measured, labels, nominal, frequencies, level), learned.used
    before, after = search.locate(nominal.response, np.arange(len(used))), labels.copy()
    after[used] = search.climb(without_own, np.flatnonzero(used), labels[used])[0]
    if not used.all():
        after[~used] = search.locate(table.response, np.flatnonzero(~used))
    heard = np.isfinite(captures.noise).mean(axis=0) >= 0.25
    errors = np.where(heard, [_errors(found, labels, level) for found in (before, after)], np.nan)
    if learned.n_directions == 1:
        errors[1] = np.nan

    here, there = (misfit(measured, table.response(at, frequencies)) for at in (labels, after))
    mislabelled = there.mean(axis=0) < here.mean(axis=0) / 4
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
    left_out = np.sqrt(misfit(captures.values[bins], predicted)[:, used].mean())
    messages = [*_convention(captures.take(learned.used), nominal), *_quality(learned, left_out)]
    messages += _behind(labels[used], learned, nominal)
    if reasons:
        more = f"; and {len(reasons) - _MOST_NAMED} more" * (len(reasons) > _MOST_NAMED)
        messages.append(
            f"Left out of the sweep: {'; '.join(reasons[:_MOST_NAMED])}{more}. Check for a wrong "
            "label, and that the source was on and alone."
        )
    return SweepErrors(captures.angles, errors[0], errors[1], learned.used), messages


def _errors(found: NDArray, labels: NDArray, level: bool) -> NDArray:
    if not level:
        return angle_between(found, labels)
    return (azimuth_elevation(found)[:, 0] - azimuth_elevation(labels)[:, 0] + 180) % 360 - 180


def _name(angles: NDArray, level: bool) -> str:
    return f"{angles[0]:z.1f}°" + ("" if level else f" at elevation {angles[1]:z.1f}°")


class _Search:
    """Finds the direction whose response best matches each of the captures' vectors."""

    def __init__(
        self,
        vectors: NDArray,
        labels: NDArray,
        nominal: SensorArray,
        frequencies: NDArray,
        level: bool,
    ) -> None:
        self._vectors, self._labels, self._frequencies = vectors, labels, frequencies
        self._nominal, self._starts = nominal, labels[spread_out(labels, 360, 1e-3)]
        self._moves = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])[: 3 if level else 5]
        if not level and np.linalg.matrix_rank(labels[:, :2], 1e-6) < 2:
            self._moves = self._moves[[0, 3, 4]]  # A sweep of elevation alone.
        self._stride = np.degrees(min(0.05, 0.2 / (nominal.aperture * frequencies.max())))

    def locate(self, response: Response, rows: NDArray) -> NDArray:
        """Return the peak nearest the label, unless another lobe has under half its misfit."""

        def model(vectors: NDArray, _: NDArray) -> NDArray:
            return response(vectors, self._frequencies[:, None])

        near, left = self.climb(model, rows, self._labels[rows])
        candidates = response(self._starts, self._frequencies)
        plane = self._nominal.response(self._starts, self._frequencies)
        poor = np.flatnonzero(left > 0.01)
        for part in chunks(len(poor), candidates[:, 0].size):
            some, places = rows[poor[part]], poor[part]
            # A mirror image or an alias of the label is the geometry's fault, not the sweep's.
            own = self._nominal.response(self._labels[some], self._frequencies)
            match = _overlaps(self._vectors[..., some], candidates) * (_overlaps(own, plane) < 0.9)
            far, rival = self.climb(model, some, self._starts[match.argmax(axis=1)])
            near[places] = np.where((rival < left[places] / 2)[:, None], far, near[places])
        return near

    def climb(self, model: Response, rows: NDArray, at: NDArray) -> tuple[NDArray, NDArray]:
        """Search by compass, and return the peaks and their misfits.

        ``model(vectors, rows)`` turns (k, n, 3) into responses (n_frequencies, k, n_sensors, n).
        """
        angles, stride = azimuth_elevation(at), np.full(len(at), self._stride)
        left, live = np.empty(len(at)), np.arange(len(at))
        for _ in range(60):
            steps = self._moves[:, None] * stride[live, None]
            steps[..., 0] /= np.maximum(np.abs(np.cos(np.radians(angles[live, 1]))), 0.1)
            trials = angles[live] + steps
            tried = model(unit_vectors(trials[..., 0], trials[..., 1]), rows[live])
            misfits = misfit(self._vectors[:, None, :, rows[live]], tried).mean(axis=0)
            best = misfits.argmin(axis=0)
            angles[live], left[live] = trials[best, np.arange(len(live))], misfits.min(axis=0)
            stride[live[best == 0]] /= 2
            if not len(live := live[stride[live] > 0.004]):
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


def _behind(labels: NDArray, learned: Learned, nominal: SensorArray) -> Iterator[str]:
    """Say so if an array drawn as a line turns out to hear its two sides quite differently."""
    table = learned.table
    if (
        table.elevation is None
        or len(table.frequencies) > 1
        or not np.ptp(nominal.xyz[:, :2], 0).any()
    ):
        return
    low, high = nominal.field_of_view
    ahead = unit_vectors((low + high) / 2)
    behind = labels[labels @ ahead < -0.25]
    if high - low > 180 or not len(behind):
        return
    mirrored = behind - 2 * np.outer(behind @ ahead, ahead)
    if np.median(misfit(table.response(behind, 1.0), table.response(mirrored, 1.0))) > 0.5:
        yield (
            f"The array was taken to be a line, so estimates will lie from {low:.0f}° to "
            f"{high:.0f}°, but the sweep differs behind it. If it is no line, give its positions."
        )


def _quality(learned: Learned, left_out: float) -> Iterator[str]:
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
    elif left_out > _HUGE_ERROR and error > _LARGE_ERROR:
        yield (
            f"No smooth response explains the sweep: a capture left out is {left_out:.0%} off. "
            "Check the labels' order, that the channels keep their phases from one capture to the "
            "next, and that there are no strong echoes or other sources."
        )
