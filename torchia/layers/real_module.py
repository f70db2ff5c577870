"""Parameters that stay real when a network is moved to the dtype of its channels."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn


class RealModule(nn.Module):
    """`.to(torch.complex128)` makes its own parameters float64, where torch's would be complex."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def keeping_real(values: Tensor) -> Tensor:
            moved = fn(values)
            return moved.real.clone() if moved.is_complex() and not values.is_complex() else moved

        for child in self.children() if recurse else ():
            child._apply(fn)
        return super()._apply(keeping_real, recurse=False)
