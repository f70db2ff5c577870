"""Independent random generators, each identified by a seed and a few integers."""

import numpy as np
import torch


def keyed_rng(seed: int, *key: int) -> torch.Generator:
    state = np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))
