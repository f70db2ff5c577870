"""The release number, in a file of its own so that the build need not import torch."""

__version__ = "0.2.0"
