"""Differentiable precoders for K-user MIMO interference networks."""

from torchia import layers
from torchia.channels import ricean_channels
from torchia.io import load_channels, load_precoder, load_solution, save_solution
from torchia.metrics import sum_rate, user_rates
from torchia.solution import Solution
from torchia.solvers.reconfigurable import ReconfigurablePrecoder
from torchia.version import __version__

__all__ = [
    "ReconfigurablePrecoder",
    "Solution",
    "__version__",
    "layers",
    "load_channels",
    "load_precoder",
    "load_solution",
    "ricean_channels",
    "save_solution",
    "sum_rate",
    "user_rates",
]
