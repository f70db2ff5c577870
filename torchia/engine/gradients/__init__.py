"""How a finished run is attached to autograd."""
