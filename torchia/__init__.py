"""Differentiable precoders for K-user MIMO interference networks."""

from torchia import layers, moved  # noqa: F401
from torchia.air.overhead import Overhead
from torchia.channels.cell_free import cell_free_channels
from torchia.channels.cellular import cellular_channels
from torchia.channels.d2d import d2d_channels
from torchia.channels.drop import Drop
from torchia.channels.estimation import Estimate, estimate_channels
from torchia.channels.models import preset_channels
from torchia.channels.ricean import ricean_channels
from torchia.engine.iterative import IterativeSolver
from torchia.io import load_channels, load_precoder, load_solution, save_solution
from torchia.kernels import registration  # noqa: F401
from torchia.metrics import interference_leakage, stream_sinr, sum_rate, user_rates
from torchia.problem.arguments import skip_validation
from torchia.problem.feasibility import alignment_feasibility
from torchia.solution import Solution
from torchia.solvers.capacity import sum_capacity
from torchia.solvers.energy_efficiency import EnergyEfficiencyPrecoder
from torchia.solvers.fractional_power import FractionalPowerPrecoder
from torchia.solvers.gauss_newton_ia import GaussNewtonIAPrecoder
from torchia.solvers.max_min import MaxMinPrecoder
from torchia.solvers.max_sinr import MaxSINRPrecoder
from torchia.solvers.maximum_ratio import MaximumRatioPrecoder
from torchia.solvers.min_leakage import MinLeakagePrecoder
from torchia.solvers.min_power import MinPowerPrecoder
from torchia.solvers.mmse import MMSEPrecoder
from torchia.solvers.over_the_air import OverTheAirPrecoder
from torchia.solvers.proportional_fair import ProportionalFairPrecoder
from torchia.solvers.reconfigurable import ReconfigurablePrecoder
from torchia.solvers.subspace_ia import SubspaceIAPrecoder
from torchia.solvers.sum_rate import SumRatePrecoder
from torchia.solvers.unfolded import UnfoldedPrecoder
from torchia.solvers.waterfilling import WaterfillingPrecoder
from torchia.solvers.wmmse import WMMSEPrecoder
from torchia.solvers.zero_forcing import ZeroForcingPrecoder
from torchia.version import __version__

__all__ = [
    "Drop",
    "EnergyEfficiencyPrecoder",
    "Estimate",
    "FractionalPowerPrecoder",
    "GaussNewtonIAPrecoder",
    "IterativeSolver",
    "MMSEPrecoder",
    "MaxMinPrecoder",
    "MaxSINRPrecoder",
    "MaximumRatioPrecoder",
    "MinLeakagePrecoder",
    "MinPowerPrecoder",
    "OverTheAirPrecoder",
    "Overhead",
    "ProportionalFairPrecoder",
    "ReconfigurablePrecoder",
    "Solution",
    "SubspaceIAPrecoder",
    "SumRatePrecoder",
    "UnfoldedPrecoder",
    "WMMSEPrecoder",
    "WaterfillingPrecoder",
    "ZeroForcingPrecoder",
    "__version__",
    "alignment_feasibility",
    "cell_free_channels",
    "cellular_channels",
    "d2d_channels",
    "estimate_channels",
    "interference_leakage",
    "layers",
    "load_channels",
    "load_precoder",
    "load_solution",
    "preset_channels",
    "ricean_channels",
    "save_solution",
    "skip_validation",
    "stream_sinr",
    "sum_capacity",
    "sum_rate",
    "user_rates",
]
