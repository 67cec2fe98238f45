"""The one training loop: schedules, early stopping and checkpoints."""

from __future__ import annotations

import itertools
import json
import time
import zipfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..._files import atomic_write
from ..._parallel import one_blas_thread
from ..._progress import ProgressBar
from ..._wording import warn
from .feeds import Batch, Feed

if TYPE_CHECKING:
    from ...layers import LossWeightSchedule
    from .stepper import Stepper

_PLATEAU_DECAY = 0.905
_WARM_UP = 0.02
_CHECKPOINT_SECONDS = 60
_kept_checkpoints: ContextVar[list[Path] | None] = ContextVar("kept_checkpoints", default=None)


@contextmanager
def keeping_checkpoints() -> Iterator[None]:
    """Keep the checkpoints of runs in this block, unless it ends well: so save the result in it."""
    kept: list[Path] = []
    token = _kept_checkpoints.set(kept)
    try:
        yield
    finally:
        _kept_checkpoints.reset(token)
    for checkpoint in kept:
        checkpoint.unlink(missing_ok=True)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How long and how fast to train. ``schedule`` is "linear", "plateau" or "constant"."""

    epochs: int | None
    max_time: float | None = None
    learning_rate: float
    schedule: str
    plateau_patience: int = 1
    patience: int | None = None


@dataclass
class RunState:
    """All that a run must remember besides its variables."""

    seed: int
    step: int = 0
    scenes_seen: int = 0
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    resumptions: int = 0
    finished: bool = False
    plateau_factor: float = 1.0
    plateau_wait: int = 0
    best_loss: float = np.inf
    epochs_since_best: int = 0
    epoch_losses: list[float] = field(default_factory=list)
    history: dict[str, list[float]] = field(default_factory=dict)


class TrainingRun:
    """Trains until the epochs or the time run out. Every schedule follows the share done.

    A run that is part of a longer one gives that one's share as ``weights_done``.
    """

    def __init__(
        self,
        stepper: Stepper,
        feed: Feed,
        recipe: Recipe,
        seed: int,
        *,
        weights: LossWeightSchedule | None = None,
        weights_done: float | None = None,
        checkpoint: Path | None = None,
    ) -> None:
        self.stepper, self.feed, self.recipe, self.checkpoint = stepper, feed, recipe, checkpoint
        self.weights, self._weights_done = weights, weights_done
        self.state = RunState(seed)
        self._best_weights: list[NDArray] = []

    def run(self, label: str, verbose: bool | int | str) -> RunState:
        """Train the stepper's model, and return the record of the run."""
        self._resume()
        state, recipe = self.state, self.recipe
        started = time.monotonic() - state.seconds
        cpu_started = time.process_time() - state.cpu_seconds
        saved_at = state.seconds
        save_every = min(_CHECKPOINT_SECONDS, (recipe.max_time or np.inf) / 10)
        with (
            one_blas_thread(),
            ThreadPoolExecutor(1) as preparer,
            ProgressBar(label, verbose, self._done()) as bar,
        ):
            validation = self.feed.validation(state.seed)
            batches, finished = self._batches(preparer), state.finished
            while not finished:
                loss = self._step(*next(batches))
                state.seconds = time.monotonic() - started
                state.cpu_seconds = time.process_time() - cpu_started
                finished = self._done() >= 1
                epoch_ended = state.step % self.feed.steps_per_epoch == 0
                if epoch_ended or finished:
                    finished |= self._end_epoch(validation)
                state.finished = finished
                due = epoch_ended or state.seconds - saved_at > save_every
                if finished:
                    due = _kept_checkpoints.get() is not None
                if due:
                    self._save()
                    saved_at = state.seconds
                bar.update(self._done(), f"{state.scenes_seen:,} scenes, loss {loss:.3f}")
        if self._best_weights:
            self.stepper.model.set_weights(self._best_weights)
        if self.checkpoint and (kept := _kept_checkpoints.get()) is not None:
            kept.append(self.checkpoint)
        elif self.checkpoint:
            self.checkpoint.unlink(missing_ok=True)
        return state

    def _done(self) -> float:
        epochs, max_time = self.recipe.epochs, self.recipe.max_time
        by_steps = self.state.step / (epochs * self.feed.steps_per_epoch) if epochs else 0
        return max(by_steps, self.state.seconds / max_time if max_time else 0)

    def _learning_rate(self) -> float:
        factor, done = self.state.plateau_factor, min(self._done(), 1)
        if self.recipe.schedule == "linear":
            factor = min(0.1 + done / _WARM_UP, 1, 1.25 * (1 - done) + 0.005)
        return self.recipe.learning_rate * factor

    def _batches(self, preparer: ThreadPoolExecutor) -> Iterator[Batch]:
        """Yield each step's batch, while the next is prepared on another thread."""

        def prepare(step: int) -> Batch:
            return self.feed.training(self.state.seed, step)

        coming = preparer.submit(prepare, self.state.step)
        for step in itertools.count(self.state.step + 1):
            ready, coming = coming, preparer.submit(prepare, step)
            yield ready.result()

    def _step(self, inputs: list[NDArray], targets: NDArray) -> float:
        state = self.state
        if self.weights:
            done = self._done() if self._weights_done is None else self._weights_done
            self.weights.set_progress(done)
        loss = self.stepper.step(inputs, targets, self._learning_rate())
        self._check_loss(loss)
        state.step += 1
        state.scenes_seen += len(targets)
        state.epoch_losses.append(loss)
        return loss

    def _check_loss(self, loss: float) -> None:
        if not np.isfinite(loss):
            raise FloatingPointError(
                f"Training diverged at step {self.state.step}: the loss is {loss}. Lower "
                "learning_rate, and keep normalize=True."
            )

    def _end_epoch(self, validation: list[Batch]) -> bool:
        """Record the epoch, and return whether to stop early."""
        state, recipe = self.state, self.recipe
        if self.weights:
            # The training loss changes scale at each update; the final weights are the yardstick.
            self.weights.set_progress(1)
        losses = [self.stepper.evaluate(*batch) for batch in validation]
        loss = float(np.average(losses, weights=[len(targets) for _, targets in validation]))
        self._check_loss(loss)
        row = {
            "loss": float(np.mean(state.epoch_losses)),
            "val_loss": loss,
            "learning_rate": self._learning_rate(),
            "scenes": state.scenes_seen,
            "seconds": state.seconds,
        }
        for name, value in row.items():
            state.history.setdefault(name, []).append(value)
        state.epoch_losses = []

        if loss < state.best_loss:
            state.best_loss, state.epochs_since_best, state.plateau_wait = loss, 0, 0
            if recipe.patience is not None:
                self._best_weights = self.stepper.model.get_weights()
        else:
            state.epochs_since_best += 1
            state.plateau_wait += 1
        if recipe.schedule == "plateau" and state.plateau_wait >= recipe.plateau_patience:
            state.plateau_factor, state.plateau_wait = state.plateau_factor * _PLATEAU_DECAY, 0
        may_stop = self.weights is None or self._done() > self.weights.last_update
        return may_stop and state.epochs_since_best >= (recipe.patience or np.inf)

    def _save(self) -> None:
        if self.checkpoint:
            values = [variable.numpy() for variable in self.stepper.variables] + self._best_weights
            try:
                with atomic_write(self.checkpoint) as file:
                    np.savez(file, *values, state=json.dumps(asdict(self.state)))
            except OSError as error:
                cause = error.strerror or error
                warn(f"Cannot write {self.checkpoint} ({cause}); training goes on without it.")

    def _resume(self) -> None:
        if not (self.checkpoint and self.checkpoint.exists()):
            return
        variables = self.stepper.variables
        try:
            with open(self.checkpoint, "rb") as file, np.load(file, allow_pickle=False) as saved:
                state = RunState(**json.loads(str(saved["state"])))
                values: list[Any] = [saved[f"arr_{index}"] for index in range(len(saved) - 1)]
            if [v.shape for v in values[: len(variables)]] != [tuple(v.shape) for v in variables]:
                raise ValueError("its weights do not fit this network")
        except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            warn(f"The checkpoint {self.checkpoint} is damaged ({error}); training starts afresh.")
            return
        for variable, value in zip(variables, values, strict=False):
            variable.assign(value)
        self._best_weights = values[len(variables) :]
        self.state = state
        state.resumptions += 1
