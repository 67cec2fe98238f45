"""Saved and pretrained networks."""

from __future__ import annotations

from typing import Any

from .._files import FilePath
from .._validation import check_choice
from .._wording import either
from ..arrays import SensorArray, stated_sensors
from . import _persistence
from ._base import NetworkEstimator
from .any_array.estimator import AnyArrayEstimator
from .beamspace.estimator import BeamspaceDAFCEstimator, suits_beamspace
from .paper.estimators import CNNEstimator, DAFCEstimator, FCEstimator

NETWORKS: dict[str, type[NetworkEstimator]] = {
    "beamspace": BeamspaceDAFCEstimator,
    "any-array": AnyArrayEstimator,
    "dafc": DAFCEstimator,
    "cnn": CNNEstimator,
    "fc": FCEstimator,
}
PRETRAINED = tuple(NETWORKS)


def load(path: FilePath, **params: Any) -> Any:
    """Read an estimator that ``save`` wrote.

    The network is rebuilt from skdoa's own code. Nothing in the file is unpickled or run.

    Parameters
    ----------
    path : str or path
        The file.
    **params
        Parameters to change, as for `load_pretrained`.

    Returns
    -------
    estimator
        Fitted, of the class that was saved.
    """
    saved = _persistence.read(path)
    with _persistence.blaming(path):
        classes = {cls.__name__: cls for cls in NETWORKS.values()}
        estimator = classes[saved.class_name]._restore(saved)
    if params:
        estimator._adapt(params)
    return estimator


def choose_pretrained(array: SensorArray | None = None, elevation: Any = None) -> str:
    """Return the name of the network that `load_pretrained` picks.

    Parameters
    ----------
    array : SensorArray, optional
        By default a half-wavelength ULA.
    elevation : float, (float, float) or True, optional
        As for an estimator.

    Returns
    -------
    str
        "beamspace" for a ULA of 4 to 128 sensors and no ``elevation``, and for a measured one whose
        errors are gains and coupling; otherwise "any-array".
    """
    stated_sensors(array)
    in_plane = elevation is None or elevation is False
    return "beamspace" if in_plane and (array is None or suits_beamspace(array)) else "any-array"


def load_pretrained(name: str | None = None, **params: Any) -> Any:
    """Return a fitted estimator from the weights inside the package.

    Its ``init`` is ``name``, so fitting it, or a clone of it, fine-tunes those weights.

    Parameters
    ----------
    name : {"beamspace", "any-array", "dafc", "cnn", "fc"}, optional
        The network for any ULA, the one for any geometry, or one of the paper's three for 16
        sensors and 16 snapshots. By default the first of these that serves ``array`` and
        ``elevation``.
    **params
        Parameters that need no retraining, such as ``n_sources``, ``array``, ``elevation``,
        ``grid``, ``threshold`` and ``max_sources``.

    Examples
    --------
    >>> import skdoa
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(1, doas=[-20, 30], sir_db=10, random_state=0)
    >>> skdoa.load_pretrained(max_sources=3).predict(X).round()
    array([[-20.,  30.,  nan]])
    """
    if name is None:
        name = choose_pretrained(params.get("array"), params.get("elevation"))
    check_choice(name, "name", PRETRAINED)
    if "elevation" in params and "elevation" not in NETWORKS[name]._get_param_names():
        elevation = params.pop("elevation")
        if not (elevation is None or elevation is False):
            remedy = either("Leave the name out", "Leave out --method")
            raise ValueError(f"The {name} network takes no elevation. {remedy}.")
    return NETWORKS[name]._pretrained(**params)
