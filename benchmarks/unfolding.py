"""The shipped unfolded network beside the plain solver, on channels that it has never seen."""

import torch

import torchia
from torchia import ReconfigurablePrecoder

SNRS_DB = (0, 10, 20, 30, 40)
NETWORKS = [  # users, Nr, Nt, alpha
    (3, 4, 4, 1.0),
    (3, 4, 4, 0.3),
    (3, 4, 4, 0.01),
    (3, 2, 2, 1.0),
    (4, 2, 6, 1.0),
    (5, 4, 4, 1.0),
    (3, 8, 8, 1.0),
]
solvers = (
    ReconfigurablePrecoder.unfolded(pretrained=True).requires_grad_(False),
    ReconfigurablePrecoder(10, 0),
    ReconfigurablePrecoder(),
)

print("| Network | alpha |", " | ".join(f"{snr} dB" for snr in SNRS_DB), "|")
print("|---" * (2 + len(SNRS_DB)) + "|")
for users, nr, nt, alpha in NETWORKS:
    generator = torch.Generator().manual_seed(1)
    count = 2000 if (users, nr, nt) == (3, 4, 4) else 500
    H = torchia.ricean_channels(count, users, nr, nt, alpha, generator=generator)
    cells = []
    for snr in SNRS_DB:
        unfolded, plain, converged = (s(H, 10 ** (snr / 10)).sum_rate.mean() for s in solvers)
        cells.append(f"**{100 * unfolded / converged:.1f}** / {100 * plain / converged:.0f}")
    print(f"| {users} users, {nr}x{nt} | {alpha:g} |", " | ".join(cells), "|", flush=True)
