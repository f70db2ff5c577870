"""A concave surrogate of the rates, and the Lagrange multipliers that maximise it."""
