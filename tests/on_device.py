"""Run solvers and layers on a device, while the tests around them keep to CPU tensors."""

import dataclasses

import numpy as np
import torch

from torchia import layers
from torchia.engine.call import Solver

MODULES = (
    Solver,
    layers.MMSEReceiver,
    layers.ReverseLinkMMSE,
    layers.PrewhitenedSVD,
    layers.Waterfilling,
    layers.SoftplusWaterfilling,
    layers.MMSEEstimator,
    layers.MSEWeights,
    layers.BudgetProjection,
)


def moved(value, device):
    """Differentiably, through lists, tuples, dictionaries and records."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "c":
        value = torch.from_numpy(value.copy())
    if isinstance(value, torch.Tensor):
        return value.to(device)
    if isinstance(value, dict):
        return {name: moved(item, device) for name, item in value.items()}
    if isinstance(value, list | tuple):
        items = [moved(item, device) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return type(value)(**moved(fields, device))
    return value


def reroute(monkeypatch, device):
    outermost = []

    def call(module, *arguments, **keywords):
        if outermost:
            return torch.nn.Module.__call__(module, *arguments, **keywords)
        outermost.append(module)
        try:
            inputs = moved((dict(module.named_parameters()), arguments, keywords), device)
            return moved(torch.func.functional_call(module, *inputs), "cpu")
        finally:
            outermost.clear()

    for kind in MODULES:
        monkeypatch.setattr(kind, "__call__", call, raising=False)
