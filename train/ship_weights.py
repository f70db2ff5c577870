"""For maintainers: make a checkpoint the weights behind `unfolded(pretrained=True)`."""

import sys
from pathlib import Path

import torch

checkpoint = torch.load(sys.argv[1], map_location="cpu", weights_only=True)
recipe = checkpoint["torchia"]["recipe"]
if recipe.get("design") != "general":
    sys.exit(f"the checkpoint must be of the general design, got {recipe}")
name = recipe["solver"]
destination = Path(__file__).parents[1] / "torchia" / "weights" / f"{name}_general.pt"
torch.save({key: checkpoint[key] for key in ("torchia", "state_dict")}, destination)
print(destination)
