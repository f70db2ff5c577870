"""Independent random streams, each named by a few integers."""

import numpy as np
import torch


def stream(seed: int, *name: int) -> torch.Generator:
    state = np.random.SeedSequence(seed, spawn_key=name).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))
