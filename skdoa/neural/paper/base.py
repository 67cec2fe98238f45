"""What the paper's networks share: a probability of a source at each point of a grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, logit

from ..._files import FilePath
from ..._parallel import fill_rows
from ..._validation import Seed, check_choice, check_number, check_scenes
from ..._wording import either
from ...arrays import SensorArray
from ...base import keep_strongest
from ...datasets import Scenes
from ...directions import check_grid, direction_space
from ...peaks import find_peaks
from .._base import NetworkEstimator
from .._persistence import SavedNetwork
from ..training.feeds import Batch, Feed
from .features import normalize_scenes

if TYPE_CHECKING:
    from ...layers import LossWeightSchedule

_MAX_SCENE_VALUES = 2**18


class GridNetworkEstimator(NetworkEstimator):
    """Base of the networks made for one array, one snapshot count and one grid."""

    # About the values a scene in the largest layer, which sets how many are predicted at once.
    _activations = 2**12

    # What an exported file makes of the samples: "snapshots", "covariance", or None if it cannot.
    _whole_input: str | None = None

    normalize: bool | None
    betas: Sequence[float] | None
    weight_interval: float

    def __init__(
        self,
        *,
        n_sources: int | None = None,
        array: SensorArray | None = None,
        grid: ArrayLike | None = None,
        threshold: float = 0.5,
        normalize: bool | None = None,
        betas: Sequence[float] | None = None,
        weight_interval: float = 0.1,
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
        self.normalize = normalize
        self.betas = betas
        self.weight_interval = weight_interval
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

    @classmethod
    def paper_recipe(cls, **params: Any) -> Self:
        """Return an unfitted estimator with the paper's own training settings.

        ``DAFCEstimator.paper_recipe().fit_simulator(Simulator())`` is the paper's run: raw input,
        Adam at 1e-3 with plateau decay, batches of 512, and 500 epochs of 10,000 scenes with
        early stopping after 200. That takes many hours without a GPU.

        Parameters
        ----------
        **params
            Parameters to add or override.
        """
        recipe: dict[str, Any] = {
            "normalize": False,
            "optimizer": "adam",
            "learning_rate": 1e-3,
            "schedule": "plateau",
            "batch_size": 512,
            "epochs": 500,
            "patience": 200,
            "precision": "float32",
        }
        accepted = cls._get_param_names()
        return cls(**{k: v for k, v in recipe.items() if k in accepted} | params)

    def _arrange(self, scenes: NDArray) -> NDArray | list[NDArray]:
        raise NotImplementedError

    def _lay_out(self, array: SensorArray, n_snapshots: int, start: SavedNetwork | None) -> None:
        check_choice(self.normalize, "normalize", (None, True, False))
        grid = start.grid if start else np.arange(-60.0, 61.0)
        if self.grid is not None:
            grid = check_grid(self.grid)
        sizes = {"n_sensors": array.n_sensors, "n_snapshots": n_snapshots, "n_grid": len(grid)}
        if start and not (
            array == start.array
            and sizes == start.architecture["sizes"]
            and np.array_equal(grid, start.grid)
        ):
            length = start.architecture["sizes"]["n_snapshots"]
            raise ValueError(
                either(
                    f"These weights serve only {start.array}, with {length} snapshots and their "
                    f"own grid; got {array}, {n_snapshots} snapshots and {len(grid)} grid points. "
                    "Refit from scratch, or use load_pretrained(array=...), whose networks take "
                    "any array.",
                    f"These weights serve only their own array of {start.array.n_sensors} sensors, "
                    f"with {length} snapshots and their own grid. Leave out --method and --model.",
                )
            )
        self.grid_ = grid
        self._place(array)
        self.architecture_ = {
            "width": self._inherited("width", start, 1.0),
            "normalize": self._inherited("normalize", start, True),
            "sizes": sizes,
        }
        self._check_architecture()

    def _place(self, array: SensorArray) -> None:
        # The outputs stand for the points of `grid_`, which is the paper's and not the array's.
        self.space_ = direction_space(array, self.grid_)
        self.space_.warn_if_ambiguous()
        self.array_, self.n_features_in_ = array, array.n_sensors

    def _check_architecture(self) -> None:
        super()._check_architecture()
        sizes = self.architecture_["sizes"]
        if (sizes["n_sensors"], sizes["n_grid"]) != (self.array_.n_sensors, len(self.grid_)):
            raise ValueError("the network's sizes disagree with its array or grid")
        if sizes["n_sensors"] * max(sizes["n_snapshots"], sizes["n_sensors"]) > _MAX_SCENE_VALUES:
            raise ValueError(
                f"Scenes of {sizes['n_sensors']} x {sizes['n_snapshots']} are past this network's "
                f"limit of {_MAX_SCENE_VALUES} values. Cut them with skdoa.io.frame."
            )

    def _check_scenes(self, X: ArrayLike, n_sensors: int | None) -> NDArray:
        n_snapshots = self.architecture_["sizes"]["n_snapshots"]
        return check_scenes(X, n_sensors=n_sensors, n_snapshots=n_snapshots)

    def _inputs(self, scenes: NDArray) -> list[NDArray]:
        made = self._arrange(
            normalize_scenes(scenes) if self.architecture_["normalize"] else scenes
        )
        return made if isinstance(made, list) else [made]

    def _check_labels(self, angles: NDArray) -> None:
        from ...layers._targets import source_points

        source_points(angles, self.grid_)

    def _encode(self, scenes: Scenes) -> Batch:
        from ...layers import make_targets

        targets = make_targets(scenes.y, self.grid_, scenes.params.get("interference_doa"))
        return Batch(self._inputs(scenes.X), targets)

    def _make_loss(self, feed: Feed) -> tuple[Any, LossWeightSchedule]:
        from ...layers import LossWeightSchedule, WeightedCrossEntropy

        # A fixed draw, so that a resumed run weighs its loss as before, whatever its seed.
        occupancy = np.mean(np.vstack([batch.targets for batch in feed.validation(0)]) != 0)
        loss = WeightedCrossEntropy(np.clip(occupancy, 0.5 / len(self.grid_), 0.5), dtype="float32")
        return loss, LossWeightSchedule(loss, self.betas, self.weight_interval)

    def _fill(self, out: NDArray, scenes: NDArray, finish: Callable[..., NDArray]) -> NDArray:
        """Set ``out[rows] = finish(rows, logits)``, a chunk of scenes at a time."""
        forward = self._network.forward()

        def run(rows: slice) -> NDArray:
            logits = forward(self._inputs(scenes[rows]))
            if not np.isfinite(logits).all():
                raise ValueError("X is too large for a network on raw input. Scale its noise to 1.")
            return finish(rows, self._silenced(logits, scenes[rows]))

        # Counted at a sixteenth, or DAFC's chunks would be single scenes.
        activations = int(self._activations * self.architecture_["width"] ** 2) // 16
        size = max(scenes[0].size, len(self.grid_), activations)
        return fill_rows(out, run, size, n_jobs=2)

    def spectrum(self, X: ArrayLike) -> NDArray:
        """Return the probability of a source at each of ``grid_``, of shape (n_scenes, n_grid)."""
        scenes = self._check_fitted_scenes(X)
        spectra = np.empty((len(scenes), len(self.grid_)))
        return self._fill(spectra, scenes, lambda _, logits: expit(logits.astype(float)))

    def _aliases(self, angles: NDArray) -> dict[int, str]:
        # Fitting has checked the grid, which the training scenes kept to.
        return {}

    @staticmethod
    def _silenced(logits: NDArray, scenes: NDArray) -> NDArray:
        """Return the logits, with no source in a scene that is all zeros."""
        return np.where(np.reshape(scenes.any(axis=(1, 2)), (-1, 1)), logits, -1e4)

    def _pick(self, logits: NDArray, counts: NDArray | None) -> NDArray:
        """Return the angles of the peaks above the threshold, or of the highest ``counts``."""
        check_number(self.threshold, "threshold", 0, 1)
        most = min(self.max_sources, self.n_features_in_ - 1)
        peaks, heights = find_peaks(logits, self.grid_, most, period=self.space_.period)
        kept = (heights > logit(self.threshold)).sum(axis=1) if counts is None else counts
        return keep_strongest(peaks, kept, self.max_sources)

    def _locate(self, scenes: NDArray, counts: NDArray | None) -> NDArray:
        def pick(rows: slice, logits: NDArray) -> NDArray:
            return self._pick(logits, None if counts is None else counts[rows])

        return self._fill(np.empty((len(scenes), self.max_sources)), scenes, pick)
