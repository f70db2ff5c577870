"""Starting points for the solvers that try several."""
