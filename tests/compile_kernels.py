"""Fill the cache with every kernel of one precision: python tests/compile_kernels.py complex64"""

import sys

import torch

import torchia
from torchia.solvers.registry import SOLVERS

if __name__ == "__main__":
    device = "cuda" if torch.cuda.is_available() else "cpu"
    H = torchia.ricean_channels(1, dtype=getattr(torch, sys.argv[1]), device=device)
    for kind in SOLVERS.values():
        if kind().explain(H).kernel:
            kind(max_iterations=1, backend="fused")(H)
    # The fused layers have one precision, so the two runs share them out.
    kind = torchia.WMMSEPrecoder if H.dtype == torch.complex64 else torchia.ReconfigurablePrecoder
    kind.unfolded(1, design="general", backend="fused").to(device)(H)
    for link in ((1, 1), (17, 17)):  # single-antenna pairs, and cells
        torchia.WMMSEPrecoder(1)(H.new_ones(1, 1, 1, *link))
