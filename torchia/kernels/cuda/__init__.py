"""Kernels on CUDA, one thread per channel."""
