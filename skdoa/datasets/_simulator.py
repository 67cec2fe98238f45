"""The scene simulator: its options, and the draw of each scene's parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._parallel import one_blas_thread
from .._validation import Seed, check_number, chunks, make_rng
from ._fields import Sector, Sky, uniform_elevations
from ._options import SceneOptions
from ._ranges import draw, ends
from ._scenes import Scenes
from ._synthesis import synthesise
from ._unused_options import stated, warn_of_idle_options


@dataclass(frozen=True, kw_only=True, repr=False)
class Simulator(SceneOptions):
    """Sources in compound-Gaussian interference and white noise.

    Each snapshot is ``A s + sqrt(texture) z + noise``, where ``z`` has the covariance
    ``rho ** (2 * distance) * a a^H`` for sensors ``distance`` wavelengths apart and the
    interference's steering vector ``a``. The defaults are the paper's training distribution.
    A *range* is a number, or a ``(low, high)`` pair drawn uniformly for each scene. An
    option that the others leave with little or no effect draws an `IdleOptionWarning`.

    Parameters
    ----------
    n_sensors : int, optional
        The paper's L. By default that of ``array``, or 16.
    n_snapshots : int, default=16
        The paper's K.
    array : SensorArray, optional
        By default a half-wavelength ULA.
    n_sources : int or (int, int), optional
        Both ends included; 0 is allowed. By default all of ``doas``, or else 1 to 4 and fewer
        than the sensors. A sparse array may have as many as its distinct baselines.
    doas : list of float, or of (float, float), optional
        Fixed azimuths in degrees, or azimuths with elevations, of which a scene has the first
        ``n_sources``.
    relative : bool, default=False
        Whether ``doas`` are offsets from the (first) interference direction.
    field_of_view : range, default=(-60, 60)
        Where azimuths are drawn, in degrees. With two angles, the default is all that the array
        tells apart.
    elevation : None, float, (float, float) or True, default=None
        None keeps sources and interference in the x-y plane, and a number at that elevation. A
        range draws them uniformly over that part of the sphere's area. True is above a horizontal
        array, in front of an upright one, and everywhere for a solid one. With a range, True, or
        pairs in ``doas``, ``y`` has both angles.
    sir_db, snr_db : range, default=(-10, 10)
        Each source's power over the (first) interference; and over the noise, in the scenes
        without interference only. For sources in white noise, pass ``clean_share=1``.
    power_offsets_db : list of float, optional
        Added to the power of the first source, the second, and so on.
    boost_db : range, default=0
        Added to the power of all of a scene's sources alike.
    inr_db : range, default=(0, 10)
        Each interferer's power over the noise.
    interference_doa, interference_elevation : range, optional
        The first interferer's azimuth and elevation in degrees. By default drawn as the sources'.
    rho : range, default=(0.7, 0.95)
        The interference's correlation between sensors half a wavelength apart.
    nu : range, default=(0.1, 1.5)
        The texture's shape: smaller is spikier.
    texture : {"k", "gaussian", "student-t"}, default="k"
        One draw a snapshot, with mean 1: Gamma(nu, rate nu); a constant; or the inverse gamma
        that gives Student's t with ``2 + 2 * nu`` degrees of freedom.
    n_interferers : int or (int, int), default=1
        In a scene that has interference.
    clean_share : float, default=0.1
        Share of scenes without interference.
    near_share : float, default=0.1
        Share of the other scenes whose sources all lie near the interference.
    near_width : float, default=8
        How near, in degrees either side.
    near_phase : float, optional
        In place of ``near_width``: how near, in radians of RMS phase across the array, which means
        the same on every array. Such sources may leave the field of view.
    empty_share : float, default=0
        Share of scenes without a source, beyond those that ``n_sources`` gives.
    pair_share : float, default=0
        Share of scenes whose second source lies ``pair_separation`` from the first.
    pair_separation : range, default=(1, 8)
        In degrees.
    correlation : range, default=0
        Magnitude of the correlation between any two sources; 1 is coherent.
    constant_modulus_share : float, default=0
        Share of scenes whose sources have a constant envelope, not a Gaussian one.
    duty_cycle : range, default=1
        Share of the snapshots, and at least one, in which each source is on. Its power is that
        while it is on.
    multipath_db : range, optional
        Power of each of two unlabelled echoes of each source, relative to it.
    multipath_coherence : range, default=1
        Share of an echo's power that has its source's waveform. Delay and motion lower it.
    spur_db : range, optional
        Power, relative to all the sources, of a signal from no direction: it has a random gain
        and phase at each sensor, as leakage and DC offsets do.
    gain_error_db, phase_error_deg : range, default=0
        Standard deviation of each sensor's gain and phase error, drawn anew for each scene.
    error_correlation : range, default=0
        Between the errors of consecutive sensors. Near 1 they drift, as on a bent array.
    jitter_deg : range, default=0
        Standard deviation of a phase error that is drawn anew for each sensor and snapshot.
    noise_spread_db : range, default=0
        Standard deviation of the sensors' noise powers.

    Examples
    --------
    >>> from skdoa.datasets import Simulator
    >>> pair = Simulator(doas=[-6, 6], relative=True, interference_doa=1, sir_db=-5, clean_share=0)
    >>> pair.sample(1, random_state=0).y
    array([[-5.,  7.]])
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        warn_of_idle_options(self)

    def replace(self, **changes: Any) -> Simulator:
        """Return a copy with some parameters changed."""
        with stated(changes):
            return type(self)(**(vars(self) | changes))

    def sample(self, n_scenes: int, random_state: Seed = None) -> Scenes:
        """Draw scenes.

        Parameters
        ----------
        n_scenes : int
            How many.
        random_state : int, Generator or RandomState, optional
            Fixes the draw.

        Returns
        -------
        Scenes
        """
        check_number(n_scenes, "n_scenes", 1, whole=True)
        rng, array, region = make_rng(random_state), self.geometry, self._field()
        clean = rng.random(n_scenes) < self.clean_share
        near = ~clean & (rng.random(n_scenes) < self.near_share) & (self.doas is None)
        interferers, centre = self._draw_interferers(rng, region, clean)
        doas = self._draw_doas(rng, region, centre, near)
        azimuths = doas[..., 0] if doas.ndim == 3 else doas
        inr_db = interferers["inr_db"][:, :1]
        snr_db = np.where(
            clean[:, None],
            draw(rng, self.snr_db, azimuths.shape),
            draw(rng, self.sir_db, azimuths.shape) + inr_db,
        ) + draw(rng, self.boost_db, (n_scenes, 1))
        if self.power_offsets_db is not None:
            snr_db += np.resize(self.power_offsets_db, doas.shape[1])
        order = np.arange(n_scenes)[:, None], np.argsort(azimuths, axis=1)
        y, snr_db = doas[order], np.where(np.isnan(azimuths), np.nan, snr_db)[order]

        X = np.empty((n_scenes, array.n_sensors, self.n_snapshots), np.complex64)
        with one_blas_thread():
            for rows in chunks(n_scenes, X[0].size):
                chunk = {name: values[rows] for name, values in interferers.items()}
                X[rows] = synthesise(self, rng, region, y[rows], snr_db[rows], chunk)

        params = {name: v[:, 0] if v.shape[1] == 1 else v for name, v in interferers.items()}
        kind = np.where(clean, "clean", np.where(near, "near", "uniform"))
        params |= {"snr_db": snr_db, "sir_db": snr_db - inr_db, "kind": kind}
        return Scenes(X, y, params, array, self.searched_elevation)

    def _draw_interferers(
        self, rng: np.random.Generator, region: Sector | Sky, clean: NDArray
    ) -> tuple[dict[str, NDArray], NDArray]:
        fewest, most = ends(self.n_interferers)
        shape = (len(clean), most)
        directions = region.draw(rng, shape)
        if self.interference_doa is not None:
            directions[:, 0] = region.complete(rng, draw(rng, self.interference_doa, len(clean)))
        drawn = {name: draw(rng, getattr(self, name), shape) for name in ("inr_db", "rho", "nu")}
        if isinstance(region, Sky):
            azimuths, elevations = directions[..., 0], directions[..., 1]
        else:
            azimuths, elevations = directions, np.full(shape, region.elevation or 0.0, float)
        if self.interference_elevation is not None:
            elevations[:, 0] = uniform_elevations(rng, self.interference_elevation, clean.shape)
        drawn["interference_doa"] = azimuths
        if self._two_angles or (self.elevation, self.interference_elevation) != (None, None):
            drawn["interference_elevation"] = elevations
        counts = ~clean * rng.integers(fewest, most + 1, len(clean))
        present = np.arange(most) < counts[:, None]
        return {name: np.where(present, v, np.nan) for name, v in drawn.items()}, directions[:, :1]

    def _draw_doas(
        self, rng: np.random.Generator, region: Sector | Sky, centre: NDArray, near: NDArray
    ) -> NDArray:
        fewest, most = self._source_counts()
        n_scenes, width = len(near), max(most, 1)
        if self.doas is not None:
            doas = self._fixed_doas(rng, region, centre, width)
        elif self.near_phase is None:
            doas = region.draw_near(rng, centre, near, self.near_width, width)
        else:
            doas = region.draw(rng, (n_scenes, width))
            doas[near] = region.within_phase(rng, centre[near].repeat(width, 1), self.near_phase)
        if self.doas is None and width > 1:
            partner = region.partners(rng, doas[:, 0], draw(rng, self.pair_separation, n_scenes))
            paired = (rng.random(n_scenes) < self.pair_share) & region.contains(partner)
            doas[paired, 1] = partner[paired]
        counts = rng.integers(fewest, most + 1, n_scenes)
        counts *= rng.random(n_scenes) >= self.empty_share
        doas[np.arange(width) >= counts[:, None]] = np.nan
        return doas

    def _fixed_doas(
        self, rng: np.random.Generator, region: Sector | Sky, centre: NDArray, width: int
    ) -> NDArray:
        given = np.asarray(self.doas)
        given = np.resize(given, (width, *given.shape[1:]))
        if isinstance(region, Sector):
            return given + self.relative * centre
        if given.ndim == 1 and not self.relative:
            return region.complete(rng, np.tile(given, (len(centre), 1)))
        if given.ndim == 1:
            given = np.column_stack([given, np.zeros(width)])
        return (
            region.shifted(centre, given) if self.relative else np.tile(given, (len(centre), 1, 1))
        )


def make_doa(
    n_scenes: int = 100, *, random_state: Seed = None, return_params: bool = False, **options: Any
) -> tuple[Any, ...]:
    """Draw labelled scenes, by default from the paper's training distribution.

    Parameters
    ----------
    n_scenes : int, default=100
        How many.
    random_state : int, Generator or RandomState, optional
        Fixes the draw.
    return_params : bool, default=False
        Whether to return each scene's parameters too.
    **options
        Any parameter of `Simulator`.

    Returns
    -------
    X : complex64 ndarray of shape (n_scenes, n_sensors, n_snapshots)
        The snapshots.
    y : ndarray of shape (n_scenes, most_sources) or (n_scenes, most_sources, 2)
        Degrees, by ascending azimuth, padded with NaN; with elevations where those vary.
    params : dict of ndarray
        Only with ``return_params``; see `Scenes`.

    Examples
    --------
    >>> from skdoa.datasets import make_doa
    >>> X, y = make_doa(10, n_sensors=8, random_state=0)
    >>> X.shape, y.shape
    ((10, 8, 16), (10, 4))
    """
    with stated(options):
        simulator = Simulator(**options)
    scenes = simulator.sample(n_scenes, random_state)
    return (scenes.X, scenes.y, scenes.params) if return_params else (scenes.X, scenes.y)
