"""A user's own Keras model as an estimator."""

from __future__ import annotations

import copy
import random
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._files import FilePath
from .._graphs.net import OwnModel
from .._optional import needing_tensorflow
from .._validation import Seed
from ..arrays import SensorArray
from ._persistence import SavedNetwork
from .paper.base import GridNetworkEstimator
from .paper.features import snapshot_rows
from .training import trainer
from .training.feeds import Feed

_SEEDING = threading.Lock()


class KerasEstimator(GridNetworkEstimator):
    """Your own Keras model, trained and read as the paper's networks are.

    The model gives a logit for each grid point, and the peaks of its output are the sources. One
    set of weights serves one array, one snapshot count and one grid. To keep it, pickle it.

    Parameters
    ----------
    model : callable or keras.Model
        ``model(input_shape, n_grid)`` returns a fresh Keras model. The shape is that of one
        scene, or a list of them for several inputs. A Keras model itself is copied, and training
        starts from its weights. It need not be compiled.
    features : callable, optional
        From complex scenes, after ``normalize``, to a real array with a row for each, or a list
        of such arrays. By default the paper's input, of shape (n_snapshots, 2 * n_sensors).
    loss : callable, optional
        ``loss(targets, logits)``, with targets of 1 at a source and 0 elsewhere. By default the
        paper's `~skdoa.layers.WeightedCrossEntropy`. The model's own penalties are added.
    n_sources : int, optional
        The count, where it is known. By default the network counts.
    array : SensorArray, optional
        By default a half-wavelength ULA with as many sensors as the data.
    grid : array-like of shape (n_grid,), optional
        Degrees. By default the paper's, from -60 to 60 and 1 apart.
    threshold : float, default=0.5
        The height from which a peak of `spectrum` is a source.
    normalize : bool, default=True
        Whether to sort the snapshots by energy, and scale them to a median energy of 1.
    betas, weight_interval
        The schedule of the paper's loss, as for `DAFCEstimator`.
    max_sources : int, default=8
        Width of a prediction.
    epochs : int, optional
        By default 30, or as many as ``max_time`` allows. With 0, `fit` takes a Keras model that
        you have trained as it is.
    optimizer : {"adam", "muon"}, default="adam"
        Muon trains the matrices, but for those of a layer named "logits", and often learns faster.
    max_time, scenes_per_epoch, batch_size, learning_rate, schedule, plateau_patience, patience
        As for `DAFCEstimator`.
    augment, random_state, verbose
        As for `DAFCEstimator`. ``random_state`` also seeds the layers that were given no seed.

    Attributes
    ----------
    model_ : keras.Model
        The trained model.
    array_, grid_, history_, training_record_
        As for `DAFCEstimator`.

    See Also
    --------
    skdoa.layers.DAFC : The paper's block, as a Keras layer.
    """

    _kind, _learning_rate = "keras", 5e-3
    _needs_refit = frozenset({"model", "features", "loss"})
    # The model sets its own size and precision. A checkpoint could not tell two functions apart.
    width, precision, checkpoint_dir = None, "float32", None

    def __init__(
        self,
        model: Any = None,
        *,
        features: Callable[[NDArray], Any] | None = None,
        loss: Callable[[Any, Any], Any] | None = None,
        n_sources: int | None = None,
        array: SensorArray | None = None,
        grid: ArrayLike | None = None,
        threshold: float = 0.5,
        normalize: bool = True,
        betas: Sequence[float] | None = None,
        weight_interval: float = 0.1,
        max_sources: int = 8,
        epochs: int | None = None,
        optimizer: str = "adam",
        max_time: float | None = None,
        scenes_per_epoch: int = 10_000,
        batch_size: int = 64,
        learning_rate: float | None = None,
        schedule: str = "linear",
        plateau_patience: int = 10,
        patience: int | None = None,
        augment: bool = True,
        random_state: Seed = None,
        verbose: bool | int | str = "auto",
    ) -> None:
        self.model = model
        self.features = features
        self.loss = loss
        self.n_sources = n_sources
        self.array = array
        self.grid = grid
        self.threshold = threshold
        self.normalize = normalize
        self.betas = betas
        self.weight_interval = weight_interval
        self.max_sources = max_sources
        self.epochs = epochs
        self.optimizer = optimizer
        self.max_time = max_time
        self.scenes_per_epoch = scenes_per_epoch
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.schedule = schedule
        self.plateau_patience = plateau_patience
        self.patience = patience
        self.augment = augment
        self.random_state = random_state
        self.verbose = verbose

    @property
    def init(self) -> Any:  # type: ignore[override]
        """The Keras model whose weights training starts from, if ``model`` is one."""
        return self.model if hasattr(self.model, "get_weights") else None

    @property
    def _whole_input(self) -> str | None:  # type: ignore[override]
        return "snapshots" if self.features is None else None

    def _check_params(self) -> None:
        if not callable(self.model):
            raise TypeError(
                "model must be a Keras model, or a function of (input_shape, n_grid) that returns "
                f"one; got {self.model!r}."
            )
        for name in ("features", "loss"):
            if not ((value := getattr(self, name)) is None or callable(value)):
                raise TypeError(f"{name} must be a function or None, got {value!r}.")
        if self.epochs == 0 and self.init is None:
            raise ValueError("epochs must be at least 1, unless model is a trained Keras model.")
        super()._check_params()

    def _read_init(self) -> None:
        return None

    def _begin(self, array: SensorArray | None, scenes: NDArray) -> SavedNetwork | None:
        super()._begin(array, scenes)
        self._input_shapes = [values.shape[1:] for values in self._inputs(scenes[:2])]
        if self.epochs == 0:
            self._take(*trainer.untrained(self, None))
        return None

    def _arrange(self, scenes: NDArray) -> list[NDArray]:
        made = (self.features or snapshot_rows)(scenes)
        inputs = [np.asarray(v) for v in (made if isinstance(made, list | tuple) else [made])]
        for values in inputs:
            if values.dtype.kind not in "biuf" or values.shape[:1] != (len(scenes),):
                raise ValueError(
                    f"features must give real arrays with a row for each of {len(scenes)} scenes, "
                    f"but gave {values.dtype} of shape {values.shape}."
                )
        return [values.astype(np.float32, copy=False) for values in inputs]

    def _graph(self) -> Any:
        shapes = self._input_shapes
        return OwnModel(partial(_make_model, self.model, shapes, len(self.grid_)), shapes)

    def _make_loss(self, feed: Feed) -> tuple[Any, Any]:
        if (loss := self.loss) is None:
            return super()._make_loss(feed)
        from keras import ops

        # The paper's targets mark interference with -1.
        return lambda targets, logits: ops.mean(loss(ops.relu(targets), logits)), None

    def save(self, path: FilePath, *, half_precision: bool = False) -> None:
        """Refuse, since a ``.skdoa`` file holds no code. Pickle the estimator instead."""
        raise TypeError("skdoa.load could not rebuild your model. Pickle the estimator.")


def _make_model(source: Any, shapes: list[Any], n_grid: int, seed: int) -> Any:
    """Return a built model of the estimator's own, or refuse one that gives no logits."""
    with needing_tensorflow():
        import keras

    inputs = [keras.Input(shape) for shape in shapes]
    # Keras seeds a layer from Python's generator, which is put back as it was.
    with _SEEDING:
        state = random.getstate()
        random.seed(seed)
        try:
            if isinstance(source, keras.Model):
                model = copy.deepcopy(source)
            else:
                model = source(shapes if len(shapes) > 1 else shapes[0], n_grid)
            if not isinstance(model, keras.Model):
                raise TypeError(f"model must return a keras.Model, got {type(model).__name__}.")
            output = model(inputs if len(inputs) > 1 else inputs[0])
        finally:
            random.setstate(state)
    if (shape := getattr(output, "shape", "several outputs")) != (None, n_grid):
        raise ValueError(
            f"The model must give a logit for each grid point, of shape (None, {n_grid}), but "
            f"gives {shape}."
        )
    last = model.layers[-1] if model.layers else None
    squashing = keras.activations.sigmoid, keras.activations.softmax
    if isinstance(last, keras.layers.Softmax) or getattr(last, "activation", None) in squashing:
        raise ValueError("The model must give logits. Leave out its last sigmoid or softmax.")
    return model
