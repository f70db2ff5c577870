"""The solvers by the names that configs, checkpoints and the command line use."""

import importlib
import inspect
from typing import Any

from torch import nn

from torchia.problem.arguments import one_of
from torchia.solvers.energy_efficiency import EnergyEfficiencyPrecoder
from torchia.solvers.fractional_power import FractionalPowerPrecoder
from torchia.solvers.gauss_newton_ia import GaussNewtonIAPrecoder
from torchia.solvers.max_min import MaxMinPrecoder
from torchia.solvers.max_sinr import MaxSINRPrecoder
from torchia.solvers.maximum_ratio import MaximumRatioPrecoder
from torchia.solvers.min_leakage import MinLeakagePrecoder
from torchia.solvers.min_power import MinPowerPrecoder
from torchia.solvers.mmse import MMSEPrecoder
from torchia.solvers.proportional_fair import ProportionalFairPrecoder
from torchia.solvers.reconfigurable import ReconfigurablePrecoder
from torchia.solvers.subspace_ia import SubspaceIAPrecoder
from torchia.solvers.sum_rate import SumRatePrecoder
from torchia.solvers.unfolded import UnfoldedPrecoder
from torchia.solvers.waterfilling import WaterfillingPrecoder
from torchia.solvers.wmmse import WMMSEPrecoder
from torchia.solvers.zero_forcing import ZeroForcingPrecoder

SOLVERS: dict[str, Any] = {
    "sum_rate": SumRatePrecoder,
    "reconfigurable": ReconfigurablePrecoder,
    "wmmse": WMMSEPrecoder,
    "max_sinr": MaxSINRPrecoder,
    "min_leakage": MinLeakagePrecoder,
    "gauss_newton_ia": GaussNewtonIAPrecoder,
    "mmse": MMSEPrecoder,
    "subspace_ia": SubspaceIAPrecoder,
    "waterfilling": WaterfillingPrecoder,
    "max_min": MaxMinPrecoder,
    "proportional_fair": ProportionalFairPrecoder,
    "zero_forcing": ZeroForcingPrecoder,
    "maximum_ratio": MaximumRatioPrecoder,
    "fractional_power": FractionalPowerPrecoder,
}
# These need more than a network: least rates, or a circuit power.
FOR_DEMANDS: dict[str, Any] = {
    "min_power": MinPowerPrecoder,
    "energy_efficiency": EnergyEfficiencyPrecoder,
}
TRAINABLE = [name for name, kind in SOLVERS.items() if hasattr(kind, "unfolded")]


def unfolded(solver: str, **options: Any) -> UnfoldedPrecoder:
    """Build the network that a recipe describes."""
    return SOLVERS[one_of("solver", solver, TRAINABLE)].unfolded(**options)


PRETRAINED = {
    "unfolded" if name == "reconfigurable" else f"unfolded_{name}": name for name in TRAINABLE
}
NAMES = [*SOLVERS, *PRETRAINED]
ALL_NAMES = [*NAMES, *FOR_DEMANDS]


def imported(argument: str, path: str) -> Any:
    """What the user named by its import path."""
    module, _, attribute = path.rpartition(".")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"{argument} {path!r} cannot be imported: {error}") from error


def build(name: str, **options: Any) -> nn.Module:
    """A solver by its name here, or by the import path of a user's class."""
    if name in PRETRAINED:
        maker, options = SOLVERS[PRETRAINED[name]].unfolded, {"pretrained": True, **options}
    elif isinstance(name, str) and "." in name:
        maker = imported("solver", name)
    else:
        maker = (SOLVERS | FOR_DEMANDS)[one_of("solver", name, ALL_NAMES)]
    try:
        inspect.signature(maker).bind(**options)
    except TypeError as error:
        known = ", ".join(inspect.signature(maker).parameters)
        raise ValueError(f"solver {name!r} {error}; its options are {known}") from None
    return maker(**options)
