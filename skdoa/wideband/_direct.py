"""A steered-power search of single cells, at any frequency, for sounds that the votes miss.

These are tones, narrow low sounds, and sounds above the band. A wide sound resolves its own
aliasing, since its grating lobes move with frequency and its true direction does not.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, stdtr

from .._algebra import quadratic_form
from .._validation import chunks
from ..arrays import SensorArray
from ..directions import DirectionSpace, direction_space
from ._cells import Cells
from ._error import Error, direction_error
from ._layout import Layout, aliasing_frequency, known_band
from ._power import source_powers
from ._source import Source
from ._wavefront import Wavefront

# The most steering values in one scan, which takes about a tenth of a second, and the fewest bins.
_SCAN_VALUES, _FEWEST_SCANNED = 2**22, 8
# Neighbouring frames and bins overlap, so that about this many cells hold one independent value.
_OVERLAP = 4
_FALSE_ALARMS = 1e-4
# The least mean coherence with a plane wave: of a scene's only source, and of one beside others.
_LEAST_FIT, _LEAST_FURTHER_FIT = 0.15, 0.8
# Radians of RMS phase: within which two peaks are one lobe, and which arrays' errors reach.
_LOBE, _PHASE_ERROR = 1.0, np.radians(8)
_N_PEAKS = 6
# The sine of 78°. A narrow sound from higher up has hardly an azimuth, and is likely hum.
_OVERHEAD = 0.98


class DirectSearch:
    """Finds plane waves in chosen cells, as finely as their frequencies need.

    With ``any_height`` it searches elevation too, and reports the azimuth.
    """

    def __init__(self, layout: Layout, space: DirectionSpace, any_height: bool) -> None:
        self.layout, self.bounds, self.space = layout, space, space.whole
        self.any_height = any_height
        self._spaces: dict[int, DirectionSpace | None] = {}
        self._apart = ~np.eye(len(layout.sensors), dtype=bool)

    def _space_at(self, hertz: float) -> DirectionSpace | None:
        """Return the directions to search, or None if they would be too many."""
        half_octaves = int(np.ceil(2 * np.log2(hertz)))
        if half_octaves not in self._spaces:
            array = SensorArray(self.layout.array.xyz * 2 ** (half_octaves / 2) / self.layout.speed)
            low, high = self.space.elevations
            # The bounds choose a flat array's side.
            elevation = True if self.any_height else low if low == high else (low, high)
            sector = np.linspace(*self.space.sector, 9) if self.space.n_angles == 2 else None
            try:
                space = direction_space(array, sector, elevation, aliases=False).whole
                n_values = len(space.scan_points) * len(self.layout.sensors) * _FEWEST_SCANNED
            except ValueError:
                n_values = _SCAN_VALUES
            self._spaces[half_octaves] = space if n_values < _SCAN_VALUES else None
        return self._spaces[half_octaves]

    def can_search(self, hertz: float) -> bool:
        """Whether the response is known at a frequency, and its lobes are few enough."""
        low, high = known_band(self.layout.array)
        return low <= hertz <= high and self._space_at(hertz) is not None

    def locate(
        self,
        scene: NDArray,
        cells: Cells | None,
        most: int,
        beside_others: bool,
        is_tone: bool = False,
    ) -> list[Source]:
        """Take the strongest plane wave, set aside the cells that it explains, and repeat."""
        if cells is None:
            return []
        searchable = np.array([self.can_search(hertz) for hertz in cells.hertz])
        cells = Cells(*(part[searchable] for part in cells))
        if not cells.weights.any():
            return []
        space = self._space_at(cells.hertz.max())
        assert space is not None
        found: list[Source] = []
        vectors, first_weight = [], cells.weights.sum()
        while len(found) < most and cells.weights.sum() > 0.05 * first_weight:
            peaks, fits = self._peaks(space, cells)
            if not len(peaks):
                break
            match = self._match(cells, peaks[0])
            # Half of the cells may be another source's.
            own = cells._replace(weights=cells.weights * (is_tone or match > 0.5 * match.max()))
            confidence = self._confidence(cells, peaks[0], match, len(space.scan_points), is_tone)
            fit = np.average(match, weights=own.weights + 1e-300)
            least = _LEAST_FURTHER_FIT if found or beside_others else _LEAST_FIT * (not is_tone)
            if confidence < 0.2 or not own.weights.any() or fit < least:
                break
            if not is_tone and np.average(match, weights=cells.weights) < _LEAST_FIT:
                break
            if not is_tone:
                peaks, fits = self._peaks(space, own, peaks)
            vector, source = self._describe(space, own, peaks, fits, confidence)
            is_low = cells.hertz.max() < self.layout.frequencies[-1]
            if (is_tone or is_low) and self.any_height and abs(vector[2]) > _OVERHEAD:
                break
            found.append(source)
            vectors.append(vector)
            cells = cells._replace(weights=cells.weights * (own.weights == 0))
        if found:
            bins = np.rint(cells.hertz * self.layout.n_fft / self.layout.sample_rate).astype(int)
            span = slice(max(bins.min() - 2, 1), min(bins.max() + 3, self.layout.n_fft // 2))
            powers = source_powers(scene, replace(self.layout, bins=span), np.array([vectors]))
            for source, power in zip(found, powers, strict=True):
                source.power = power
        return found

    def _covariance(self, cells: Cells) -> NDArray:
        weighted = cells.spectra * (cells.weights / cells.weights.sum())[..., None]
        return weighted.swapaxes(1, 2) @ cells.spectra.conj()

    def _scores(self, covariance: NDArray, hertz: NDArray, vectors: NDArray) -> NDArray:
        """Return each bin's part (n_bins, n) in the mean coherence with each plane wave."""
        steering = self.layout.phases(vectors, hertz)
        return quadratic_form(covariance * self._apart, steering) / self._apart.sum()

    def _match(self, cells: Cells, vector: NDArray) -> NDArray:
        beams = cells.spectra @ self.layout.phases(vector[None], cells.hertz).conj()
        return (np.abs(beams[..., 0]) ** 2 - len(self._apart)) / self._apart.sum()

    def _peaks(
        self, space: DirectionSpace, cells: Cells, starts: NDArray | None = None
    ) -> tuple[NDArray, NDArray]:
        """Return the highest peaks of the steered power, and the mean coherence at each."""
        covariance, points = self._covariance(cells), space.scan_points

        def objective(vectors: NDArray, _: object) -> NDArray:
            scores = self._scores(covariance, cells.hertz, vectors.reshape(-1, 3))
            return scores.sum(axis=0).reshape(vectors.shape[:-1])

        if starts is None:
            n_scanned = _SCAN_VALUES // (len(points) * len(self._apart))
            held = np.flatnonzero(cells.weights.any(axis=1))
            some = held[np.argsort(-cells.weights[held].sum(axis=1))[:n_scanned]]
            values = [
                self._scores(covariance[some], cells.hertz[some], points[part]).sum(axis=0)
                for part in chunks(len(points), len(some) * len(self._apart), 2**18)
            ]
            peaks = space.search(np.concatenate(values)[None], objective, np.array([_N_PEAKS]))[0]
        else:
            peaks = space.refine(starts[None], objective)[0]
        peaks = peaks[~np.isnan(peaks[:, 0])]
        fits = objective(peaks, None) if len(peaks) else np.empty(0)
        return peaks[np.argsort(-fits)], -np.sort(-fits)

    def _confidence(
        self, cells: Cells, vector: NDArray, match: NDArray, n_points: int, is_tone: bool
    ) -> float:
        """Student's test of the cells against white noise and a diffuse field, in any mixture."""
        if not is_tone:
            diffuse = np.sinc(2 * cells.hertz[:, None, None] * self.layout.gaps) * self._apart
            steering = self.layout.phases(vector[None], cells.hertz)
            shared = quadratic_form(diffuse, steering) / (diffuse**2).sum(axis=(1, 2))[:, None]
            as_diffuse = quadratic_form(diffuse, cells.spectra.swapaxes(1, 2))
            match = match - shared * as_diffuse / self._apart.sum()
        shares = cells.weights / cells.weights.sum()
        mean, n_cells = (shares * match).sum(), 1 / (shares**2).sum()
        dof = max(n_cells / (1 if is_tone else _OVERLAP) - 1, 1)
        t = mean / np.sqrt((shares * (match - mean) ** 2).sum() / dof + 1e-30)
        chance = stdtr(dof, -t) * (1 if is_tone else n_points / 10)
        return float(expit(np.log(_FALSE_ALARMS / (chance + 1e-300))))

    def _describe(
        self, space: DirectionSpace, cells: Cells, peaks: NDArray, fits: NDArray, confidence: float
    ) -> tuple[NDArray, Source]:
        """Return the best peak, and the source as the estimator's own space has it."""
        covariance = self._covariance(cells)
        n_cells = cells.weights.sum(axis=1) ** 2 / ((cells.weights**2).sum(axis=1) + 1e-300)

        def wavefront(vector: NDArray) -> Wavefront:
            layout, hertz = self.layout, cells.hertz[:, None]
            return Wavefront(layout, vector, hertz, covariance[:, None], n_cells / _OVERLAP)

        # What the best peak leaves unexplained, and the array's errors, may favour either lobe.
        front = wavefront(peaks[0])
        slack = _PHASE_ERROR**2 * fits[0] + 2 * (front.coherent - front.plane)
        lobes = space.phase_distance(peaks, peaks[0]) > _LOBE
        tied = np.r_[0, np.flatnonzero(lobes & (fits > fits[0] - slack))]
        if len(tied) > 1:
            # Most sounds come from near the horizon, and a user's bounds say more.
            wanted = self.bounds.contains(self._level(peaks[tied]))
            exact = fits[tied] > fits[0] - 1e-3
            cost = ~exact + self.any_height * np.abs(peaks[tied, 2]) / 2
            tied = tied[np.argsort(cost + 2 * ~wanted)][: max(wanted.sum(), 1)]
            front = wavefront(peaks[tied[0]])
        vector = peaks[tied[0]]

        def scores(vectors: NDArray) -> NDArray:
            return self._scores(covariance, cells.hertz, vectors)

        # A standing wave moves the phases as much as it does the levels.
        levels = cells.levels - np.log(
            np.abs(self.layout.steering(vector[None], cells.hertz))[..., 0] + 1e-9
        )
        ripple = front.shares @ levels.var(axis=1) if np.ptp(cells.hertz) < 0.5 * front.hertz else 0
        error = direction_error(space, vector, scores, front, ripple, doubt=1 - confidence)
        source = Source(self._level(vector), confidence, error)
        if self.any_height:
            across = np.cross([0, 0, 1], source.vector)
            variance = across @ error.measured @ across / max(vector[:2] @ vector[:2], 1e-6)
            features = error.features._replace(two_angles=0, two_angles_in_a_room=0)
            source.error = Error(variance * np.outer(across, across), features)
        source.arrival = vector
        source.flags = front.flags(beside_others=False)
        if len(tied) > 1:
            source.rival = self._level(peaks[tied[1]])
            source.flags["aliased"] = aliased(self.layout, front.hertz)
        return vector, source

    def _level(self, vectors: NDArray) -> NDArray:
        if not self.any_height:
            return vectors
        flat = vectors * [1, 1, 0] + [1e-12, 0, 0]
        return flat / np.linalg.norm(flat, axis=-1, keepdims=True)


def aliased(layout: Layout, hertz: float) -> str:
    """Return the clause for a sound that has aliases."""
    return (
        f"a narrow sound at {hertz:.0f} Hz fits more than one direction, as these microphones have "
        f"aliases from about {aliasing_frequency(layout.seconds):.0f} Hz"
    )
