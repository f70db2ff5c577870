import dataclasses
import functools
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch

import torchia
from torchia import fusion
from torchia.kernels.support import LAUNCHERS
from torchia.solvers.registry import PRETRAINED, build

DATA = Path(__file__).parent / "data"
LEARNED = [*PRETRAINED, *(f"general_{name}" for name in PRETRAINED)]
ONE_STEP = ("subspace_ia", "zero_forcing", "maximum_ratio", "fractional_power")
FAIR = ("max_min", "proportional_fair")
FIELDS = [x.name for x in dataclasses.fields(torchia.Solution) if x.default is not None]


def quick_and_slow(quick, *slow):
    """Values of a parameter, of which `make test` takes only the `quick` ones."""
    return [*quick, *(pytest.param(value, marks=pytest.mark.slow) for value in slow)]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def channels(batch=4, users=3, nr=4, nt=4, seed=0, dtype=torch.complex128, **model):
    return torchia.ricean_channels(
        batch, users, nr, nt, generator=seeded(seed), dtype=dtype, **model
    )


def perturbed(network):
    with torch.no_grad():
        for i, weight in enumerate(network.parameters()):
            weight += 0.1 * torch.randn(weight.shape, generator=seeded(i))
    return network


def learned(name, layers, **options):
    """One of `LEARNED`, as if trained. A general one is just out of range, so its fade shows."""
    design = "general" if name.startswith("general_") else "basic"
    options |= {"pretrained": False, "design": design, "layers": layers}
    network = perturbed(build(name.removeprefix("general_"), **options))
    for limits in network.buffers():
        limits[0], limits[1] = -0.9, 0.1
    return network


def robust(layers, **options):
    """WMMSE's robust design, as if trained."""
    return perturbed(torchia.WMMSEPrecoder.unfolded(layers, design="robust", **options)).double()


def assert_close(actual, expected, atol, rtol=0.0):
    actual, expected = (
        x.numpy(force=True) if isinstance(x, torch.Tensor) else np.asarray(x)
        for x in (actual, expected)
    )
    assert expected.ndim == 0 or actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=rtol, equal_nan=False)


def assert_same_solution(actual, expected, atol=0.0):
    for name in (*FIELDS, "objective"):
        if getattr(expected, name) is None:
            assert getattr(actual, name) is None
        else:
            assert getattr(actual, name).dtype == getattr(expected, name).dtype, name
            assert_close(getattr(actual, name), getattr(expected, name), atol)


def assert_same_up_to_rotation(actual, expected, atol):
    """For WMMSE, whose back ends rotate a user's streams alike only at convergence."""
    assert_close(*(s.beamformers @ s.beamformers.mH for s in (actual, expected)), atol)
    for name in ("rates", "history", "iterations", "converged"):
        assert_close(getattr(actual, name), getattr(expected, name), atol)


def layer_results(solver, backend, H, *arguments, **call):
    """What it sends and reaches, and the gradients of a loss by `H` and by its parameters."""
    solver.backend, H = backend, torch.as_tensor(H).clone().requires_grad_()
    solution = solver(H, *arguments, **call)
    covariances = solution.beamformers @ solution.beamformers.mH
    loss = solution.sum_rate.sum() + (0 if solution.history is None else solution.history.sum())
    by_H, *by_weights = torch.autograd.grad(loss, [H, *solver.parameters()], materialize_grads=True)
    flat = torch.cat([x.flatten() for x in by_weights]) if by_weights else by_H
    return solution.rates, covariances, by_H, flat


def use_cuda_launchers(monkeypatch):
    """For CPU tensors, with nothing remembered from before or after."""
    from torchia.kernels.cuda import operator_check

    monkeypatch.setitem(LAUNCHERS, "cpu", LAUNCHERS["cuda"])
    monkeypatch.setattr(fusion, "_plan", functools.lru_cache(fusion._plan.__wrapped__))
    for name, fresh in {"_failures": {}, "_asked": Counter(), "_warned": set()}.items():
        monkeypatch.setattr(operator_check, name, fresh)


def run_python(code, **options):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=240, **options
    )
    assert done.returncode == 0, done.stderr
    return done
