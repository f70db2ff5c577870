from pathlib import Path

import pytest
import torch

SHARED_CHANNELS = Path(__file__).parents[2] / "shared" / "channels"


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
