"""Differentiable precoders for K-user MIMO interference networks."""

from torchia import layers
from torchia.channels.ricean import ricean_channels
from torchia.io import load_channels, load_precoder, load_solution, save_solution
from torchia.metrics import interference_leakage, stream_sinr, sum_rate, user_rates
from torchia.problem.arguments import skip_validation
from torchia.problem.feasibility import alignment_feasibility
from torchia.solution import Solution
from torchia.solvers.max_sinr import MaxSINRPrecoder
from torchia.solvers.min_leakage import MinLeakagePrecoder
from torchia.solvers.mmse import MMSEPrecoder
from torchia.solvers.reconfigurable import ReconfigurablePrecoder
from torchia.solvers.subspace_ia import SubspaceIAPrecoder
from torchia.solvers.sum_rate import SumRatePrecoder
from torchia.solvers.waterfilling import WaterfillingPrecoder
from torchia.solvers.wmmse import WMMSEPrecoder
from torchia.version import __version__

__all__ = [
    "MMSEPrecoder",
    "MaxSINRPrecoder",
    "MinLeakagePrecoder",
    "ReconfigurablePrecoder",
    "Solution",
    "SubspaceIAPrecoder",
    "SumRatePrecoder",
    "WMMSEPrecoder",
    "WaterfillingPrecoder",
    "__version__",
    "alignment_feasibility",
    "interference_leakage",
    "layers",
    "load_channels",
    "load_precoder",
    "load_solution",
    "ricean_channels",
    "save_solution",
    "skip_validation",
    "stream_sinr",
    "sum_rate",
    "user_rates",
]
