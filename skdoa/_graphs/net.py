"""The layers that a graph may ask for."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

# A NumPy array or a Keras tensor. Both have ``shape``, indexing, arithmetic and broadcasting.
Tensor = Any


class Net(ABC):
    """Applies layers. Weights are saved in the order in which a graph asks for their layers.

    ``gain`` scales a kernel's initial values, and ``name`` is a layer's attribute in its block.
    ``output`` marks a last layer, which stays in float32 and which Muon leaves to Adam.

    Attributes
    ----------
    ops : namespace
        ``keras.ops``, or NumPy's functions of the same names.
    """

    ops: Any

    def relu_of_sum(self, fresh: Tensor, *terms: Tensor) -> Tensor:
        """Return ``relu(fresh + sum(terms))``. NumPy overwrites ``fresh``, which is faster."""
        return self.ops.relu(sum(terms, fresh))

    @abstractmethod
    def dense(
        self,
        x: Tensor,
        size: int,
        activation: str | None = None,
        *,
        gain: float = 1.0,
        output: bool = False,
        name: str | None = None,
    ) -> Tensor:
        """Mix the last axis."""

    @abstractmethod
    def circular_conv(
        self,
        x: Tensor,
        channels: int,
        taps: int = 1,
        *,
        dilation: int = 1,
        gain: float = 1.0,
        output: bool = False,
        name: str | None = None,
    ) -> Tensor:
        """Apply a `skdoa.layers.CircularConv`."""

    @abstractmethod
    def conv_2d(self, x: Tensor, filters: int, size: int, stride: int, padding: str) -> Tensor:
        """Convolve images whose channels come last, with "valid" or "same" padding."""

    @abstractmethod
    def dafc(self, x: Tensor, rows: int, columns: int) -> Tensor:
        """Apply a `skdoa.layers.DAFC`."""

    @abstractmethod
    def layer_norm(self, x: Tensor, *, name: str | None = None) -> Tensor:
        """Standardise the last axis, and give it a learnt scale and offset."""

    @abstractmethod
    def batch_norm(self, x: Tensor) -> Tensor:
        """Standardise each entry of the last axis by its statistics in training."""

    @abstractmethod
    def dropout(self, x: Tensor, rate: float) -> Tensor:
        """Zero this share of the values, in training only."""

    @abstractmethod
    def flatten(self, x: Tensor) -> Tensor:
        """Join all axes but the first."""

    @abstractmethod
    def block(
        self, layer: str, forward: Callable[..., Any], *inputs: Tensor, **options: Any
    ) -> Any:
        """Return ``forward(net, *inputs, **options)``.

        In Keras that is one layer: the ``Block`` of this name in ``skdoa.layers``.
        """


@dataclass(frozen=True)
class Graph:
    """A forward pass, ``forward(net, *inputs)``, and each input's shape for one scene.

    None stands for an axis of any length.
    """

    forward: Callable[..., Tensor]
    input_shapes: list[tuple[int | None, ...]]


@dataclass(frozen=True)
class OwnModel:
    """A user's Keras model, ``make(seed)``, in place of a `Graph`. NumPy cannot run it."""

    make: Callable[[int], Any]
    input_shapes: list[tuple[int | None, ...]]


NORM_EPSILON = 1e-3


def scaled(size: int, width: float) -> int:
    """Return a hidden layer's size in a network of this width."""
    return max(4, round(size * width))
