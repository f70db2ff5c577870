"""The fused path: whole solves in compiled code. Numba is imported only once a kernel runs."""
