"""Where a solver of your own finds its base class."""

from torchia.engine.iterative import IterativeSolver

__all__ = ["IterativeSolver"]
