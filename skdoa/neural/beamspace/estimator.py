"""One network for any uniform linear array."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._files import FilePath
from ..._graphs.net import Graph
from ..._parallel import fill_rows
from ..._validation import Seed
from ...arrays import (
    ULA,
    MeasuredArray,
    SensorArray,
    drop_sensors,
    is_plain_ula,
    require_ula,
    resized,
    stated_sensors,
)
from ...arrays._measured import Decoupling
from ...base import DirectionEstimator
from ...datasets import Scenes
from ...directions import DirectionSpace, direction_space
from .._base import NetworkEstimator
from .._fallback import CheckedNetwork
from ..any_array import estimator as any_array
from ..any_array.estimator import AnyArrayEstimator
from ..training.feeds import Batch, Feed
from . import cells
from .decoder import Decoder
from .features import CELLS_PER_SENSOR, features
from .graph import beamspace_graph
from .scaled_scenes import ScaledScenes

SENSOR_RANGE = range(4, 129)
# What decoupling a measured line may leave: a relative RMS error, and a spread of noise powers.
_MOST_ERROR, _MOST_SPREAD = 0.04, 12.0


class BeamspaceDAFCEstimator(CheckedNetwork, NetworkEstimator):
    """Count and locate sources with any ULA of 4 to 128 sensors, from any snapshots.

    `skdoa.load_pretrained` returns this estimator ready to use. It keeps the DAFC idea of
    alternating between space and snapshots, but works on beam powers, so neither the gain nor
    the snapshots' phases can affect it. Their order matters only in joining the pieces of a source
    that moves. Its angles are off the grid.

    The inputs are ``log |w(f)^H x|^2`` for each snapshot ``x`` and for plain and adaptive beams
    ``w(f)`` round the circle of spatial frequency ``f = spacing * sin(angle)``. The output is the
    probability of a source in each of 16 cells a sensor.

    Parameters
    ----------
    n_sources : int, optional
        The count, where it is known. By default the network counts.
    array : ULA or MeasuredArray, optional
        By default, half-wavelength spacing and as many sensors as each call's data has. A measured
        line's gains and coupling are undone before the network reads its snapshots.
    grid : array-like of shape (n_grid,), optional
        Degrees at which `spectrum` is given; sources are sought between its ends. By default the
        whole field of view.
    threshold : float, default=0.5
        The confidence from which a source is reported.
    n_jobs : int, default=2
        Chunks of scenes to predict at once; -1 is one for each core.
    check_input : bool, default=True
        Whether to leave out faulty channels, to count a moving source once, and to let the
        residual test flag the answer or replace it with a subspace or likelihood one. False gives
        the network's own answer.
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
    batch_size : int, default=64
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
        Whether `fit` shuffles the snapshots, turns their phases and mirrors the scenes.
    checkpoint_dir : str or path, optional
        A run with the same parameters and data resumes from here. It removes only its own file.
    random_state : int, Generator or RandomState, optional
        Reproduces a run exactly, unless ``max_time`` sets its length.
    verbose : bool or "auto", default="auto"
        Whether to show progress on standard error; "auto" shows it on a terminal.

    Attributes
    ----------
    model_ : keras.Model
        The network, made at its first use. Its outputs are logits; see :doc:`/extending`.
    array_ : SensorArray
        The geometry.
    grid_ : ndarray of shape (n_grid,)
        Degrees over which `spectrum` is given.
    history_ : dict of list
        "loss", "val_loss", "learning_rate", "scenes" and "seconds" after each epoch.
    training_record_ : dict
        The data, seed, recipe, scenes seen and time taken.

    See Also
    --------
    DAFCEstimator : The paper's network [1]_, for one array and one snapshot count.
    load_pretrained : This estimator with its shipped weights.

    References
    ----------
    .. [1] S. Feintuch, J. Tabrikian, I. Bilik and H. Permuter, "Neural Network-Based DOA
       Estimation in the Presence of Non-Gaussian Interference".

    Examples
    --------
    >>> import skdoa
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(1, n_sensors=10, doas=[-20, 30], sir_db=20, snr_db=20, random_state=0)
    >>> skdoa.load_pretrained("beamspace", max_sources=3).predict(X).round()
    array([[-20.,  30.,  nan]])
    """

    _kind, _learning_rate = "beamspace", 2.5e-3
    _checked_at_once = frozenset({"array", "grid"})

    def __init__(
        self,
        *,
        n_sources: int | None = None,
        array: SensorArray | None = None,
        grid: ArrayLike | None = None,
        threshold: float = 0.5,
        n_jobs: int | None = 2,
        check_input: bool = True,
        max_sources: int = 8,
        width: float | None = None,
        init: FilePath | None = None,
        epochs: int | None = None,
        max_time: float | None = None,
        scenes_per_epoch: int = 10_000,
        batch_size: int = 64,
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
        line = _line(array)
        _check_sensor_count(line.n_sensors)
        super()._place(array)
        if np.abs(self.grid_).max() > 90:
            raise ValueError("This network measures from broadside: keep its grid within ±90°.")
        if self.array is None and self.grid is None:
            # One grid must be fine enough for any size.
            self.grid_ = ULA(SENSOR_RANGE[-1], line.spacing).default_grid()
            self.space_ = direction_space(array, self.grid_)

    def _graph(self) -> Graph:
        return beamspace_graph(self.architecture_["width"])

    def _check_scenes(self, X: ArrayLike, n_sensors: int | None) -> NDArray:
        scenes = super()._check_scenes(X, stated_sensors(self.array))
        _check_sensor_count(scenes.shape[1])
        return scenes

    def _check_labels(self, angles: NDArray) -> None:
        outside = (angles < self.grid_[0] - 1e-9) | (angles > self.grid_[-1] + 1e-9)
        if outside.any():
            raise ValueError(
                f"y holds {angles[outside][0]:g}°, which is outside the grid "
                f"({self.grid_[0]:g}° to {self.grid_[-1]:g}°). Angles run from broadside."
            )

    def _encode(self, scenes: Scenes) -> Batch:
        n_cells = CELLS_PER_SENSOR * scenes.X.shape[1]
        X, y, array = scenes.X, scenes.y, resized(self.array_, scenes.X.shape[1])
        if decoupling := _decoupling(array):
            X, y = decoupling.transform(X), decoupling.apparent(y)
        return Batch(features(ScaledScenes(X)), cells.encode(_line(array).to_frequency(y), n_cells))

    def _make_loss(self, feed: Feed) -> tuple[Any, None]:
        from ...layers._loss import cell_cross_entropy

        return cell_cross_entropy, None

    def _on_channels(self, kept: NDArray) -> DirectionEstimator:
        # A fault at an end leaves a shorter line. Only the other network can span a hole.
        array = drop_sensors(resized(self.array_, len(kept)), np.flatnonzero(~kept))
        if suits_beamspace(array) and _line(array).spacing == _line(self.array_).spacing:
            return super()._on_channels(kept)
        return self._any_array(array, self.grid)

    def _any_array(self, array: SensorArray, grid: ArrayLike | None) -> AnyArrayEstimator:
        """Return the pretrained network for any geometry, set up as this one."""
        shared = ("threshold", "max_sources", "n_jobs", "check_input")
        settings = {name: getattr(self, name) for name in shared}
        return AnyArrayEstimator._pretrained(array=array, grid=grid, **settings)

    def _second_opinion(self, array: SensorArray) -> CheckedNetwork | None:
        if array.n_sensors not in any_array.SENSOR_RANGE:
            return None
        known = getattr(self, "_subarrays", {})
        if (network := known.get("second")) is None:
            # It is handed the space at each call, so one serves every size.
            network = known["second"] = self._any_array(ULA(4), None)
        return network

    def _decoder(self, array: SensorArray) -> Decoder:
        return Decoder(
            forward=self._network.forward(),
            line=_line(array),
            grid=self.grid_,
            threshold=self.threshold,
            max_sources=self.max_sources,
            joins_moving=self.check_input,
        )

    def _scene_size(self, space: DirectionSpace, n_snapshots: int) -> int:
        return 4 * space.array.n_sensors * min(max(n_snapshots, 16), 256)

    def _judge(
        self, space: DirectionSpace, scenes: NDArray, counts: NDArray | None
    ) -> tuple[NDArray, NDArray]:
        decoder = self._decoder(space.array)
        if decoupling := _decoupling(space.array):
            angles, confidence = decoder.decode(decoupling.transform(scenes), counts)
            return space.to_vectors(decoupling.actual(angles)), confidence
        angles, confidence = decoder.decode(scenes, counts)
        return space.to_vectors(angles), confidence

    def _spectrum(self, scenes: NDArray, space: DirectionSpace) -> NDArray:
        own = self._space_for(scenes.shape[1])
        decoder, decoupling = self._decoder(own.array), _decoupling(own.array)

        def run(rows: slice) -> NDArray:
            if decoupling is None:
                return decoder.spectrum(scenes[rows], space.grid)
            return decoder.spectrum(
                decoupling.transform(scenes[rows]), decoupling.apparent(space.grid)
            )

        spectra = np.empty((len(scenes), len(space.grid)))
        return fill_rows(spectra, run, self._scene_size(own, scenes.shape[2]), self.n_jobs)

    def spectrum(self, X: ArrayLike) -> NDArray:
        """Return the probability of a source near each of ``grid_``, as (n_scenes, n_grid).

        This is the network's own view. "Near" is about a tenth of a beamwidth, so a sharp peak's
        height is about its confidence.
        """
        return self._spectra(X)


def suits_beamspace(array: SensorArray) -> bool:
    """Return whether the beamspace network is the one for this geometry.

    It is for a measured line too, if a matrix undoes its errors or the other network is too small.
    """
    if array.n_sensors not in SENSOR_RANGE:
        return False
    if (decoupling := _decoupling(array)) is None:
        return is_plain_ula(array)
    exact = decoupling.error < max(_MOST_ERROR, 0.75 * array.response_error)
    too_long = array.n_sensors not in any_array.SENSOR_RANGE
    return too_long or (exact and decoupling.noise_spread < _MOST_SPREAD)


def _decoupling(array: SensorArray) -> Decoupling | None:
    return array._decoupling if isinstance(array, MeasuredArray) else None


def _line(array: SensorArray) -> ULA:
    """Return the ideal line whose snapshots the network reads."""
    decoupling = _decoupling(array)
    return decoupling.line if decoupling else require_ula(array, "The beamspace network")


def _check_sensor_count(n_sensors: int) -> None:
    if n_sensors not in SENSOR_RANGE:
        raise ValueError(
            f"The beamspace network takes 4 to 128 sensors, but got {n_sensors}. Check the "
            "order of the axes, or use a classical method such as MUSIC."
        )
