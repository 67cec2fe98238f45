"""What the four networks share: fitting, fine-tuning, pickling and saving."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Tags

from .._files import FilePath
from .._validation import Seed, check_angles, check_choice, check_number, check_scenes, make_rng
from ..arrays import ULA, SensorArray, array_to_json, resized, stated_sensors
from ..base import DirectionEstimator
from . import _persistence
from ._sources import Batch, FixedSource, SimulatedSource, Source
from ._training import Recipe, RunState, TrainingRun

if TYPE_CHECKING:
    from ..layers import LossWeightSchedule
    from ._stepper import Stepper

MAX_WIDTH = 8
_DEFAULT_EPOCHS = 30
_FINE_TUNING_SLOWDOWN = 5
# Traced functions and optimiser state belong to one process.
_TRANSIENT = ("model_", "_forward", "_partial")


class NetworkEstimator(DirectionEstimator):
    """Base of the networks. A subclass says how scenes and angles become inputs and targets."""

    _kind: ClassVar[str]
    _learning_rate: ClassVar[float]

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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _lay_out(self, array: SensorArray, n_snapshots: int, start: Self | None) -> None:
        """Set ``array_``, ``grid_`` and ``architecture_``."""
        raise NotImplementedError

    def _encode(self, batch: Batch) -> tuple[list[NDArray], NDArray]:
        """Return the network's inputs and targets."""
        raise NotImplementedError

    def _check_labels(self, angles: NDArray) -> None:
        """Refuse angles that the network cannot represent."""
        raise NotImplementedError

    def _make_loss(
        self, sample: list[Batch], trained: bool
    ) -> tuple[Any, LossWeightSchedule | None]:
        """Return the loss, and the schedule of its weights if it has one."""
        raise NotImplementedError

    def _shallow_copy(self) -> Self:
        # copy.copy would go through pickling, and rebuild the network.
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def _adapt(self, params: dict[str, Any]) -> None:
        """Apply the parameters of `load_pretrained`, or refuse those that need retraining."""
        start = self._shallow_copy()
        super().set_params(**params)
        self._check_params()
        stated_sensors(self.array)
        array = self.array or self.array_
        self._lay_out(array, self.architecture_["sizes"].get("n_snapshots", 0), start)
        self.n_features_in_ = array.n_sensors

    def _inherited(self, name: str, start: Self | None, default: Any) -> Any:
        """Return a parameter that shapes the weights, which ``init`` must then agree with."""
        value = getattr(self, name)
        if start is None:
            return default if value is None else value
        if value not in (None, start.architecture_[name]):
            raise ValueError(
                f"{name}={value!r} needs training from scratch: the weights were made with "
                f"{name}={start.architecture_[name]!r}. Leave it unset, or do without init."
            )
        return start.architecture_[name]

    def _check_params(self) -> None:
        self._check_max_sources()
        check_number(self.threshold, "threshold", 0, 1)
        check_number(self.width, "width", 0, MAX_WIDTH, above=True, optional=True)
        for name in ("epochs", "patience"):
            check_number(getattr(self, name), name, 1, whole=True, optional=True)
        for name in ("scenes_per_epoch", "batch_size", "plateau_patience"):
            check_number(getattr(self, name), name, 1, whole=True)
        for name in ("max_time", "learning_rate"):
            check_number(getattr(self, name), name, 0, above=True, optional=True)
        check_choice(self.optimizer, "optimizer", ("muon", "adam"))
        check_choice(self.schedule, "schedule", ("linear", "plateau", "constant"))
        check_choice(self.precision, "precision", ("auto", "bfloat16", "float32"))

    def fit(self, X: ArrayLike, y: Any = None, interference_doa: ArrayLike | None = None) -> Self:
        """Train on a fixed set, of which a tenth (at most 512 scenes) is held out to validate.

        Parameters
        ----------
        X : complex array-like of shape (n_scenes, n_sensors, n_snapshots)
            The scenes.
        y : array-like of shape (n_scenes, width)
            True angles in degrees, padded with NaN; or ragged lists, or one angle a scene.
        interference_doa : array-like of shape (n_scenes,) or (n_scenes, n_interferers), optional
            Degrees, NaN where there is none. The paper's loss stresses these directions.
        """
        return self._train_a_copy("_fit", X, y, interference_doa)

    def fit_simulator(self, simulator: Any) -> Self:
        """Train on fresh scenes at every step.

        Parameters
        ----------
        simulator : Simulator
            Or any object with its ``geometry`` and ``sample(n_scenes, random_state)``.
        """
        return self._train_a_copy("_fit_simulator", simulator)

    def partial_fit(
        self, X: ArrayLike, y: Any = None, interference_doa: ArrayLike | None = None
    ) -> Self:
        """Train for one pass over these scenes, at a constant rate, from the present weights.

        The arguments are those of `fit`. The optimiser's state carries over between calls, but is
        neither saved nor pickled.
        """
        return self._train_a_copy("_partial_fit", X, y, interference_doa)

    def _train_a_copy(self, method: str, *arguments: Any) -> Self:
        # A refused or interrupted fit must leave an earlier one usable.
        self._check_params()
        trainee = self._shallow_copy()
        getattr(trainee, method)(*arguments)
        self.__dict__.update(trainee.__dict__)
        return self

    def _fit(self, X: ArrayLike, y: Any, interference_doa: ArrayLike | None) -> None:
        scenes = check_scenes(X, n_sensors=stated_sensors(self.array))
        start = self._begin(self.array, scenes)
        self._train(self._fixed_source(scenes, y, interference_doa, hold_out=True), start)

    def _fit_simulator(self, simulator: Any) -> None:
        if not (hasattr(simulator, "sample") and hasattr(simulator, "geometry")):
            raise TypeError(
                f"fit_simulator takes a skdoa.datasets.Simulator, got {type(simulator).__name__}. "
                "For arrays of scenes, use fit."
            )
        if stated_sensors(self.array) and self.array != simulator.geometry:
            raise ValueError(
                f"The estimator's array is {self.array}, but the simulator's is "
                f"{simulator.geometry}. Give both the same array."
            )
        start = self._begin(simulator.geometry, simulator.sample(1, 0).X)
        source = SimulatedSource(simulator, self.batch_size, self.scenes_per_epoch)
        for batch in source.validation(0):
            self._check_labels(batch.angles)
        self._train(source, start)

    def _partial_fit(self, X: ArrayLike, y: Any, interference_doa: ArrayLike | None) -> None:
        from ._stepper import Stepper

        fitted = self.__sklearn_is_fitted__()
        if fitted:
            scenes, start = self._check_fitted_scenes(X), None
        else:
            scenes = check_scenes(X, n_sensors=stated_sensors(self.array))
            start = self._begin(self.array, scenes)
        source = self._fixed_source(scenes, y, interference_doa, hold_out=False)
        before = self.training_record_ if fitted else {"scenes_seen": 0}
        seed = int(make_rng(self.random_state).integers(2**31)) + before["scenes_seen"]
        if not fitted:
            self._set_model(start._get_weights() if start else None, seed)
            self.history_: dict[str, list[float]] = {}
        if not fitted or self._partial is None:
            trained = fitted or start is not None
            loss, _ = self._make_loss(source.validation(seed), trained)
            self._partial: tuple[Stepper, bool] | None
            self._partial = Stepper(self.model_, loss, self.optimizer, "float32"), trained
        stepper, trained = self._partial
        recipe = Recipe(1, None, self._rate(trained), "constant", 1, None)
        state = TrainingRun(stepper, source, self._encode, None, recipe, seed).run("", False)
        self.history_ = {k: self.history_.get(k, []) + v for k, v in state.history.items()}
        self.training_record_: dict[str, Any] = before | {
            name: before.get(name, 0) + getattr(state, name)
            for name in ("scenes_seen", "seconds", "cpu_seconds")
        }

    def _begin(self, array: SensorArray | None, scenes: NDArray) -> Self | None:
        """Lay the network out for these scenes, and return the estimator that ``init`` names."""
        start = None if self.init is None else _persistence.load_init(self.init, type(self))
        array = array or (resized(start.array_, scenes.shape[1]) if start else ULA(scenes.shape[1]))
        self._lay_out(array, scenes.shape[2], start)
        self.n_features_in_ = array.n_sensors
        return start

    def _fixed_source(
        self, scenes: NDArray, y: Any, interference_doa: ArrayLike | None, hold_out: bool
    ) -> FixedSource:
        angles = check_angles(y, len(scenes))
        most = int((~np.isnan(angles)).sum(axis=1).max())
        if most >= scenes.shape[1]:
            raise ValueError(
                f"y has a scene with {most} sources, which needs more than {scenes.shape[1]} "
                "sensors. Drop such scenes."
            )
        self._check_labels(angles)
        if interference_doa is None:
            interference_doa = np.full(len(scenes), np.nan)
        interference = check_angles(interference_doa, len(scenes), "interference_doa")
        return FixedSource(
            Batch(scenes, angles, interference),
            self.batch_size,
            augmented=self.augment,
            may_mirror=isinstance(self.array_, ULA)
            and bool(np.isclose(self.grid_[0], -self.grid_[-1])),
            hold_out=hold_out,
        )

    def _rate(self, fine_tuning: bool) -> float:
        # Muon's steps grow with a matrix's size, so narrower networks take a higher rate.
        muon = self._learning_rate / max(self.architecture_["width"], 0.1) ** 0.75
        default = muon if self.optimizer == "muon" else 1e-3
        return self.learning_rate or default / (_FINE_TUNING_SLOWDOWN if fine_tuning else 1)

    def _train(self, source: Source, start: Self | None) -> None:
        from ._networks import get_weights, set_weights
        from ._stepper import Stepper, resolve_precision

        seed = int(make_rng(self.random_state).integers(2**31))
        precision = resolve_precision(self.precision)
        model = self._build(seed, "mixed_bfloat16" if precision == "bfloat16" else "float32")
        if start:
            set_weights(model, start._get_weights())
        # A fixed draw, so that a resumed run weighs its loss as before, whatever its seed.
        loss, weights = self._make_loss(source.validation(0), trained=start is not None)
        recipe = Recipe(
            self.epochs or (None if self.max_time else _DEFAULT_EPOCHS),
            self.max_time,
            self._rate(start is not None),
            self.schedule,
            self.plateau_patience,
            self.patience,
        )
        traced = recipe.epochs is None or recipe.epochs * source.steps_per_epoch > 5
        stepper = Stepper(model, loss, self.optimizer, precision, traced)
        run = TrainingRun(
            stepper, source, self._encode, weights, recipe, seed, self._checkpoint(source)
        )
        state = run.run(type(self).__name__, self.verbose)
        self._set_model(get_weights(model))
        self.history_ = state.history
        self.training_record_ = self._record(source, state, recipe, precision)
        if start:
            self.training_record_["continued_from"] = start.training_record_

    def _record(
        self, source: Source, state: RunState, recipe: Recipe, precision: str
    ) -> dict[str, Any]:
        return {
            "data": source.description,
            "seed": _persistence.plain_params(self)["random_state"],
            "scenes_seen": state.scenes_seen,
            "seconds": state.seconds,
            "cpu_seconds": state.cpu_seconds,
            "resumptions": state.resumptions,
            "optimizer": self.optimizer,
            "learning_rate": float(recipe.learning_rate),
            "batch_size": int(self.batch_size),
            "precision": precision,
        }

    def _checkpoint(self, source: Source) -> Path | None:
        if self.checkpoint_dir is None:
            return None
        params = _persistence.plain_params(self) | {"verbose": None, "checkpoint_dir": None}
        identity = json.dumps([params, array_to_json(self.array_), source.fingerprint])
        folder = Path(self.checkpoint_dir)
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"{self._kind}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.npz"

    def _build(self, seed: int = 0, dtype: str = "float32") -> Any:
        from ._networks import build_network

        architecture = self.architecture_
        return build_network(self._kind, architecture["width"], architecture["sizes"], seed, dtype)

    def _get_weights(self) -> list[NDArray]:
        from ._networks import get_weights

        return get_weights(self.model_)

    def _set_model(self, weights: list[NDArray] | None, seed: int = 0) -> None:
        from ._networks import make_forward, set_weights

        model = self._build(seed)
        if weights is not None:
            set_weights(model, weights)
        self.model_, self._forward, self._partial = model, make_forward(model), None

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in super().__getstate__().items() if k not in _TRANSIENT}
        if self.__sklearn_is_fitted__():
            state["_weights"] = self._get_weights()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: value for name, value in state.items() if name != "_weights"})
        if "_weights" in state:
            self._set_model(state["_weights"])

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
        _persistence.save(self, path, half_precision)
