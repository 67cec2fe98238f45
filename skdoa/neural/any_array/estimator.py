"""One network for any geometry."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._files import FilePath
from ..._graphs.net import Graph
from ..._parallel import fill_rows
from ..._validation import Seed, check_choice, chunks
from ..._wording import either, option
from ...arrays import SensorArray, is_plain_ula, resized
from ...base import DirectionEstimator, keep_strongest, take_scenes
from ...datasets import Scenes
from ...directions import DirectionSpace, Elevation, direction_space
from ...likelihood import Manifold
from .._base import NetworkEstimator
from .._fallback import CheckedNetwork
from .._persistence import SavedNetwork
from ..training.feeds import Batch, Feed
from . import labels
from .decoding import Verdicts, decode, nearness
from .features import FEATURE_VERSIONS, N_CANDIDATES, Candidates, describe
from .graph import any_array_graph, candidate_loss
from .replay import ReplayFeed
from .sharpening import sharpen

SENSOR_RANGE = range(3, 65)


class AnyArrayEstimator(CheckedNetwork, NetworkEstimator):
    """Count and locate sources with any array of 3 to 64 sensors, from any snapshots.

    `skdoa.load_pretrained` returns this estimator ready to use. A likelihood fit proposes nine
    candidate directions, under the model that snapshot ``k`` has the covariance
    ``A diag(p) A^H + diag(noise) + texture_k * C``, for point sources ``A`` and one spread
    interferer ``C``. The network sees numbers that describe each candidate and mean the same on
    every array, and gives it a probability and a shift. Like DAFC [1]_, it alternates between
    directions and snapshots.

    Parameters
    ----------
    n_sources : int, optional
        The count, where it is known. By default the network counts.
    array : SensorArray, optional
        Flat or solid. By default, a half-wavelength ULA of as many sensors as each call's data has.
    grid : array-like of shape (n_grid,) or (n_grid, 2), optional
        Degrees at which `spectrum` is given; sources are reported between its ends. By default the
        whole field of view.
    elevation : None, float, (float, float) or True, default=None
        None keeps sources in the x-y plane, and a number fixes their elevation. A pair searches
        that range, and True all that the array can tell apart.
    threshold : float, default=0.5
        The confidence from which a source is reported.
    n_jobs : int, default=2
        Chunks of scenes to predict at once; -1 is one for each core.
    check_input : bool, default=True
        Whether to leave out faulty channels, and to let the residual test flag the answer or
        replace it with a subspace or likelihood one. False gives the network's own answer.
    max_sources : int, default=8
        Width of a prediction.
    width : float, optional
        Factor on the size of every hidden layer. By default 1, or that of ``init``.
    init : str or path, optional
        A pretrained name or a saved file, whose weights training starts from.
    epochs : int, optional
        By default 30, or as many as ``max_time`` allows. With 0, `fit` takes the weights of
        ``init`` as they are, so that a search over ``threshold`` trains nothing.
    max_time : float, optional
        Seconds of training. The schedules follow this budget or the epochs, whichever ends first.
    scenes_per_epoch : int, default=10000
        For `fit_simulator`.
    batch_size : int, default=128
        Scenes a step.
    optimizer : {"muon", "adam"}, default="muon"
        Muon trains the hidden matrices, and leaves the rest to Adam.
    learning_rate : float, optional
        The highest rate. The default suits the network, and is a fifth of that with ``init``.
    schedule : {"linear", "plateau", "constant"}, default="linear"
        Warm-up and linear decay; or a factor of 0.905 whenever the validation loss stalls.
    plateau_patience : int, default=10
        Epochs without progress that count as a stall.
    patience : int, optional
        Stop after this many epochs without progress, and keep the best weights.
    precision : {"auto", "bfloat16", "float32"}, default="auto"
        For training; "auto" is bfloat16 where the CPU has it. Predictions use float32.
    augment : bool, default=True
        Whether `fit` mirrors the scenes of a uniform line.
    checkpoint_dir : str or path, optional
        A run with the same parameters and data resumes from here. It removes only its own file.
    random_state : int, Generator or RandomState, optional
        Reproduces a run exactly, unless ``max_time`` sets its length.
    verbose : bool or "auto", default="auto"
        Whether to show progress on standard error; "auto" shows it on a terminal.

    Attributes
    ----------
    model_ : keras.Model
        The network, made at its first use. For each candidate it gives a logit, a shift, and the
        logarithm of the error that it expects.
    array_ : SensorArray
        The geometry.
    grid_ : ndarray of shape (n_grid,) or (n_grid, 2)
        Degrees over which `spectrum` is given.
    history_ : dict of list
        "loss", "val_loss", "learning_rate", "scenes" and "seconds" after each epoch.
    training_record_ : dict
        The data, seed, recipe, scenes seen and time taken.

    See Also
    --------
    BeamspaceDAFCEstimator : Faster, and sharper on a uniform line.
    MLEstimator : The likelihood fit alone, which needs the count.
    skdoa.datasets.AnyArraySimulator : What the shipped weights were trained on.

    References
    ----------
    .. [1] S. Feintuch, J. Tabrikian, I. Bilik and H. Permuter, "Neural Network-Based DOA
       Estimation in the Presence of Non-Gaussian Interference".

    Examples
    --------
    >>> import skdoa
    >>> from skdoa.datasets import make_doa
    >>> ring = skdoa.UCA(8, 0.6)
    >>> X, _ = make_doa(1, array=ring, doas=[-120, 30], sir_db=30, snr_db=30, random_state=0)
    >>> skdoa.load_pretrained("any-array", array=ring, max_sources=3).predict(X).round()
    array([[-120.,   30.,   nan]])
    """

    _kind, _learning_rate = "any-array", 4e-3
    _checked_at_once = frozenset({"array", "grid", "elevation"})

    def __init__(
        self,
        *,
        n_sources: int | None = None,
        array: SensorArray | None = None,
        grid: ArrayLike | None = None,
        elevation: Elevation = None,
        threshold: float = 0.5,
        n_jobs: int | None = 2,
        check_input: bool = True,
        max_sources: int = 8,
        width: float | None = None,
        init: FilePath | None = None,
        epochs: int | None = None,
        max_time: float | None = None,
        scenes_per_epoch: int = 10_000,
        batch_size: int = 128,
        optimizer: str = "muon",
        learning_rate: float | None = None,
        schedule: str = "linear",
        plateau_patience: int = 10,
        patience: int | None = None,
        precision: str = "auto",
        augment: bool = True,
        checkpoint_dir: FilePath | None = None,
        random_state: Seed = None,
        verbose: bool | int | str = "auto",
    ) -> None:
        self.n_sources = n_sources
        self.array = array
        self.grid = grid
        self.elevation = elevation
        self.threshold = threshold
        self.n_jobs = n_jobs
        self.check_input = check_input
        self.max_sources = max_sources
        self.width = width
        self.init = init
        self.epochs = epochs
        self.max_time = max_time
        self.scenes_per_epoch = scenes_per_epoch
        self.batch_size = batch_size
        self.optimizer = optimizer
        self.learning_rate = learning_rate
        self.schedule = schedule
        self.plateau_patience = plateau_patience
        self.patience = patience
        self.precision = precision
        self.augment = augment
        self.checkpoint_dir = checkpoint_dir
        self.random_state = random_state
        self.verbose = verbose

    def _place(self, array: SensorArray) -> None:
        _check_sensor_count(array.n_sensors)
        super()._place(array)

    def _lay_out(self, array: SensorArray, n_snapshots: int, start: SavedNetwork | None) -> None:
        super()._lay_out(array, n_snapshots, start)
        version = start.architecture.get("features", 1) if start else FEATURE_VERSIONS[-1]
        self.architecture_["features"] = version

    @property
    def _feature_version(self) -> int:
        return self.architecture_.get("features", 1)

    def _check_architecture(self) -> None:
        super()._check_architecture()
        check_choice(self._feature_version, "The version of its features", FEATURE_VERSIONS)

    def _graph(self) -> Graph:
        return any_array_graph(self.architecture_["width"], self._feature_version)

    def _check_scenes(self, X: ArrayLike, n_sensors: int | None) -> NDArray:
        if self.array is None and is_plain_ula(self.array_):
            n_sensors = None
        scenes = super()._check_scenes(X, n_sensors)
        _check_sensor_count(scenes.shape[1])
        return scenes

    def _check_labels(self, angles: NDArray) -> None:
        vectors = self.space_.to_vectors(angles)
        outside = self.space_.whole.distance(vectors, self.space_.whole.clip(vectors)) > 1
        if outside.any():
            raise ValueError(
                f"y holds {angles[outside][0]}°, which is outside the array's field of view."
            )

    def _encode(self, scenes: Scenes) -> Batch:
        if scenes.array is None:
            space = self._space_for(scenes.X.shape[1])
        else:
            space = direction_space(scenes.array, elevation=scenes.elevation)
        manifold = _manifold_of(space)
        if not scenes.X.any(axis=(1, 2)).all():
            raise ValueError("X holds a scene that is all zeros, which teaches nothing. Drop it.")
        parts = []
        for rows in chunks(len(scenes.X), scenes.X[0].size, 2**22):
            candidates = describe(manifold, scenes.X[rows], self._feature_version)
            true = space.to_vectors(scenes.y[rows])
            parts.append([*candidates.inputs, labels.targets(manifold, candidates, true)])
        *inputs, targets = map(np.concatenate, zip(*parts, strict=True))
        return Batch(inputs, targets)

    def _simulator_feed(self, simulator: Any) -> Feed:
        if getattr(simulator, "array", None) is not None:
            n_angles = simulator.sample(1, 0).y.ndim - 1
            if n_angles != self.space_.n_angles:
                raise ValueError("Give the estimator and the simulator the same elevation.")
        return ReplayFeed(
            simulator,
            self._encode,
            batch_size=self.batch_size,
            scenes_per_epoch=self.scenes_per_epoch,
        )

    def _make_loss(self, feed: Feed) -> tuple[Any, None]:
        return candidate_loss, None

    def _on_channels(self, kept: NDArray) -> DirectionEstimator:
        twin = super()._on_channels(kept)
        whole = resized(self.array_, len(kept))
        if np.ptp(np.linalg.matrix_rank([np.cov(a.xyz.T) for a in (twin.array_, whole)], 1e-9)):
            raise ValueError("The other sensors would tell fewer directions apart.")
        return twin

    def _scene_size(self, space: DirectionSpace, n_snapshots: int) -> int:
        # A long record is condensed a block at a time, so its length adds little memory.
        n_sensors = space.array.n_sensors
        columns = max(n_sensors, min(n_snapshots, 256), n_snapshots // 32)
        return max(n_sensors * columns, 600, len(_manifold_of(space).points) // 4)

    def _rate(self, manifold: Manifold, scenes: NDArray) -> tuple[Candidates, Verdicts]:
        """Propose directions for scenes that are not all zeros, and let the network score them."""
        candidates = describe(manifold, scenes, self._feature_version)
        return candidates, decode(manifold, candidates, self._network.forward()(candidates.inputs))

    def _check_counts(self, n_sources: Any, n_scenes: int, n_sensors: int) -> NDArray:
        counts = super()._check_counts(n_sources, n_scenes, n_sensors)
        if counts.max() >= N_CANDIDATES:
            raise ValueError(
                f"The any-array network finds at most {N_CANDIDATES - 1} sources, but "
                f"{option('n_sources')} is {counts.max()}. Use "
                + either("MLEstimator or MUSICEstimator.", "--method ml or music.")
            )
        return counts

    @property
    def _capacity(self) -> int:
        return N_CANDIDATES - 1

    def _judge(
        self, space: DirectionSpace, scenes: NDArray, counts: NDArray | None
    ) -> tuple[NDArray, NDArray]:
        manifold, live = _manifold_of(space), np.flatnonzero(scenes.any(axis=(1, 2)))
        most = min(scenes.shape[1], N_CANDIDATES) - 1
        vectors = np.full((len(scenes), most, 3), np.nan)
        confidence = vectors[..., 0].copy()
        if len(live):
            candidates, verdicts = self._rate(manifold, take_scenes(scenes, live))
            likely = (verdicts.confidence >= self.threshold).sum(axis=1)
            wanted = np.minimum(likely if counts is None else counts[live], most)
            width = max(1, wanted.max())
            picked = keep_strongest(verdicts.directions, wanted, width)
            vectors[live, :width] = sharpen(manifold, candidates, picked, verdicts.error[:, :width])
            confidence[live] = keep_strongest(verdicts.confidence, wanted, most)
        return vectors, confidence

    def _spectrum(self, scenes: NDArray, space: DirectionSpace) -> NDArray:
        own = self._space_for(scenes.shape[1])
        manifold, live = _manifold_of(own), np.flatnonzero(scenes.any(axis=(1, 2)))
        places = space.grid_vectors @ manifold.metric

        def draw(rows: slice) -> NDArray:
            verdicts = self._rate(manifold, take_scenes(scenes, live[rows]))[1]
            confined = own.confine(verdicts.directions)
            centres = np.where(np.isnan(confined), verdicts.directions, confined) @ manifold.metric
            widths = np.clip(verdicts.error, nearness(manifold) / 2, 0.5)
            heights = np.zeros((len(centres), len(places)))
            for index in range(N_CANDIDATES):
                squared = ((places - centres[:, index, None]) ** 2).sum(axis=2)
                peak = np.exp(-squared / (2 * widths[:, index, None] ** 2))
                np.maximum(heights, verdicts.confidence[:, index, None] * peak, out=heights)
            return heights

        spectra = np.zeros((len(scenes), len(places)))
        size = max(self._scene_size(own, scenes.shape[2]), len(places) // 4)
        spectra[live] = fill_rows(spectra[live], draw, size, self.n_jobs)
        return spectra

    def spectrum(self, X: ArrayLike) -> NDArray:
        """Return the probability of a source near each of ``grid_``, as (n_scenes, n_grid).

        This is the network's own view. Each candidate is a peak as high as its confidence, and as
        wide as its expected error.
        """
        return self._spectra(X)


@lru_cache(maxsize=16)
def _manifold_of(space: DirectionSpace) -> Manifold:
    return Manifold(space.whole)


def _check_sensor_count(n_sensors: int) -> None:
    if n_sensors not in SENSOR_RANGE:
        raise ValueError(
            f"The any-array network takes 3 to 64 sensors, but got {n_sensors}; the beamspace one "
            "takes a ULA of up to 128. Check the order of the axes, "
            "or use a classical method such as MUSIC."
        )
