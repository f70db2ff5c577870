"""Solvers as distributed protocols, whose nodes learn the channels from pilots alone."""
