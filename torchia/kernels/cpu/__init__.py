"""Kernels on the CPU's threads."""
