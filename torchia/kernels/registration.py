"""Offer the fused layers to `torchia.fusion`, without loading Numba until one is needed."""

from typing import Any

from torchia import fusion


@fusion.register
def _find_launcher(*arguments: Any) -> Any:
    from torchia.kernels.layers.plans import plan

    return plan(*arguments)
