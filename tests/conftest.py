from contextvars import ContextVar
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from on_device import reroute

from torchia import fusion, linalg
from torchia.engine import loop

SHARED_CHANNELS = Path(__file__).parents[2] / "shared" / "channels"

for profile, examples in {"quick": 10, "thorough": 150}.items():
    settings.register_profile(
        profile,
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
settings.load_profile("quick")  # --hypothesis-profile overrides it


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        default="cuda" if torch.cuda.is_available() else "cpu",
        help="cpu, cuda, or gpu-code for the torch code of GPUs on the CPU",
    )


@pytest.fixture(autouse=True)
def device(request, monkeypatch):
    """Where every solver and layer runs, except in tests that are marked `own_device`."""
    name = request.config.getoption("--device")
    if name == "cpu" or request.node.get_closest_marker("own_device"):
        return torch.device("cpu")
    if name == "gpu-code":
        monkeypatch.setattr(linalg.basic, "LAPACK_DEVICES", set())
        monkeypatch.setattr(loop, "CHECK_PERIODS", {})
        monkeypatch.setattr(fusion, "_backend", ContextVar("backend", default="torch"))
        name = "cpu"
    reroute(monkeypatch, name)
    return torch.device(name)


@pytest.fixture(params=["torch", "fused"])
def backend(request):
    return request.param


@pytest.fixture(params=[torch.complex64, torch.complex128], ids=["single", "double"])
def dtype(request):
    return request.param


@pytest.fixture
def shared_channels():
    if not SHARED_CHANNELS.is_dir():
        pytest.skip(
            "other people's channel files are read from ../shared/channels, which is absent"
        )
    return SHARED_CHANNELS
