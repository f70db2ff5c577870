"""A sweep on every GPU of this machine, or on its CPU. Copy this and change the config.

python train/sweep.py
torchrun --nproc-per-node 4 train/sweep.py
"""

import torch

from torchia.experiments import launched_fabric, load_results, sweep

CONFIG = {
    "grid": {"size": "3x4x4", "alpha": [0.1, 1], "snr_db": [0, 10, 20, 30]},
    "solvers": {"Algorithm 1": "reconfigurable", "Unfolded": "unfolded", "WMMSE": "wmmse"},
    "chunk_size": 65536,  # large enough to fill a GPU
}


def main(count: int = 100_000, output: str = "runs/my_sweep") -> None:
    fabric = launched_fabric(devices=torch.cuda.device_count() or 1)
    run = sweep(CONFIG, {"count": count, "output": output}, fabric)
    rates = load_results(run, "Algorithm 1", alpha=1, snr_db=20)["sum_rate"]
    fabric.print(f"see {run}; at 20 dB the worst channel has {rates.min():.1f} bit/s/Hz")


if __name__ == "__main__":
    from jsonargparse import auto_cli

    auto_cli(main)
