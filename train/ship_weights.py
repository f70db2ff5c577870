"""For maintainers: ship a checkpoint's weights under a name of `unfolded(pretrained=NAME)`.

python train/ship_weights.py CHECKPOINT NAME
"""

import sys
from pathlib import Path

import torch

from torchia.solvers.unfolded import NAMED_WEIGHTS

path, name = sys.argv[1:]
checkpoint = torch.load(path, map_location="cpu", weights_only=True)
header, solver = checkpoint["torchia"], checkpoint["torchia"]["recipe"]["solver"]
if NAMED_WEIGHTS[solver].get(name) != header["recipe"].get("design", "basic"):
    sys.exit(
        f"the name and the design must be one of {NAMED_WEIGHTS[solver]}, got {name}, {header}"
    )
prefix = "precoder.solver." if "over_the_air" in header else "precoder."
weights = {key.removeprefix(prefix): x for key, x in checkpoint["state_dict"].items()}
destination = Path(__file__).parents[1] / "torchia" / "weights" / f"{solver}_{name}.pt"
torch.save({"torchia": header, "state_dict": weights}, destination)
print(destination)
