"""Solvers over a grid of settings, in resumable pieces."""
