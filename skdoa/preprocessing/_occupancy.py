"""From the covariance at each frequency to the bands that separate signals fill."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ._spectra import window

_FALSE_ALARMS = 1e-4
# How unlike two signatures may be: of one direction, of neighbouring bins under an echo, and of
# one channel that holds several sources.
_SAME, _TURNING, _MIXED = 0.02, 0.1, 0.3


@dataclass
class _Span:
    """Bins from ``start`` up to ``stop``, their summed coherences, and their highest power."""

    start: int
    stop: int
    signature: NDArray
    peak: float

    @property
    def width(self) -> int:
        return self.stop - self.start

    def joined(self, higher: _Span) -> _Span:
        signature = self.signature + higher.signature
        return _Span(self.start, higher.stop, signature, max(self.peak, higher.peak))


def find_bands(sums: NDArray, n_frames: float, reach: float) -> list[tuple[int, int]]:
    """Return each signal's first bin, and the one after its last.

    ``sums`` are from ``n_frames`` frames. A signal may have gaps of ``reach`` bins.
    """
    powers = np.einsum("fii->fi", sums).real
    # Without the floor, a loud signal's leakage would be coherent everywhere in a noiseless scene.
    powers = powers + 1e-7 * powers.max(axis=0) + 1e-300
    i, j = np.triu_indices(sums.shape[1], 1)
    scale = powers**-0.5
    pairs = sums[:, i, j] * (scale[:, i] * scale[:, j])
    power = (powers / powers.mean(axis=0)).mean(axis=1)
    chance = 3 * len(i) / n_frames
    spans = _pieces(pairs, power, _occupied(pairs, n_frames))
    n_before = 0
    while len(spans) != n_before:
        n_before, joined = len(spans), spans[:1]
        for span in spans[1:]:
            if _belong_together(joined[-1], span, power, chance, reach):
                joined[-1] = joined[-1].joined(span)
            else:
                joined.append(span)
        spans = joined
    spans = _without_skirts(spans, len(pairs), chance)
    return _without_seams([_trimmed(span, pairs, power, chance) for span in spans], spans, power)


def _occupied(pairs: NDArray, n_frames: float) -> NDArray:
    """Mark the coherent bins: first singly, and then in ever wider runs of those that remain."""
    from scipy.special import gammainccinv

    size, n_pairs = pairs.shape
    squared = window(size) ** 2
    likeness = np.abs(np.fft.fft(squared)[1:8] / squared.sum()) ** 2
    threshold = gammainccinv(n_pairs, _FALSE_ALARMS / (2 * size))
    occupied, width = np.zeros(size, bool), 1
    while width <= size:
        # The window makes neighbouring bins alike, so a run holds fewer independent ones.
        variance = width + 2 * likeness @ np.maximum(width - np.arange(1, 8), 0)
        running = np.cumsum(np.vstack([pairs[:1] * 0, pairs * ~occupied[:, None]]), axis=0)
        starts = np.arange(0, size - width + 1, max(1, width // 4))
        total = running[starts + width] - running[starts]
        found = n_frames * (total.real**2 + total.imag**2).sum(axis=1) > threshold * variance
        for start in starts[found].tolist():
            occupied[start : start + width] = True
        width *= 4
    return occupied


def _pieces(pairs: NDArray, power: NDArray, occupied: NDArray) -> list[_Span]:
    """Cut the occupied bins at each dip in power where the signature changes."""
    cuts = np.diff(occupied)
    cuts[:-1] |= (power[1:-1] < power[:-2]) & (power[1:-1] <= power[2:])
    starts = np.r_[0, 1 + np.flatnonzero(cuts)]
    signatures, peaks = np.add.reduceat(pairs, starts), np.maximum.reduceat(power, starts)
    units = signatures / (np.linalg.norm(signatures, axis=1, keepdims=True) + 1e-300)
    smooth = (units[1:] * units[:-1].conj()).sum(axis=1).real > 1 - _TURNING
    smooth &= power[starts[1:] - 1] > np.minimum(peaks[1:], peaks[:-1]) / 10
    smooth &= occupied[starts[1:]] == occupied[starts[:-1]]
    return [
        _Span(start, stop, pairs[start:stop].sum(axis=0), power[start:stop].max())
        for start, stop in pairwise([0, *starts[1:][~smooth].tolist(), len(pairs)])
        if occupied[start]
    ]


def _unlikeness(a: _Span, b: _Span, chance: float) -> float:
    """Return one minus the cosine between two signatures, less what noise would give."""
    first, second = (np.vdot(s.signature, s.signature).real + 1e-150 for s in (a, b))
    doubt = chance * (a.width / first + b.width / second)
    return float(1 - np.vdot(a.signature, b.signature).real / (first * second) ** 0.5 - doubt)


def _belong_together(a: _Span, b: _Span, power: NDArray, chance: float, reach: float) -> bool:
    gap, (weaker, stronger) = b.start - a.stop, sorted((a, b), key=lambda span: span.peak)
    sidelobe = weaker.peak < stronger.peak / 10 and gap < stronger.width / 2
    if gap > max(reach, max(a.width, b.width) / 4) and not sidelobe:
        return False
    valley = gap > reach or power[a.stop - 1 : b.start + 1].min() < weaker.peak / 10
    return _unlikeness(a, b, chance) < (_SAME if valley else _MIXED)


def _without_skirts(spans: list[_Span], size: int, chance: float) -> list[_Span]:
    """Drop the part of a loud signal's skirt that lies beyond another signal, or round the end."""
    covered = np.cumsum([0] + [span.width for span in spans])
    peaks = np.array([span.peak for span in spans])

    def is_skirt(index: int, of: int) -> bool:
        low, high = sorted((index, of))
        between = spans[high].start - spans[low].stop
        linked = high > low + 1 and covered[high] - covered[low + 1] > between / 2
        wrapped = spans[low].start == 0 and spans[high].stop == size and spans[index].width < 6
        return ((linked and peaks[of] > 20 * peaks[index]) or wrapped) and (
            _unlikeness(spans[index], spans[of], chance) < _SAME
        )

    return [
        span
        for index, span in enumerate(spans)
        if not any(is_skirt(index, of) for of in np.flatnonzero(peaks > span.peak).tolist())
    ]


def _trimmed(span: _Span, pairs: NDArray, power: NDArray, chance: float) -> tuple[int, int]:
    """Drop the ends that hold little of the span's signal."""
    inside = slice(span.start, span.stop)
    size = np.linalg.norm(pairs[inside], axis=1)
    along = (pairs[inside] @ span.signature.conj()).real / np.linalg.norm(span.signature)
    match = np.where(size**2 > 2 * chance, size, along)
    usual = (match**2).sum() / np.abs(match).sum()
    worth = np.where(power[inside] > span.peak / 300, match - usual / 3, -usual / 3)
    running, best = np.r_[0, np.cumsum(worth)], int(worth.argmax())
    start = span.start + int(running[: best + 1].argmin())
    stop = span.start + best + 1 + int(running[best + 1 :].argmax())
    # Gaps within the signal must not cut off a part that is as loud as the rest.
    loud = span.start + np.flatnonzero((power[inside] > span.peak / 4) & (match > usual))
    return min(start, loud.min(initial=start)), max(stop, loud.max(initial=0) + 1)


def _without_seams(
    bands: list[tuple[int, int]], spans: list[_Span], power: NDArray
) -> list[tuple[int, int]]:
    """Back each band away from a neighbour that it touches, and drop the slivers between two."""
    kept = []
    for index, (start, stop) in enumerate(bands):
        below = index > 0 and start - bands[index - 1][1] < 2
        above = index + 1 < len(bands) and bands[index + 1][0] - stop < 2
        louder = any(span.peak > spans[index].peak for span in spans[max(0, index - 1) : index + 2])
        if stop - start > 2 * (below + above):
            # Past its loudest bin, a band would hold only what the window spreads.
            top = start + int(power[start:stop].argmax())
            kept.append((min(start + 2 * below, top), max(stop - 2 * above, top + 1)))
        elif not louder:
            kept.append((start, stop))
    return kept
