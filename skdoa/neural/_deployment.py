"""Running a network elsewhere: its file, its inputs, and the decoding of its outputs."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._files import FilePath, atomic_write
from .._validation import chunks
from ..base import Detections, keep_strongest, sorted_detections
from ..datasets import Scenes
from ._base import NetworkEstimator
from .any_array.estimator import AnyArrayEstimator
from .paper.base import GridNetworkEstimator


def export(network: NetworkEstimator, path: FilePath) -> None:
    """Write a fitted network as an ONNX or a LiteRT file, for batches of any size.

    The paper's networks, and a `KerasEstimator` without its own ``features``, are written whole.
    The inputs "real" and "imag" have the shape (n_scenes, n_sensors, n_snapshots), and "output" is
    what ``spectrum`` gives. Of the others the file holds ``model_``: its inputs "input_0",
    "input_1", ... are those of `model_inputs`, and `decode_outputs` reads its "output".

    Parameters
    ----------
    network : estimator
        A fitted network.
    path : str or path
        Ends in ".onnx", which needs the "onnx" extra, or in ".tflite".
    """
    _check_network(network)
    if (suffix := Path(path).suffix.lower()) not in (".onnx", ".tflite"):
        raise ValueError(f"The file's name must end in .onnx or .tflite, got {str(path)!r}.")
    keras_model = network._network.keras
    from ._conversion import convert

    function, shapes = keras_model.infer, keras_model.input_shapes
    if isinstance(network, GridNetworkEstimator) and network._whole_input:
        from .paper.whole import samples_to_spectrum

        function, shapes = samples_to_spectrum(network)
    with atomic_write(path) as file:
        file.write(convert(function, shapes, suffix))


def model_inputs(network: NetworkEstimator, X: ArrayLike) -> list[NDArray]:
    """Return what a network's ``model_`` takes for these scenes.

    Parameters
    ----------
    network : estimator
        A fitted network.
    X : complex array-like of shape (n_scenes, n_sensors, n_snapshots)
        The scenes.

    Returns
    -------
    list of float32 ndarray
        One for each input, with a row for each scene. :doc:`/extending` lists their axes.

    Examples
    --------
    >>> import skdoa
    >>> from skdoa.neural import model_inputs
    >>> X, _ = skdoa.datasets.make_doa(5, n_sensors=8, n_snapshots=10, random_state=0)
    >>> [values.shape for values in model_inputs(skdoa.load_pretrained(), X)]
    [(5, 10, 16, 12), (5, 10, 1, 4), (5, 16, 95)]
    """
    return _inputs(network, _check_request(network, X, None)[0])


def _inputs(network: NetworkEstimator, scenes: NDArray) -> list[NDArray]:
    if isinstance(network, GridNetworkEstimator):
        return network._inputs(scenes)
    no_sources = np.full((len(scenes), 1, *network.grid_.shape[1:]), np.nan)
    parts = [network._encode(Scenes(scenes[r], no_sources[r], {})).inputs for r in _chunks(scenes)]
    return [np.concatenate(values, dtype=np.float32) for values in zip(*parts, strict=True)]


def decode_outputs(
    network: NetworkEstimator, X: ArrayLike, outputs: ArrayLike, n_sources: ArrayLike | None = None
) -> Detections:
    """Turn the outputs of a network's ``model_`` into directions.

    They are those of ``predict`` with ``check_input=False``: no channel is left out, and no
    residual test is run.

    Parameters
    ----------
    network : estimator
        A fitted network, whose ``threshold``, ``grid`` and other parameters apply.
    X : complex array-like of shape (n_scenes, n_sensors, n_snapshots)
        The scenes that were given to `model_inputs`. They refine the angles.
    outputs : array-like
        What ``model_``, or a file made from it, gave for those inputs.
    n_sources : int or array-like of shape (n_scenes,), optional
        The count, where it is known.

    Returns
    -------
    Detections
        Its ``angles``, and the ``confidence`` of the beamspace and any-array networks.
    """
    scenes, counts = _check_request(network, X, n_sources)
    outputs = np.asarray(outputs, np.float32)
    first = _inputs(network, scenes[:1])
    expected = (len(scenes), *network._network.forward()(first).shape[1:])
    if outputs.shape != expected:
        raise ValueError(f"For this X, outputs must have shape {expected}, got {outputs.shape}.")
    if not np.isfinite(outputs).all():
        raise ValueError("outputs holds NaN or infinity.")
    if isinstance(network, GridNetworkEstimator):
        if outputs.min() >= 0 and outputs.max() <= 1:
            raise ValueError(
                "outputs holds probabilities, not the logits of model_. Give a spectrum to "
                "skdoa.peaks.find_peaks."
            )
        return sorted_detections(network._pick(network._silenced(outputs, scenes), counts), None)
    twin: Any = network._shallow_copy()
    vars(twin).update(_network=_Recorded(outputs), check_input=False)
    space, parts = twin._space_for(scenes.shape[1]), []
    for rows in _chunks(scenes):
        found = twin._judge(space, scenes[rows], None if counts is None else counts[rows])
        vectors, confidence = found if space.whole is space else (space.confine(found[0]), found[1])
        # Sources outside the searched sector go last, so that max_sources does not count them.
        inside = ~np.isnan(vectors[..., 0])
        order = np.arange(len(inside))[:, None], np.argsort(~inside, axis=1, stable=True)
        kept = (
            keep_strongest(values[order], inside.sum(axis=1), twin.max_sources)
            for values in (space.to_angles(vectors), confidence)
        )
        parts.append(tuple(kept))
    return sorted_detections(*map(np.concatenate, zip(*parts, strict=True)))


class _Recorded:
    """Stands in for a `Network`, and answers each call with the next rows of its outputs."""

    def __init__(self, outputs: NDArray) -> None:
        self._left = outputs

    def forward(self) -> _Recorded:
        return self

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        given, self._left = np.split(self._left, [len(inputs[0])])
        return given


def _check_network(network: NetworkEstimator) -> None:
    if not isinstance(network, NetworkEstimator):
        raise TypeError(f"network must be one of skdoa.neural's, got a {type(network).__name__}.")
    network._check_fitted()


def _check_request(network: NetworkEstimator, X: Any, n_sources: Any) -> tuple[NDArray, Any]:
    _check_network(network)
    scenes, counts = network._read_request(X, n_sources)
    if isinstance(network, AnyArrayEstimator) and not scenes.any(axis=(1, 2)).all():
        raise ValueError("X holds a scene that is all zeros, which has no candidates. Drop it.")
    return scenes, counts


def _chunks(scenes: NDArray) -> Any:
    # Encoding and decoding share these, so that the fit behind both rounds alike.
    return chunks(len(scenes), scenes.shape[1] * max(*scenes.shape[1:], 256), 2**20)
