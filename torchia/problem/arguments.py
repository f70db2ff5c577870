"""Turn what users pass into tensors and numbers, or say what is wrong with it."""

import cmath
import math
import numbers
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchia.system.pytorch import has_values, is_differentiated, is_mapped, seen

ArrayLike = Tensor | np.ndarray | float | Sequence[Any]

_validating = ContextVar("validating", default=True)


@contextmanager
def skip_validation() -> Iterator[None]:
    """Within this block, do not look at the values of tensors: on a GPU, each look waits for it.

    Shapes and plain numbers are still checked. Bad values now give wrong results, not errors.
    """
    token = _validating.set(False)
    try:
        yield
    finally:
        _validating.reset(token)


def is_validated(values: Tensor) -> bool:
    return has_values(values) and (_validating.get() or (values.ndim == 0 and values.is_cpu))


def on_device(values: Tensor, device: torch.device) -> Tensor:
    """A single number is filled in on the device, since copying it there would wait."""
    is_number = values.ndim == 0 and values.is_cpu and device.type != "cpu"
    if is_number and has_values(values) and not (is_differentiated(values) or is_mapped(values)):
        return torch.full((), values.item(), dtype=values.dtype, device=device)
    return values.to(device)


def as_tensor(name: str, value: ArrayLike) -> Tensor:
    """Share the memory of `value` where torch can. Python numbers keep their double precision."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        # Stacking keeps the gradients that a trip through NumPy would lose.
        items = [as_tensor(name, item) for item in value]
        if len({item.shape for item in items}) > 1:
            shapes = [list(item.shape) for item in items]
            raise ValueError(f"{name} must hold items of one shape, got {shapes}")
        device = next(item.device for item in value if isinstance(item, Tensor))
        return torch.stack([item.to(device) for item in items])
    try:
        array = np.asarray(value)
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG":
        raise TypeError(
            f"{name} must hold numbers of at most double precision, "
            f"got {type(value).__name__} of {array.dtype}"
        )
    if not array.dtype.isnative or any(s < 0 or s % array.itemsize for s in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # only read
        return torch.from_numpy(array)


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    """The precision to work in: floats keep theirs (at least single), integers get double."""
    is_short = (dtype.is_floating_point and dtype != torch.float64) or (
        dtype.is_complex and dtype != torch.complex128
    )
    return torch.complex64 if is_short else torch.complex128


def entry_name(name: str, index: Sequence[int]) -> str:
    return f"{name}[{', '.join(str(int(i)) for i in index)}]" if len(index) else name


def require_entries(name: str, values: Tensor, valid: Tensor, expected: str) -> None:
    """Raise for the first entry of `values` that is not `valid`, naming its index."""
    if is_validated(values) and not seen(valid).all():
        index = (~seen(valid)).nonzero()[0].tolist()
        found = seen(values)[tuple(index)].item()
        raise ValueError(f"{name} must be {expected}, but {entry_name(name, index)} is {found}")


def require_finite(name: str, values: Tensor) -> None:
    # A finite sum clears every entry in one pass, without a mask the size of the input.
    if not is_validated(values):
        return
    entries = seen(values).detach()
    if entries.is_complex() and not entries.is_conj():  # real sums are several times faster
        entries = torch.view_as_real(entries)
    if not cmath.isfinite(entries.sum().item()):
        require_entries(name, values, values.isfinite(), "finite")


def broadcast(name: str, values: Tensor, shape: Sequence[int], axes: str) -> Tensor:
    try:
        return values.expand(*shape)
    except RuntimeError:
        raise ValueError(
            f"{name} must broadcast to {axes} = {list(shape)}, got shape {list(values.shape)}"
        ) from None


def non_negative(
    name: str, value: ArrayLike, allow_zero: bool = True, unit: str = "linear, not dB"
) -> Tensor:
    """A real, finite quantity on a linear scale, as float64."""
    if type(value) is float and 0 < value < math.inf:  # spares a brief call a dozen operations
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    values = as_tensor(name, value)
    if values.is_complex():
        raise ValueError(f"{name} must be real, got {values.dtype}")
    values = values.double()
    signed_right = values >= 0 if allow_zero else values > 0
    expected = f"finite and {'non-negative' if allow_zero else 'positive'} ({unit})"
    require_entries(name, values, values.isfinite() & signed_right, expected)
    return values


def whole_number(name: str, value: Any, minimum: int, maximum: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    if int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum}, got {value!r}")
    return int(value)


def per_node(name: str, counts: Any, nodes: int | None) -> tuple[int, ...]:
    """One positive count per node, from one for all or from a list."""
    counts = counts.tolist() if hasattr(counts, "tolist") else counts
    listed = counts if isinstance(counts, Sequence) else [counts] * (nodes or 1)
    if len(listed) != (nodes or len(listed) or 1):
        raise ValueError(
            f"{name} must be one count, or one for each of {nodes} nodes, got {counts}"
        )
    return tuple(whole_number(name, count, 1) for count in listed)


def real_number(name: str, value: Any, minimum: float, maximum: float = math.inf) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and minimum <= value < math.inf):
        raise ValueError(f"{name} must be a finite number of at least {minimum:g}, got {value!r}")
    if value > maximum:
        raise ValueError(f"{name} must be at most {maximum:g}, got {value!r}")
    return float(value)


def true_or_false(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def drawn_seed(generator: torch.Generator | None) -> int:
    return int(torch.randint(2**62, (), generator=generator, device=random_device(generator)))


def random_device(generator: torch.Generator | None) -> torch.device | None:
    """Where `generator` draws its numbers."""
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(
            "generator must be a torch.Generator, such as torch.Generator().manual_seed(0), "
            f"got {generator!r}"
        )
    return None if generator is None else generator.device
