"""What all solvers share: the call, the loop, starts, gradients and the choice of back end."""
