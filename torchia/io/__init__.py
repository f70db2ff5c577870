"""Load channels and trained networks from files, and save and load solutions."""

from torchia.io.channels import load_channels
from torchia.io.checkpoints import load_precoder
from torchia.io.solutions import load_solution, save_solution

__all__ = ["load_channels", "load_precoder", "load_solution", "save_solution"]
