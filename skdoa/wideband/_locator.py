"""One scene's sources, from the votes in the band and a direct search of what they miss."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..directions import DirectionSpace, Elevation, check_elevation
from ..directions._mirror import choose_side
from ._background import Background
from ._cells import above_band, gather, has_bursts, narrow_peak, tone_cells
from ._direct import DirectSearch
from ._echo_classifier import nonstationarity
from ._layout import Layout
from ._power import source_powers
from ._source import Source, margins
from ._tones import LONGER_THAN_A_VOWEL, find_tones, is_mains_hum
from ._voting import Analysis, PatchVoting

# In units of the votes' scatter: within this, a sound above the band is a talker's own.
_SAME_SOURCE = 2.5
# With this share of the power in one narrow peak, it is worth asking whether there is any more.
_DOMINANT = 0.97
# So much of a background is searched for the directions of its own sources.
_FRAMES_OF_NOISE = 256


class _Findings(NamedTuple):
    """The votes, the sources that were found without them, and the flags of a scene with none."""

    analysis: Analysis
    direct: list[Source]
    unplaced: dict[str, str]


class Locator:
    """Finds the sources of one scene at a time.

    With ``keeps_to_band`` it looks nowhere else. ``noise`` holds scenes with the sources off.
    """

    def __init__(
        self,
        layout: Layout,
        space: DirectionSpace,
        elevation: Elevation,
        keeps_to_band: bool,
        noise: NDArray | None = None,
    ) -> None:
        self.layout, self.space, self.elevation = layout, space, elevation
        self.keeps_to_band = keeps_to_band
        self.background, self._held = None, np.empty((0, 3))
        if noise is not None:
            self.background = Background(noise, layout)
            plain = Locator(layout, space.whole, elevation, keeps_to_band)
            held = plain.locate(noise[0, :, : _FRAMES_OF_NOISE * layout.hop], None, 4, 0.5)[0]
            self._held = np.reshape([source.vector for source in held], (-1, 3))
        squares, axes = np.linalg.eigh(space.phase_metric)
        thin = np.abs(squares[:2]) < 0.05**2 * squares[1:]
        lies_flat = thin[0] and not thin[1] and abs(axes[2, 0]) > 0.99
        free = check_elevation(elevation) is None and bool(layout.array.covers([0, 0.6, 0.8]))
        self.voting = PatchVoting(layout, space, free and lies_flat, self.background)
        self.direct = DirectSearch(layout, space, free and (lies_flat or not thin.any()))

    def locate(
        self, scene: NDArray, count: int | None, most: int, threshold: float
    ) -> tuple[list[Source], dict[str, str]]:
        """Return the loudest sources within the bounds, and a clause for each flag."""
        if count is not None:
            most, threshold = count, 0.5
        analysis, direct, unplaced = self._analyse(scene, most, threshold, count or 0)
        n_voted = None if count is None else max(count - len(direct), 0)
        sources = self._merged(self.voting.sources(analysis, n_voted, threshold), direct)
        if count is not None and len(sources) < count and direct:
            sources = self._merged(self.voting.sources(analysis, count, threshold), direct)
        is_sure = any(source.confidence >= threshold for source in sources)
        flags = {} if is_sure else unplaced
        # A scene of a few frames is all fading in and out.
        if not is_sure and scene.shape[1] >= 4 * self.layout.n_fft:
            flags |= self.voting.unexplained(analysis)
        if self.background is not None:
            sure = np.reshape([s.vector for s in sources if s.confidence >= threshold], (-1, 3))
            is_held = (self.voting.table.distances(sure, self._held) < 1).any()
            is_steady = not analysis.candidates or nonstationarity(analysis.candidates)[0] < 0.5
            levels = analysis.overview.levels
            if change := self.background.change(levels, is_sure and not is_held, is_steady):
                flags["background"] = f"{change}, so counts and angles may be wrong"
        sources = self._within_bounds(sources)
        if len(sources) > most:
            self.measure(scene, sources, self.layout)
            sources.sort(key=lambda source: (source.confidence < threshold, -source.power))
        for source in sources[:most]:
            flags |= source.flags
        return sources[:most], flags

    def spectrum(self, scene: NDArray) -> NDArray:
        """Return the votes' density over the grid, with a peak for each source found directly."""
        analysis, direct, _ = self._analyse(scene, 1, 0.5, 0)
        density = self.voting.spectrum(analysis)
        for source in direct:
            apart = self.voting.table.distances(source.vector[None], self.space.grid_vectors)[0]
            density = np.maximum(density, source.confidence * np.exp(-(apart**2) / 2))
        return density

    def measure(self, scene: NDArray, sources: list[Source], layout: Layout) -> None:
        """Give the sources that lack one their power, within the bins of a layout."""
        if not any(np.isnan(source.power) for source in sources):
            return
        vectors = self.voting.table.raised(np.array([source.vector for source in sources]))
        if all(source.arrival is not None for source in sources):
            vectors = np.array([[source.arrival for source in sources]])
        noise = None if self.background is None else self.background.covariance
        for source, power in zip(
            sources, source_powers(scene, layout, vectors, noise), strict=True
        ):
            source.power = power if np.isnan(source.power) else source.power

    def margins_of(self, scene: NDArray, vectors: NDArray) -> NDArray:
        """Return margins for another method's vectors, by how far the votes are from each."""
        if not (sources := self.locate(scene, len(vectors), len(vectors), 0.5)[0]):
            return np.full(len(vectors), 180.0)
        apart = self.space.distance(vectors[:, None], np.array([s.vector for s in sources]))
        return np.minimum(np.hypot(apart, margins(self.space.whole, sources)).min(axis=1), 180)

    def _analyse(self, scene: NDArray, most: int, threshold: float, least: int) -> _Findings:
        layout, direct = self.layout, list[Source]()
        band = layout.frequencies[[0, -1]] + [-layout.bin_width / 2, layout.bin_width / 2]
        tones = find_tones(scene, layout, band if self.keeps_to_band else (0, layout.top))
        analysis = self.voting.analyse(scene, most + 1, tones, least)
        voted, (spectrogram, is_new, _) = analysis.found_any(threshold), analysis.overview
        if not voted or scene.shape[1] >= LONGER_THAN_A_VOWEL * layout.n_fft:
            for hertz in tones[~is_mains_hum(tones, layout)]:
                cells = tone_cells(scene, layout, hertz)
                found = self.direct.locate(scene, cells, 1, voted or bool(direct), is_tone=True)
                if self.background is not None:
                    found = [s for s in found if not self.background.holds(hertz, s.power)]
                direct = self._merged(direct, found, adding=True)

        lowest = layout.bins.start if self.keeps_to_band else max(layout.bins.start // 2, 1)
        marked, bins, share = narrow_peak(spectrogram, layout, lowest)
        rest = analysis
        if voted and share > _DOMINANT:
            # The votes of noise in all the other bands would drag a narrow sound's direction.
            peak = np.arange(bins.start, bins.stop) * layout.bin_width
            rest = self.voting.analyse(scene, most + 1, np.r_[tones, peak], least)
        if not rest.found_any(threshold):
            narrow = gather(scene, layout, spectrogram, marked & is_new)
            found = self.direct.locate(scene, narrow, most, bool(direct))
            if any(source.confidence >= threshold for source in found):
                analysis, direct = rest, self._merged(direct, found)

        unplaced = {}
        if not self.keeps_to_band:
            beside_others = voted or bool(direct)
            marked = above_band(spectrogram, layout, beside_others) & is_new
            if (high := gather(scene, layout, spectrogram, marked)) is not None:
                direct = self._merged(direct, self.direct.locate(scene, high, most, beside_others))
                hertz = np.median(high.hertz)
                if not self.direct.can_search(hertz) and has_bursts(spectrogram, marked):
                    unplaced["aliased"] = (
                        f"a sound at about {hertz:.0f} Hz is too high for this array to search"
                    )
        return _Findings(analysis, [s for s in direct if s.confidence >= threshold], unplaced)

    def _merged(
        self, first: list[Source], second: list[Source], adding: bool = False
    ) -> list[Source]:
        """Join two lists, keeping the more precise of any two that are one source."""
        merged = list(first)
        for source in second:
            forms = np.array([source.vector] + [source.rival] * (source.rival is not None))
            gaps = [self._gap(forms, other, source) for other in merged[: len(first)]]
            if not gaps or min(gaps) > 1:
                merged.append(source)
                continue
            other = merged[index := int(np.argmin(gaps))]
            better = source.rival is None and 4 * source.variance < other.variance
            power = (
                other.power + source.power if adding else source.power if better else other.power
            )
            merged[index] = replace(
                source if better or other.rival is not None else other,
                confidence=max(source.confidence, other.confidence),
                power=power,
            )
        return merged

    def _gap(self, forms: NDArray, other: Source, source: Source) -> float:
        """Return how far a source is from another, where under 1 is too near to tell apart."""
        others = np.array([other.vector] + [other.rival] * (other.rival is not None))
        spread = 3 * np.sqrt(source.variance + other.variance)
        chords = np.linalg.norm(forms[:, None] - others, axis=2)
        scatters = self.voting.table.distances(forms, others)
        return float(np.minimum(scatters / _SAME_SOURCE, chords / spread).min())

    def _within_bounds(self, sources: list[Source]) -> list[Source]:
        vectors = np.reshape([source.vector for source in sources], (-1, 3))
        vectors, inside, images = choose_side(self.space, self.elevation, vectors)
        for source, vector, image in zip(sources, vectors, images, strict=True):
            source.vector = vector
            if not np.isnan(image[0]):
                (a, b), (c, d) = self.space.to_angles(np.array([vector, image])).round() + 0
                source.rival = image
                source.flags["side"] = (
                    f"a flat array hears its two sides alike, so the source at azimuth {a:g}° and "
                    f"elevation {b:g}° may be its mirror image, at {c:g}° and {d:g}°"
                )
            if not self.layout.array.covers(vector):
                source.flags["uncovered"] = ""
        return [source for source, kept in zip(sources, inside, strict=True) if kept]
