"""The paper's three networks."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._graphs.net import Graph
from .base import GridNetworkEstimator
from .features import covariance_image, snapshot_rows
from .graphs import cnn_graph, dafc_graph, fc_graph


class DAFCEstimator(GridNetworkEstimator):
    """The paper's network: six DAFC blocks and three dense layers, on the snapshots.

    From ``Z_0 = [Re X^T, Im X^T]``, each block gives ``relu(tanh(Z W_r + b_r)^T W_c + b_c)^T``
    [1]_. The output is the probability of a source at each grid point. One set of weights serves
    one array, one snapshot count and one grid.

    Parameters
    ----------
    n_sources : int, optional
        The count, where it is known. By default the network counts.
    array : SensorArray, optional
        By default a half-wavelength ULA with as many sensors as the data.
    grid : array-like of shape (n_grid,), optional
        Degrees. By default the paper's, from -60 to 60 and 1 apart, or that of ``init``.
    threshold : float, default=0.5
        The height from which a peak of `spectrum` is a source.
    normalize : bool, optional
        True by default: see `skdoa.neural.preprocess`. False gives the paper's raw input, which
        must have noise of power 1.
    betas : sequence of float, optional
        The updates of the loss weights; see `skdoa.layers.LossWeightSchedule`. With ``init``,
        all have been made.
    weight_interval : float, default=0.1
        Share of the run between those updates.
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
    BeamspaceDAFCEstimator : One network for every ULA and snapshot count.
    skdoa.layers.DAFC : The block, as a Keras layer.

    References
    ----------
    .. [1] S. Feintuch, J. Tabrikian, I. Bilik and H. Permuter, "Neural Network-Based DOA
       Estimation in the Presence of Non-Gaussian Interference", IEEE Transactions on Aerospace
       and Electronic Systems, vol. 60, no. 1, 2024.

    Examples
    --------
    >>> import skdoa
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(1, doas=[20], clean_share=1, snr_db=10, random_state=0)
    >>> skdoa.load_pretrained("dafc", max_sources=2).predict(X, n_sources=1)
    array([[20., nan]])
    """

    _kind, _learning_rate, _activations = "dafc", 2e-3, 2**17
    _whole_input = "snapshots"

    def _graph(self) -> Graph:
        return dafc_graph(self.architecture_["width"], **self.architecture_["sizes"])

    def _initialize(self, model: Any) -> None:
        # The first layer starts as beams across the grid, which saves it having to find them.
        kernel = model.layers[1].row_kernel
        angles = np.linspace(self.grid_[0], self.grid_[-1], kernel.shape[1])
        beams = self.array_.steering(angles)
        beams *= beams[len(beams) // 2].conj() * 1j ** np.arange(len(angles))
        kernel.assign(np.vstack([beams.real, beams.imag]) / np.sqrt(len(beams)))

    def _arrange(self, scenes: NDArray) -> NDArray:
        return snapshot_rows(scenes)


class CNNEstimator(GridNetworkEstimator):
    """The paper's convolutional baseline, on the sample covariance.

    Four convolutions and four dense layers map the image ``[Re R, Im R, angle(R)]`` of
    ``R = X X^H / K`` to the probability of a source at each grid point [1]_.

    Parameters
    ----------
    n_sources : int, optional
        The count, where it is known. By default the network counts.
    array : SensorArray, optional
        By default a half-wavelength ULA with as many sensors as the data.
    grid : array-like of shape (n_grid,), optional
        Degrees. By default the paper's, from -60 to 60 and 1 apart, or that of ``init``.
    threshold : float, default=0.5
        The height from which a peak of `spectrum` is a source.
    normalize : bool, optional
        True by default: see `skdoa.neural.preprocess`. False gives the paper's raw input, which
        must have noise of power 1.
    betas : sequence of float, optional
        The updates of the loss weights; see `skdoa.layers.LossWeightSchedule`. With ``init``,
        all have been made.
    weight_interval : float, default=0.1
        Share of the run between those updates.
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
    DAFCEstimator : The network that the paper proposes.

    References
    ----------
    .. [1] S. Feintuch, J. Tabrikian, I. Bilik and H. Permuter, "Neural Network-Based DOA
       Estimation in the Presence of Non-Gaussian Interference", IEEE Transactions on Aerospace
       and Electronic Systems, vol. 60, no. 1, 2024.

    Examples
    --------
    >>> import skdoa
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(1, doas=[20], clean_share=1, snr_db=10, random_state=0)
    >>> skdoa.load_pretrained("cnn", max_sources=2).predict(X, n_sources=1)
    array([[20., nan]])
    """

    _kind, _learning_rate, _activations = "cnn", 1e-3, 2**13
    _whole_input = "covariance"

    def _graph(self) -> Graph:
        return cnn_graph(self.architecture_["width"], **self.architecture_["sizes"])

    def _arrange(self, scenes: NDArray) -> NDArray:
        return covariance_image(scenes)


class FCEstimator(GridNetworkEstimator):
    """The paper's fully connected baseline, on the snapshots as one vector.

    Six layers ``z <- tanh(W z + b)`` and a linear one map ``vec([Re X^T, Im X^T])`` to the
    probability of a source at each grid point [1]_.

    Parameters
    ----------
    n_sources : int, optional
        The count, where it is known. By default the network counts.
    array : SensorArray, optional
        By default a half-wavelength ULA with as many sensors as the data.
    grid : array-like of shape (n_grid,), optional
        Degrees. By default the paper's, from -60 to 60 and 1 apart, or that of ``init``.
    threshold : float, default=0.5
        The height from which a peak of `spectrum` is a source.
    normalize : bool, optional
        True by default: see `skdoa.neural.preprocess`. False gives the paper's raw input, which
        must have noise of power 1.
    betas : sequence of float, optional
        The updates of the loss weights; see `skdoa.layers.LossWeightSchedule`. With ``init``,
        all have been made.
    weight_interval : float, default=0.1
        Share of the run between those updates.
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
    DAFCEstimator : The network that the paper proposes.

    References
    ----------
    .. [1] S. Feintuch, J. Tabrikian, I. Bilik and H. Permuter, "Neural Network-Based DOA
       Estimation in the Presence of Non-Gaussian Interference", IEEE Transactions on Aerospace
       and Electronic Systems, vol. 60, no. 1, 2024.

    Examples
    --------
    >>> import skdoa
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(1, doas=[20], clean_share=1, snr_db=10, random_state=0)
    >>> skdoa.load_pretrained("fc", max_sources=2).predict(X, n_sources=1)
    array([[20., nan]])
    """

    _kind, _learning_rate = "fc", 1e-3
    _whole_input = "snapshots"

    def _graph(self) -> Graph:
        return fc_graph(self.architecture_["width"], **self.architecture_["sizes"])

    def _arrange(self, scenes: NDArray) -> NDArray:
        return snapshot_rows(scenes).reshape(len(scenes), -1)
