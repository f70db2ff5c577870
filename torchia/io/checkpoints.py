"""Trained networks: Lightning checkpoints with a `torchia` entry that says how to rebuild them."""

import os
from pathlib import Path
from typing import Any

import torch

from torchia.solvers.registry import unfolded
from torchia.solvers.unfolded import UnfoldedPrecoder

FORMAT_VERSION = 1


def checkpoint_header(precoder: UnfoldedPrecoder) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "recipe": precoder.recipe}


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not Path(path).is_file():
        raise FileNotFoundError(
            f"the checkpoint must be a file, but there is none at {str(path)!r}"
        )
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint["torchia"]["format_version"]
    except Exception as error:  # damaged files fail in many ways
        kind = type(error).__name__
        raise ValueError(f"{path} is not a checkpoint of a torchia network ({kind})") from error
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this torchia reads up to {FORMAT_VERSION}; "
            "upgrade torchia"
        )
    return checkpoint


def load_precoder(
    path: str | os.PathLike[str], into: UnfoldedPrecoder | None = None
) -> UnfoldedPrecoder:
    """The trained network in a checkpoint of `torchia fit`, read with `weights_only=True`.

    Args:
        path: the checkpoint.
        into: for a network with layers of your own, one built the same way to take the weights.
    """
    checkpoint = read_checkpoint(path)
    precoder = unfolded(**checkpoint["torchia"]["recipe"]) if into is None else into
    precoder.load_weights(checkpoint["state_dict"], str(path))
    return precoder.eval()
