"""Run solvers over a grid of settings. The work is saved in pieces, so that it can resume."""
