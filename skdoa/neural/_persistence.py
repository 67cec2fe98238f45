"""The saved-estimator file: a zip of JSON and weights, read without running any of it."""

from __future__ import annotations

import io
import json
import numbers
import os
import zipfile
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._files import FilePath, atomic_write, check_size, read_npz_member
from .._grids import check_grid
from .._validation import check_choice
from .._version import __version__
from ..arrays import SensorArray, array_from_json, array_to_json

if TYPE_CHECKING:
    from ._base import NetworkEstimator

FORMAT_VERSION = 1
PRETRAINED = ("beamspace", "dafc", "cnn", "fc")
_WEIGHTS_FOLDER = Path(__file__).parent / "weights"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    TypeError,
    ValueError,
    AttributeError,
    NotImplementedError,
    RuntimeError,
)

_Network = TypeVar("_Network", bound="NetworkEstimator")


def _plain(value: Any) -> Any:
    if isinstance(value, SensorArray):
        return array_to_json(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None
    if value is None or (
        isinstance(value, str | numbers.Number) and not isinstance(value, np.generic)
    ):
        return value
    return np.asarray(value).tolist()


def plain_params(estimator: NetworkEstimator) -> dict[str, Any]:
    """Return the parameters in JSON's types. A random generator becomes None."""
    return {name: _plain(value) for name, value in estimator.get_params(deep=False).items()}


def _classes() -> dict[str, Any]:
    from ._beamspace import BeamspaceDAFCEstimator
    from ._paper import CNNEstimator, DAFCEstimator, FCEstimator

    classes = (BeamspaceDAFCEstimator, DAFCEstimator, CNNEstimator, FCEstimator)
    return {cls.__name__: cls for cls in classes}


def save(estimator: NetworkEstimator, path: FilePath, half_precision: bool) -> None:
    """Write a fitted network."""
    if type(estimator) not in _classes().values():
        raise TypeError(f"skdoa.load could not rebuild a {type(estimator).__name__}. Pickle it.")
    description = {
        "format_version": FORMAT_VERSION,
        "skdoa_version": __version__,
        "class": type(estimator).__name__,
        "params": plain_params(estimator),
        "architecture": estimator.architecture_,
        "array": array_to_json(estimator.array_),
        "grid": estimator.grid_.tolist(),
        "history": estimator.history_,
        "training_record": estimator.training_record_,
    }
    values = estimator._get_weights()
    if half_precision:
        values = [v.astype(np.float16) if np.abs(v).max() < 6e4 else v for v in values]
    weights = io.BytesIO()
    np.savez(weights, *values)
    with atomic_write(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("estimator.json", json.dumps(description, default=_plain))
        archive.writestr("weights.npz", weights.getvalue())


def load(path: FilePath) -> Any:
    """Read an estimator that ``save`` wrote.

    The network is rebuilt from skdoa's own code. Nothing in the file is unpickled or run.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    estimator
        Fitted, of the class that was saved.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                check_size(sum(member.file_size for member in archive.infolist()), "Its content")
                description = json.loads(archive.read("estimator.json"))
                version = description["format_version"]
                if version <= FORMAT_VERSION:
                    return _rebuild(description, archive.read("weights.npz"))
        except (*_DAMAGE, OSError) as error:
            cause = " ".join(str(error).split())[:200]
            raise ValueError(
                f"{path} is damaged, or is not a saved skdoa estimator ({cause}). Copy it again, "
                "or save the estimator anew."
            ) from error
    raise ValueError(
        f"{path} was saved by a newer skdoa, in format version {version}; this one reads up to "
        f"{FORMAT_VERSION}. Upgrade skdoa."
    )


def _rebuild(description: dict[str, Any], packed_weights: bytes) -> Any:
    with zipfile.ZipFile(io.BytesIO(packed_weights)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), "Its weights")
        names = [f"arr_{index}.npy" for index in range(len(archive.namelist()))]
        weights = [read_npz_member(archive, name).astype(np.float32) for name in names]
    if not all(np.isfinite(values).all() for values in weights):
        raise ValueError("its weights hold NaN or infinity")
    params = description["params"]
    if params["array"] is not None:
        params["array"] = array_from_json(params["array"])
    estimator = _classes()[description["class"]](**params)
    estimator.architecture_ = description["architecture"]
    estimator.array_ = array_from_json(description["array"])
    estimator.n_features_in_ = estimator.array_.n_sensors
    estimator.grid_ = check_grid(description["grid"])
    estimator.history_ = description["history"]
    estimator.training_record_ = description["training_record"]
    estimator._check_architecture()
    estimator._set_model(weights)
    return estimator


def load_pretrained(name: str = "beamspace", **params: Any) -> Any:
    """Return a fitted estimator from the weights inside the package.

    Its ``init`` is ``name``, so fitting it, or a clone of it, fine-tunes those weights.

    Parameters
    ----------
    name : {"beamspace", "dafc", "cnn", "fc"}, default="beamspace"
        The network for any ULA, or one of the paper's three for 16 sensors and 16 snapshots.
    **params
        Parameters that need no retraining, such as ``threshold``, ``max_sources``, or the
        beamspace network's ``array`` and ``grid``.

    Examples
    --------
    >>> import skdoa
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(1, doas=[-20, 30], sir_db=10, random_state=0)
    >>> skdoa.load_pretrained(max_sources=3).predict(X).round()
    array([[-20.,  30.,  nan]])
    """
    check_choice(name, "name", PRETRAINED)
    estimator = load(_WEIGHTS_FOLDER / f"{name}.skdoa")
    estimator._adapt(type(estimator)(init=name).get_params() | params)
    return estimator


def load_init(init: FilePath, cls: type[_Network]) -> _Network:
    """Return the estimator that an ``init`` parameter names."""
    if not isinstance(init, str | os.PathLike) or not (init in PRETRAINED or Path(init).is_file()):
        raise ValueError(f"init must be a saved file or one of {PRETRAINED}, got {init!r}.")
    start: _Network = load_pretrained(str(init)) if init in PRETRAINED else load(init)
    if start._kind != cls._kind:
        raise ValueError(
            f"init={str(init)!r} holds a {type(start).__name__}, which cannot start a "
            f"{cls.__name__}. Use that class."
        )
    return start
