"""The machine and PyTorch: devices, memory, atomic writes and transforms."""
