"""The solvers by the names that configs, checkpoints and the command line use."""

from typing import Any

from torchia.arguments import one_of
from torchia.solvers.max_sinr import MaxSINRPrecoder
from torchia.solvers.min_leakage import MinLeakagePrecoder
from torchia.solvers.mmse import MMSEPrecoder
from torchia.solvers.reconfigurable import ReconfigurablePrecoder
from torchia.solvers.subspace_ia import SubspaceIAPrecoder
from torchia.solvers.unfolded import UnfoldedPrecoder
from torchia.solvers.waterfilling import WaterfillingPrecoder
from torchia.solvers.wmmse import WMMSEPrecoder

SOLVERS: dict[str, Any] = {
    "reconfigurable": ReconfigurablePrecoder,
    "wmmse": WMMSEPrecoder,
    "max_sinr": MaxSINRPrecoder,
    "min_leakage": MinLeakagePrecoder,
    "mmse": MMSEPrecoder,
    "subspace_ia": SubspaceIAPrecoder,
    "waterfilling": WaterfillingPrecoder,
}
TRAINABLE = [name for name, kind in SOLVERS.items() if hasattr(kind, "unfolded")]


def unfolded(solver: str, **options: Any) -> UnfoldedPrecoder:
    """Build the network that a recipe describes."""
    return SOLVERS[one_of("solver", solver, TRAINABLE)].unfolded(**options)
