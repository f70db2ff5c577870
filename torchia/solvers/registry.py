"""The solvers by the names that configs, checkpoints and the command line use."""

from typing import Any

from torchia.arguments import one_of
from torchia.solvers.reconfigurable import ReconfigurablePrecoder
from torchia.solvers.unfolded import UnfoldedPrecoder

SOLVERS: dict[str, Any] = {"reconfigurable": ReconfigurablePrecoder}


def unfolded(solver: str, **options: Any) -> UnfoldedPrecoder:
    """Build the network that a recipe describes."""
    trainable = [name for name, kind in SOLVERS.items() if hasattr(kind, "unfolded")]
    return SOLVERS[one_of("solver", solver, trainable)].unfolded(**options)
