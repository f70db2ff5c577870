"""The public solvers, one a file."""
