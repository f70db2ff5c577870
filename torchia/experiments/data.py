"""Where pickles of `ChannelDataModule` from 0.1 look for it."""

from torchia.experiments.training.data import ChannelDataModule

__all__ = ["ChannelDataModule"]
