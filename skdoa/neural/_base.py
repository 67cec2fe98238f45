"""What the networks share: fitting, fine-tuning, pickling and saving."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Tags

from .._files import FilePath
from .._graphs.net import Graph
from .._validation import MAX_SENSORS, Seed, check_angles, check_number, check_scenes, count_angles
from ..arrays import SensorArray, is_plain_ula, resized, resolve_array, stated_sensors
from ..base import DirectionEstimator
from ..datasets import Scenes
from . import _persistence
from ._network import Network
from ._persistence import SavedNetwork
from ._response import keep_learned, learn_response
from .training import augmentation, trainer
from .training.feeds import Batch, Feed, FixedFeed, SimulatedFeed

MAX_WIDTH = 8
_LAYOUT_PARAMS = frozenset({"array", "grid", "elevation", "width", "normalize"})


class NetworkEstimator(DirectionEstimator):
    """Base of the networks. A subclass gives a graph, its encoding of scenes, and its loss.

    It predicts with ``self._network.forward()``, a function from the graph's inputs to its output.
    The parameters of training may change after ``fit``: they serve the next run.
    """

    # The name of the pretrained weights, and Muon's rate for a network of width 1.
    _kind: ClassVar[str]
    _learning_rate: ClassVar[float]

    # The default here serves pickles that are older than the parameter.
    n_sources: int | None = None
    threshold: float
    width: float | None
    init: FilePath | None
    epochs: int | None
    max_time: float | None
    scenes_per_epoch: int
    batch_size: int
    optimizer: str
    learning_rate: float | None
    schedule: str
    plateau_patience: int
    patience: int | None
    precision: str
    augment: bool
    checkpoint_dir: FilePath | None
    random_state: Seed
    verbose: bool | int | str
    architecture_: dict[str, Any]
    history_: dict[str, list[float]]
    training_record_: dict[str, Any]
    _network: Network
    _passes: trainer.Passes | None = None
    # The geometry that a simulator or a file gave, which a later fit keeps unless told another.
    _learnt_array: SensorArray | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_network")

    def __dir__(self) -> list[str]:
        # scikit-learn reads all that is listed, as in a notebook, and model_ would load TensorFlow.
        return [name for name in object.__dir__(self) if name != "model_" and hasattr(self, name)]

    @property
    def _stated_count(self) -> int | None:
        return self.n_sources

    @property
    def model_(self) -> Any:
        """The Keras model, made at its first use. Predictions follow changes to its weights."""
        self._check_fitted()
        return self._network.keras.model

    def _lay_out(self, array: SensorArray, n_snapshots: int, start: SavedNetwork | None) -> None:
        """Call `_place` and set ``architecture_``, or refuse what ``start``'s weights cannot do."""
        self._place(array)
        self.architecture_ = {"width": self._inherited("width", start, 1.0), "sizes": {}}

    def _graph(self) -> Graph:
        """Return the network that ``architecture_`` describes."""
        raise NotImplementedError

    def _encode(self, scenes: Scenes) -> Batch:
        """Return the inputs and targets for all that a simulator's ``sample`` returned."""
        raise NotImplementedError

    def _make_loss(self, feed: Feed) -> tuple[Any, Any]:
        """Return ``loss(targets, outputs)``, and its `LossWeightSchedule` or None."""
        raise NotImplementedError

    def _check_architecture(self) -> None:
        """Refuse an ``architecture_``, as from a damaged file, before it is built."""
        check_number(self.architecture_["width"], "width", 0, MAX_WIDTH, above=True)

    def _check_labels(self, angles: NDArray) -> None:
        """Refuse angles that the network cannot represent."""

    def _initialize(self, model: Any) -> None:
        """Improve on a fresh Keras model's random weights."""

    def _augment(self, scenes: Scenes, rng: np.random.Generator) -> Scenes:
        """Return other scenes of a fixed set, with their true labels."""
        scenes = augmentation.shuffle_snapshots(scenes, rng)
        plain_line = is_plain_ula(self.array_) and self.grid_.ndim == 1
        if plain_line and np.isclose(self.grid_[0], -self.grid_[-1]):
            return augmentation.mirror_half(scenes, rng)
        return scenes

    def _simulator_feed(self, simulator: Any) -> Feed:
        """Return what `fit_simulator` trains on."""

        def check_labels(y: NDArray) -> None:
            self._check_labels(check_angles(y, None, "The simulator's y", n_angles=n_angles))

        n_angles = self.space_.n_angles
        return SimulatedFeed(
            simulator,
            self._encode,
            check_labels=check_labels,
            batch_size=self.batch_size,
            scenes_per_epoch=self.scenes_per_epoch,
        )

    def _fixed_feed(self, scenes: Scenes, hold_out: bool) -> Feed:
        """Return what `fit` and `partial_fit` train on."""
        return FixedFeed(
            scenes,
            self._encode,
            augment=self._augment if self.augment else None,
            batch_size=self.batch_size,
            hold_out=hold_out,
        )

    def _inherited(self, name: str, start: SavedNetwork | None, default: Any) -> Any:
        """Return a parameter that shapes the weights, which ``init`` must then agree with."""
        value = getattr(self, name)
        if start is None:
            return default if value is None else value
        if value not in (None, start.architecture[name]):
            raise ValueError(
                f"{name}={value!r} needs training from scratch: the weights were made with "
                f"{name}={start.architecture[name]!r}. Leave it unset, or do without init."
            )
        return start.architecture[name]

    def _check_fitted_scenes(self, X: ArrayLike) -> NDArray:
        self._check_fitted()
        return self._check_scenes(self._calibrated(X), self.n_features_in_)

    def _calibrated(self, X: Any) -> Any:
        """Supply the geometry to scenes from a Calibrator that was given no array."""
        if hasattr(X, "for_array") and X.ndim > 1:
            return X.for_array(resized(self.array_, X.shape[-2]))
        return X

    def _check_params(self) -> None:
        self._check_max_sources()
        n_sensors = stated_sensors(self.array)
        check_number(self.n_sources, "n_sources", 0, whole=True, optional=True)
        self._check_counts(self.n_sources or 0, 1, n_sensors or MAX_SENSORS)
        check_number(self.threshold, "threshold", 0, 1)
        check_number(self.width, "width", 0, MAX_WIDTH, above=True, optional=True)
        trainer.check_training_params(self)

    def _reconfigure(self, changed: frozenset[str]) -> None:
        self._check_params()
        if changed & _LAYOUT_PARAMS:
            known = self._learnt_array if "array" in changed else self.array_
            self._lay_out_for(self._as_saved(), known)

    def _lay_out_for(self, saved: SavedNetwork, known: SensorArray | None) -> None:
        array = resolve_array(self.array, saved.array.n_sensors, known)
        array = keep_learned(array, saved.array)
        self._lay_out(array, saved.architecture.get("sizes", {}).get("n_snapshots", 0), saved)

    def fit(self, X: ArrayLike, y: Any = None, interference_doa: ArrayLike | None = None) -> Self:
        """Train on a fixed set, of which a tenth (at most 512 scenes) is held out to validate.

        The beamspace and any-array networks first learn the array's response from the labels, if
        that clearly lowers their error. ``array_`` is then a `~skdoa.MeasuredArray`.

        Parameters
        ----------
        X : complex array-like of shape (n_scenes, n_sensors, n_snapshots)
            The scenes.
        y : array-like of shape (n_scenes, width)
            True angles in degrees, padded with NaN; or ragged lists, or one angle a scene. Where
            elevation is searched, a last axis holds azimuth and elevation.
        interference_doa : array-like of shape (n_scenes,) or (n_scenes, n_interferers), optional
            Degrees, NaN where there is none. The paper's loss stresses these directions.
        """
        self._check_params()
        with self._fitting() as twin:
            scenes, start = twin._begin_on(X)
            if twin.epochs != 0:
                labelled = twin._labelled(scenes, y, interference_doa)
                learn_response(twin, labelled)
                twin._train(twin._fixed_feed(labelled, hold_out=True), start)
        return self

    def fit_simulator(self, simulator: Any) -> Self:
        """Train on fresh scenes at every step. A later `fit` keeps the simulator's geometry.

        Parameters
        ----------
        simulator : Simulator
            Or any object with its ``geometry`` and ``sample(n_scenes, random_state)``.
        """
        self._check_params()
        if not (hasattr(simulator, "sample") and hasattr(simulator, "geometry")):
            raise TypeError(
                f"fit_simulator takes a skdoa.datasets.Simulator, got {type(simulator).__name__}. "
                "For arrays of scenes, use fit."
            )
        if self.array and self.array != simulator.geometry:
            raise ValueError(
                f"The estimator's array is {self.array}, but the simulator's is "
                f"{simulator.geometry}. Give both the same array."
            )
        with self._fitting() as twin:
            start = twin._begin(simulator.geometry, simulator.sample(1, 0).X)
            twin._learnt_array = simulator.geometry
            if twin.epochs != 0:
                twin._train(twin._simulator_feed(simulator), start)
        return self

    def partial_fit(
        self, X: ArrayLike, y: Any = None, interference_doa: ArrayLike | None = None
    ) -> Self:
        """Train for one pass over these scenes, at a constant rate, from the present weights.

        The arguments are those of `fit`. To the schedule of the loss's weights, each call is one
        of ``epochs``. The optimiser's state carries over between calls, but is neither saved nor
        pickled. A call that fails leaves the weights as they were.
        """
        self._check_params()
        if fitted := self.__sklearn_is_fitted__():
            scenes = self._check_fitted_scenes(X)
        with self._fitting() as twin:
            if not fitted:
                scenes, start = twin._begin_on(X)
            labelled = twin._labelled(scenes, y, interference_doa)
            # Later passes build on the first, so they must read the scenes as it did.
            if not twin._passes:
                learn_response(twin, labelled)
            feed = twin._fixed_feed(labelled, hold_out=False)
            if not fitted:
                twin._take(*trainer.untrained(twin, start))
            if not (twin._passes and twin._passes.suits(twin)):
                twin._passes = trainer.Passes(twin, feed)
            twin.history_, twin.training_record_ = twin._passes.train(twin, feed)
        return self

    def _begin_on(self, X: ArrayLike) -> tuple[NDArray, SavedNetwork | None]:
        scenes = check_scenes(X, n_sensors=stated_sensors(self.array))
        start = self._begin(self.array, scenes)
        if start and (learned := keep_learned(self.array_, start.array)) is not self.array_:
            self._place(learned)
        if (calibrated := self._calibrated(X)) is not X:
            scenes = check_scenes(calibrated, warn_of_faults=False)
        return scenes, start

    def _begin(self, array: SensorArray | None, scenes: NDArray) -> SavedNetwork | None:
        """Lay the network out for these scenes, and return what ``init`` names."""
        start = self._read_init()
        known = self._learnt_array or (start.array if start else None)
        self._lay_out(resolve_array(array, scenes.shape[1], known), scenes.shape[2], start)
        if start:
            with _persistence.blaming(str(self.init)):
                self._check_architecture()
                self._adopt(start)
        return start

    def _read_init(self) -> SavedNetwork | None:
        if self.init is None:
            return None
        start = _persistence.read(_persistence.init_path(self.init))
        if start.class_name not in (cls.__name__ for cls in type(self).__mro__):
            raise ValueError(
                f"init={str(self.init)!r} holds a {start.class_name}, which cannot start a "
                f"{type(self).__name__}. Use that class."
            )
        return start

    def _labelled(self, scenes: NDArray, y: Any, interference_doa: ArrayLike | None) -> Scenes:
        angles = check_angles(y, len(scenes), n_angles=self.space_.n_angles)
        most = int(count_angles(angles).max())
        if most >= scenes.shape[1]:
            raise ValueError(
                f"y has a scene with {most} sources, which needs more than {scenes.shape[1]} "
                "sensors. Drop such scenes."
            )
        self._check_labels(angles)
        if interference_doa is None:
            return Scenes(scenes, angles, {})
        interference = check_angles(interference_doa, len(scenes), "interference_doa")
        return Scenes(scenes, angles, {"interference_doa": interference})

    def _train(self, feed: Feed, start: SavedNetwork | None) -> None:
        self._take(*trainer.train(self, feed, start))

    def _take(self, weights: list[NDArray], history: dict, record: dict[str, Any]) -> None:
        self._network, self._passes = Network(self._graph(), weights), None
        self.history_, self.training_record_ = history, record

    def _adopt(self, saved: SavedNetwork) -> None:
        self._take(saved.weights, saved.history, saved.training_record)

    def _adapt(self, params: dict[str, Any]) -> None:
        """Apply parameters to the trained weights, or refuse those that need retraining."""
        self.set_params(**params)._check_fitted()

    def _as_saved(self) -> SavedNetwork:
        return SavedNetwork(
            class_name=type(self).__name__,
            params=self.get_params(deep=False),
            architecture=self.architecture_,
            array=self.array_,
            grid=self.grid_,
            history=self.history_,
            training_record=self.training_record_,
            weights=self._network.weights,
        )

    @classmethod
    def _restore(cls, saved: SavedNetwork) -> Self:
        estimator = cls(**saved.params)
        estimator.architecture_, estimator.grid_ = saved.architecture, saved.grid
        estimator._place(saved.array)
        if estimator.array is None:
            estimator._learnt_array = saved.array
        estimator._check_architecture()
        estimator._adopt(saved)
        estimator._mark_fitted()
        return estimator

    @classmethod
    def _pretrained(cls, **params: Any) -> Self:
        """Return the shipped weights of this class, with default parameters but for these."""
        saved = _persistence.read(_persistence.shipped_path(cls._kind))
        estimator = cls().set_params(**{"init": cls._kind} | params)
        estimator._check_params()
        estimator._lay_out_for(saved, None)
        estimator._adopt(saved)
        estimator._mark_fitted()
        return estimator

    def __getstate__(self) -> dict[str, Any]:
        # Traced functions and the optimiser's state belong to one process.
        state = {
            k: v for k, v in super().__getstate__().items() if k not in ("_network", "_passes")
        }
        if self.__sklearn_is_fitted__():
            state["_weights"] = self._network.weights
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: value for name, value in state.items() if name != "_weights"})
        if "_applied" in state:  # It may be older than a parameter.
            self._applied = self.get_params(deep=False) | self._applied
        if "_weights" in state:
            self._network = Network(self._graph(), state["_weights"])
            if "space_" not in state:  # Pickled by the first release.
                self._place(self.array_)
                self._mark_fitted()

    def save(self, path: FilePath, *, half_precision: bool = False) -> None:
        """Write the fitted estimator to one file, which `skdoa.load` reads.

        Parameters
        ----------
        path : str or path
            Replaced only once the new file is whole.
        half_precision : bool, default=False
            Whether to store the weights as float16, which halves the size and rounds them.
        """
        self._check_fitted()
        if not type(self).__module__.startswith(f"{__package__}."):
            raise TypeError(f"skdoa.load could not rebuild a {type(self).__name__}. Pickle it.")
        _persistence.write(self._as_saved(), path, half_precision)
