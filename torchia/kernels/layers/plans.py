"""Find the launcher for an operator's inputs, or that there is none."""

import functools
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import torch

from torchia.kernels.layers.fields import fields_of
from torchia.kernels.layers.layout import Layout, Signature
from torchia.kernels.support import runs_as_threads

_DTYPES = {complex: (torch.complex64, torch.complex128), float: (torch.float32, torch.float64)}


def plan(name: str, inputs: Sequence[Signature], *options: Any) -> Any:
    """A launcher bound to such inputs, if they need neither broadcasting nor a cast."""
    fields = fields_of(import_module(f"torchia.kernels.layers.{name}").Inputs)
    shapes: list[tuple[int, ...] | None] = []
    batches, devices = set[torch.Size](), set()
    for field, signature in zip(fields, inputs, strict=True):
        if signature is None:
            shapes.append(None)
            continue
        shape, dtype, device = signature[:3]
        rank = len(shape) - len(field.axes.split())
        if dtype not in _DTYPES[field.kind] or rank < 0 or (field.is_shared and rank):
            return None
        shapes.append(tuple(shape[rank:]))
        batches |= set() if field.is_shared else {shape[:rank]}
        devices.add(device)
    if len(batches) > 1 or len(devices) > 1:
        return None
    device = devices.pop()
    launcher = _launcher(name, device, runs_as_threads(device), tuple(shapes), *options)
    return None if launcher is None else launcher.bind(inputs, batches.pop())


@functools.lru_cache(64)
def _launcher(
    name: str,
    device: torch.device,
    as_threads: bool,
    shapes: tuple[tuple[int, ...] | None, ...],
    sizes: tuple[tuple[str, int], ...],
    *options: Any,
) -> Any:
    layout = Layout(name, shapes, dict(sizes), *options)
    if not layout.is_in_range:
        return None
    if as_threads:
        return import_module("torchia.kernels.cuda.operator_launcher").Launcher(layout, device)
    return import_module("torchia.kernels.cpu.operator_launcher").Launcher(layout)
