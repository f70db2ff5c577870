"""Training and sweeps. Unlike `torchia` itself, this package imports Lightning."""

from torchia.experiments.data import ChannelDataModule
from torchia.experiments.figures import plot
from torchia.experiments.launch import launch_options, launched_fabric
from torchia.experiments.run_folder import load_results
from torchia.experiments.sweeping import sweep
from torchia.experiments.training import UnfoldingModule

__all__ = [
    "ChannelDataModule",
    "UnfoldingModule",
    "launch_options",
    "launched_fabric",
    "load_results",
    "plot",
    "sweep",
]
