"""For maintainers: make a checkpoint the weights behind `unfolded(pretrained=True)`."""

import sys
from pathlib import Path

import torch

checkpoint = torch.load(sys.argv[1], map_location="cpu", weights_only=True)
name = checkpoint["torchia"]["recipe"]["solver"]
destination = Path(__file__).parents[1] / "torchia" / "weights" / f"{name}.pt"
torch.save({key: checkpoint[key] for key in ("torchia", "state_dict")}, destination)
print(destination)
