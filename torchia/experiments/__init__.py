"""Training and sweeps. Unlike `torchia` itself, this package imports Lightning."""

from torchia.experiments.launch import launch_options, launched_fabric
from torchia.experiments.sweeps.figures import plot
from torchia.experiments.sweeps.run_folder import load_results
from torchia.experiments.sweeps.sweeping import sweep
from torchia.experiments.training.data import ChannelDataModule
from torchia.experiments.training.module import UnfoldingModule

__all__ = [
    "ChannelDataModule",
    "UnfoldingModule",
    "launch_options",
    "launched_fabric",
    "load_results",
    "plot",
    "sweep",
]
