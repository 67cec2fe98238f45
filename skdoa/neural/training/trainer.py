"""From an estimator's parameters to a training run, and from the run to its record."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import NDArray

from ..._validation import check_choice, check_number, make_rng
from ...arrays import array_fingerprint
from .._persistence import SavedNetwork, plain
from .feeds import Feed
from .loop import Recipe, TrainingRun

if TYPE_CHECKING:
    from .._keras_model import KerasModel
    from .stepper import Stepper

_DEFAULT_EPOCHS = 30
_FINE_TUNING_SLOWDOWN = 5
_RUN_TOTALS = ("scenes_seen", "seconds", "cpu_seconds")


class Trained(NamedTuple):
    """Weights, the losses of each epoch that made them, and the record of how."""

    weights: list[NDArray]
    history: dict[str, list[float]]
    record: dict[str, Any]


def check_training_params(estimator: Any) -> None:
    """Refuse parameters that no run could follow."""
    check_number(estimator.epochs, "epochs", 0, whole=True, optional=True)
    if estimator.epochs == 0 and estimator.init is None:
        raise ValueError("epochs must be at least 1. It may be 0 with init, to keep its weights.")
    check_number(estimator.patience, "patience", 1, whole=True, optional=True)
    for name in ("scenes_per_epoch", "batch_size", "plateau_patience"):
        check_number(getattr(estimator, name), name, 1, whole=True)
    for name in ("max_time", "learning_rate"):
        check_number(getattr(estimator, name), name, 0, above=True, optional=True)
    check_choice(estimator.optimizer, "optimizer", ("muon", "adam"))
    check_choice(estimator.schedule, "schedule", ("linear", "plateau", "constant"))
    check_choice(estimator.precision, "precision", ("auto", "bfloat16", "float32"))


def train(estimator: Any, feed: Feed, start: SavedNetwork | None) -> Trained:
    """Make a whole run for a ``NetworkEstimator``, from ``start`` or from fresh weights."""
    from .stepper import Stepper, resolve_precision

    seed, precision = _seed(estimator), resolve_precision(estimator.precision)
    model = _model(
        estimator, start, "mixed_bfloat16" if precision == "bfloat16" else "float32", seed
    )
    loss, schedule = estimator._make_loss(feed)
    if start and schedule:
        schedule.set_progress(1)
        schedule = None
    recipe = Recipe(
        epochs=estimator.epochs or (None if estimator.max_time else _DEFAULT_EPOCHS),
        max_time=estimator.max_time,
        learning_rate=_learning_rate(estimator, fine_tuning=start is not None),
        schedule=estimator.schedule,
        plateau_patience=estimator.plateau_patience,
        patience=estimator.patience,
    )
    traced = recipe.epochs is None or recipe.epochs * feed.steps_per_epoch > 5
    stepper = Stepper(model, loss, estimator.optimizer, precision, traced=traced)
    run = TrainingRun(
        stepper, feed, recipe, seed, weights=schedule, checkpoint=_checkpoint(estimator, feed)
    )
    state = run.run(type(estimator).__name__, estimator.verbose)
    record = {
        "data": feed.description,
        "seed": plain(estimator.random_state),
        **{name: getattr(state, name) for name in _RUN_TOTALS},
        "resumptions": state.resumptions,
        "optimizer": estimator.optimizer,
        "learning_rate": float(recipe.learning_rate),
        "batch_size": int(estimator.batch_size),
        "precision": precision,
    }
    if start:
        record["continued_from"] = start.training_record
    return Trained(model.get_weights(), state.history, record)


def untrained(estimator: Any, start: SavedNetwork | None) -> Trained:
    """Return what a first `Passes.train` begins from."""
    record: dict[str, Any] = dict.fromkeys(_RUN_TOTALS, 0)
    if start:
        return Trained(start.weights, {}, record | {"continued_from": start.training_record})
    fresh = _model(estimator, None, "float32", _seed(estimator))
    return Trained(fresh.get_weights(), {}, record | {"passes_from_scratch": 0})


class Passes:
    """Trains an estimator's own Keras model a pass at a time, with one optimiser throughout."""

    def __init__(self, estimator: Any, feed: Feed) -> None:
        from .stepper import Stepper

        self._settings = _pass_settings(estimator)
        loss, self._schedule = estimator._make_loss(feed)
        self._stepper: Stepper = Stepper(
            estimator._network.keras, loss, estimator.optimizer, "float32"
        )

    def suits(self, estimator: Any) -> bool:
        """Return whether the optimiser and the loss are still those that its parameters name."""
        return self._settings == _pass_settings(estimator)

    def train(self, estimator: Any, feed: Feed) -> tuple[dict[str, list[float]], dict[str, Any]]:
        """Make one pass, or change nothing, and return the estimator's new history and record."""
        record = dict(estimator.training_record_)
        n_passes = record.get("passes_from_scratch")
        done = 1 if n_passes is None else n_passes / (estimator.epochs or _DEFAULT_EPOCHS)
        rate = _learning_rate(estimator, fine_tuning=n_passes is None)
        run = TrainingRun(
            self._stepper,
            feed,
            Recipe(epochs=1, learning_rate=rate, schedule="constant"),
            _seed(estimator) + record["scenes_seen"],
            weights=self._schedule,
            weights_done=done,
        )
        with self._stepper.undoing_failure():
            state = run.run("", verbose=False)
        record |= {name: record.get(name, 0) + getattr(state, name) for name in _RUN_TOTALS}
        if n_passes is not None:
            record["passes_from_scratch"] = n_passes + 1
        history = {k: estimator.history_.get(k, []) + v for k, v in state.history.items()}
        return history, record


def _pass_settings(estimator: Any) -> list[Any]:
    names = ("optimizer", "betas", "weight_interval")
    return [plain(getattr(estimator, name, None)) for name in names]


def _seed(estimator: Any) -> int:
    return int(make_rng(estimator.random_state).integers(2**31))


def _model(estimator: Any, start: SavedNetwork | None, dtype: str, seed: int) -> KerasModel:
    from .._keras_model import KerasModel

    model = KerasModel(estimator._graph(), seed, dtype)
    if start:
        model.set_weights(start.weights)
    else:
        estimator._initialize(model.model)
    return model


def _learning_rate(estimator: Any, fine_tuning: bool) -> float:
    # Muon's steps grow with a matrix's size, so narrower networks take a higher rate.
    muon = estimator._learning_rate / max(estimator.architecture_["width"], 0.1) ** 0.75
    default = muon if estimator.optimizer == "muon" else 1e-3
    return estimator.learning_rate or default / (_FINE_TUNING_SLOWDOWN if fine_tuning else 1)


def _checkpoint(estimator: Any, feed: Feed) -> Path | None:
    if estimator.checkpoint_dir is None:
        return None
    params = estimator.get_params(deep=False) | dict.fromkeys(
        ("array", "verbose", "checkpoint_dir")
    )
    params.pop("n_sources", None)  # It has no part in training.
    identity = json.dumps(
        [params, array_fingerprint(estimator.array_), feed.fingerprint], default=plain
    )
    folder = Path(estimator.checkpoint_dir)
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{estimator._kind}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.npz"
