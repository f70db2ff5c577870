"""Choose the device that a command runs on."""

import torch


def choose_device(name: str) -> torch.device:
    """`"auto"` is the GPU if there is one. A device that is asked for must be present."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if name == "auto":
        return torch.device("cuda" if count else "cpu")
    present = ["cpu", *(["cuda"] if count else []), *(f"cuda:{i}" for i in range(count))]
    if name not in present:
        reason = "" if count or torch.version.cuda else "; this build of torch has no CUDA"
        raise ValueError(
            f"device must be auto or one that is present ({', '.join(present)}), "
            f"got {name!r}{reason}"
        )
    return torch.device(name)
