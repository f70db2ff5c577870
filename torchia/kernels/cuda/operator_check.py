"""Whether a fused layer is worth compiling for a GPU, and whether it matches torch there."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchia import fusion
from torchia.kernels.cache import cuda_kernel_path
from torchia.kernels.layers.fields import Field

WORTH_COMPILING = 200  # calls of a layer: twenty passes through an unfolded network
_THREAD_ENTRIES = 2**13  # with larger arrays per thread, `auto` prefers matrix libraries
_asked: Counter[str] = Counter()
_failures: dict[tuple[str, torch.device], str | None] = {}
_warned: set[tuple[torch.device, str]] = set()


def obstacle(launcher: Any, reference: Any, inputs: Sequence[Any], is_optional: bool) -> str | None:
    """Why the layer should not run fused on this GPU, or `None`. `auto` makes it optional."""
    layout, device = launcher.layout, launcher.device
    if is_optional and layout.entries > _THREAD_ENTRIES:
        return "one thread for each suits only small networks"
    if (layout.name, device) not in _failures:
        _asked[layout.name] += 1
        is_worth_it = _asked[layout.name] >= WORTH_COMPILING and fusion.may_compile()
        is_stored = cuda_kernel_path(layout.name, device, torch.complex128).exists()
        if is_optional and not (is_worth_it or is_stored):
            return "so little work is done sooner than a kernel compiles"
        _failures[layout.name, device] = _self_test(launcher.bind([], (3,)), reference, inputs)
    reason = _failures[layout.name, device]
    if reason and is_optional and (device, reason) not in _warned:
        _warned.add((device, reason))
        warnings.warn(f"using the slower torch path on {device}: {reason}", stacklevel=2)
    return reason


@torch.inference_mode(False)
def _self_test(launcher: Any, reference: Any, like: Sequence[Tensor | None]) -> str | None:
    """Compare values and gradients on random inputs, since the user's may hold ties."""
    layout, generator = launcher.layout, torch.Generator().manual_seed(0)

    def draw(field: Field, dtype: torch.dtype) -> Tensor:
        shape = (*(() if field.is_shared else launcher.batch), *layout.shape(field))
        values = torch.rand(shape, dtype=dtype, generator=generator, device="cpu")
        values = values - (0.5 + 0.5j) if field.kind is complex else values + 0.5
        if field.is_definite:
            values = values @ values.mH + torch.eye(shape[-1], device="cpu")
        return (values * (not field.is_zero)).to(launcher.device)

    inputs = [
        x if x is None else draw(field, x.dtype).requires_grad_()
        for field, x in zip(layout.inputs, like, strict=True)
    ]
    needs = tuple(x is not None for x in inputs)
    try:
        with torch.no_grad():
            outputs = launcher.forward(inputs)
            found, saved = outputs[: layout.returned], outputs[layout.returned :]
            grads = [
                None if field.is_constant else draw(field, x.dtype)
                for field, x in zip(layout.outputs, found, strict=False)
            ]
            if hasattr(layout.module, "backward"):
                found += launcher.backward(inputs, saved, grads, needs)
            values, gradients = fusion.by_reference(reference, inputs, grads, needs)
        pairs = zip(found, [*values[: layout.returned], *gradients], strict=False)
        errors = [(x - y).abs().max() / (1 + y.abs().max()) for x, y in pairs if y is not None]
        error = torch.stack([x.double() for x in errors]).max().item()
    except ImportError as missing:
        return f"fused layers need the extra [cuda] of torchia, or [cuda12] ({missing})"
    except Exception as fault:  # drivers and compilers fail in their own ways
        return f"a fused layer failed with {type(fault).__name__}: {str(fault).strip()[:300]}"
    if not error <= (1e-2 if layout.given == torch.complex64 else 1e-6):
        return f"the {layout.name} layer differs from the torch path by {error:.2g}"
    return None
