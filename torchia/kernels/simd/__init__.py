"""The number and array types that kernels are written in, and small-matrix operations on them."""
