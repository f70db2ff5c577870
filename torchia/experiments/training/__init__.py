"""Train a network with Lightning."""

from torchia.experiments.training.module import UnfoldingModule

__all__ = ["UnfoldingModule"]
