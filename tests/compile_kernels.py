"""Fill the cache with every kernel of one precision: python tests/compile_kernels.py complex64"""

import sys

import torch

import torchia
from torchia.solvers.registry import SOLVERS

if __name__ == "__main__":
    device = "cuda" if torch.cuda.is_available() else "cpu"
    H = torchia.ricean_channels(1, dtype=getattr(torch, sys.argv[1]), device=device)
    is_single = H.dtype == torch.complex64

    def compile_layers(kind):
        kind.unfolded(1, design="general", backend="fused").to(device)(H)

    # Most fused layers have one precision, so the two runs share them out. They come at opposite
    # ends, or each run would wait for the layers that both networks use.
    if is_single:
        compile_layers(torchia.WMMSEPrecoder)
    for kind in SOLVERS.values():
        plan = kind().explain(H.cpu())
        if plan.kernel == "lanes" or (plan.kernel and H.is_cpu and not is_single):
            kind(max_iterations=1, backend="fused")(H)
    if not is_single:
        compile_layers(torchia.ReconfigurablePrecoder)
    if is_single:
        torchia.WMMSEPrecoder(1)(H, error_variance=0.1)
    for link in ((1, 1), (17, 17)):  # single-antenna pairs, and cells
        torchia.WMMSEPrecoder(1)(H.new_ones(1, 1, 1, *link))
