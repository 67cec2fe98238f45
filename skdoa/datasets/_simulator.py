"""The scene simulator: its options, and the draw of each scene's parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._parallel import one_blas_thread
from .._validation import Seed, check_number, chunks, make_rng
from ._idle import stated, warn_of_idle_options
from ._options import SceneOptions
from ._ranges import draw, ends
from ._scenes import Scenes
from ._synthesis import synthesise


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
        than the sensors.
    doas : list of float, optional
        Fixed angles in degrees, of which a scene has the first ``n_sources``.
    relative : bool, default=False
        Whether ``doas`` are offsets from the (first) interference direction.
    field_of_view : range, default=(-60, 60)
        Where directions are drawn, in degrees.
    sir_db, snr_db : range, default=(-10, 10)
        Each source's power over the (first) interference, or over the noise in a clean scene.
    power_offsets_db : list of float, optional
        Added to the power of the first source, the second, and so on.
    boost_db : range, default=0
        Added to the power of all of a scene's sources alike.
    inr_db : range, default=(0, 10)
        Each interferer's power over the noise.
    interference_doa : range, optional
        The first interferer's direction in degrees. By default anywhere in the field of view.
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
            return replace(self, **changes)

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
        rng, array = make_rng(random_state), self.geometry
        clean = rng.random(n_scenes) < self.clean_share
        near = ~clean & (rng.random(n_scenes) < self.near_share) & (self.doas is None)
        interferers, centre = self._draw_interferers(rng, clean)
        doas = self._draw_doas(rng, centre, near)
        inr_db = interferers["inr_db"][:, :1]
        snr_db = np.where(
            clean[:, None],
            draw(rng, self.snr_db, doas.shape),
            draw(rng, self.sir_db, doas.shape) + inr_db,
        ) + draw(rng, self.boost_db, (n_scenes, 1))
        if self.power_offsets_db is not None:
            snr_db += np.resize(self.power_offsets_db, doas.shape[1])
        order = np.argsort(doas, axis=1)
        y = np.take_along_axis(doas, order, axis=1)
        snr_db = np.where(np.isnan(y), np.nan, np.take_along_axis(snr_db, order, axis=1))

        X = np.empty((n_scenes, array.n_sensors, self.n_snapshots), np.complex64)
        with one_blas_thread():
            for rows in chunks(n_scenes, X[0].size):
                chunk = {name: values[rows] for name, values in interferers.items()}
                X[rows] = synthesise(self, rng, array, y[rows], snr_db[rows], chunk)

        params = {name: v[:, 0] if v.shape[1] == 1 else v for name, v in interferers.items()}
        kind = np.where(clean, "clean", np.where(near, "near", "uniform"))
        params |= {"snr_db": snr_db, "sir_db": snr_db - inr_db, "kind": kind}
        return Scenes(X, y, params, array)

    def _draw_interferers(
        self, rng: np.random.Generator, clean: NDArray
    ) -> tuple[dict[str, NDArray], NDArray]:
        fewest, most = ends(self.n_interferers)
        shape = (len(clean), most)
        directions = draw(rng, self.field_of_view, shape)
        if self.interference_doa is not None:
            directions[:, 0] = draw(rng, self.interference_doa, len(clean))
        drawn = {name: draw(rng, getattr(self, name), shape) for name in ("inr_db", "rho", "nu")}
        drawn["interference_doa"] = directions
        counts = ~clean * rng.integers(fewest, most + 1, len(clean))
        present = np.arange(most) < counts[:, None]
        return {name: np.where(present, v, np.nan) for name, v in drawn.items()}, directions[:, :1]

    def _draw_doas(self, rng: np.random.Generator, centre: NDArray, near: NDArray) -> NDArray:
        fewest, most = self._source_counts()
        n_scenes, width = len(near), max(most, 1)
        if self.doas is not None:
            doas = np.resize(self.doas, width) + self.relative * centre
        else:
            low, high = ends(self.field_of_view)
            start = np.where(near[:, None], np.clip(centre - self.near_width, low, high), low)
            stop = np.where(near[:, None], np.clip(centre + self.near_width, low, high), high)
            doas = start + (stop - start) * rng.random((n_scenes, width))
            if width > 1:
                gap = draw(rng, self.pair_separation, n_scenes) * rng.choice([-1, 1], n_scenes)
                partner = doas[:, 0] + gap
                paired = (rng.random(n_scenes) < self.pair_share) & (low <= partner)
                doas[:, 1] = np.where(paired & (partner <= high), partner, doas[:, 1])
        counts = rng.integers(fewest, most + 1, n_scenes)
        counts *= rng.random(n_scenes) >= self.empty_share
        return np.where(np.arange(width) < counts[:, None], doas, np.nan)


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
    y : ndarray of shape (n_scenes, most_sources)
        Degrees, ascending, padded with NaN.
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
