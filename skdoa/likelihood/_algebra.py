"""The algebra that the fits share."""

from .._algebra import adjoint, diagonal, power

__all__ = ["adjoint", "diagonal", "power"]
