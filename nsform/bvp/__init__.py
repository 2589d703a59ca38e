"""Two-point boundary-value problems, ``-(p u')' + c u' + q u + K u = f``, and their Green's functions."""

from .conditions import Dirichlet, Neumann, Robin
from .problem import Problem

__all__ = ["Dirichlet", "Neumann", "Problem", "Robin"]
