"""The differentiable steps that solvers are made of, and the records that pass between them.

Layers see the normalised network `H_kl sqrt(P_l) / sigma_k`: every budget and noise variance is 1.
"""

from torchia.layers.budget_projection import BudgetProjection
from torchia.layers.budgeted_transmitter import BudgetedTransmitter
from torchia.layers.mmse_estimator import MMSEEstimator
from torchia.layers.mmse_receiver import MMSEReceiver
from torchia.layers.mse_weights import MSEWeights
from torchia.layers.prewhitened_svd import PrewhitenedSVD
from torchia.layers.reverse_link_mmse import ReverseLinkMMSE
from torchia.layers.softplus_waterfilling import SoftplusWaterfilling
from torchia.layers.waterfilling import Allocation, Waterfilling
from torchia.learning.settings import LearnedLoading, LearnedRelaxation, LearnedTemperature
from torchia.linalg import Modes
from torchia.problem.normalized import Problem
from torchia.signals import Reception, Transmission

__all__ = [
    "Allocation",
    "BudgetProjection",
    "BudgetedTransmitter",
    "LearnedLoading",
    "LearnedRelaxation",
    "LearnedTemperature",
    "MMSEEstimator",
    "MMSEReceiver",
    "MSEWeights",
    "Modes",
    "PrewhitenedSVD",
    "Problem",
    "Reception",
    "ReverseLinkMMSE",
    "SoftplusWaterfilling",
    "Transmission",
    "Waterfilling",
]
