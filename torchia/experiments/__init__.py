"""Training and sweeps. Unlike `torchia` itself, this package imports Lightning."""

from torchia.experiments.data import ChannelDataModule
from torchia.experiments.training import UnfoldingModule

__all__ = ["ChannelDataModule", "UnfoldingModule"]
