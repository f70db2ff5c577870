"""Checked input: arguments, topology, budgets and the normalised network."""
