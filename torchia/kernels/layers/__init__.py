"""The fused layers, one a file, written once for CPU lanes and CUDA threads, in double precision.

Each file has the records `Inputs`, `Outputs` and `Scratch` (see `fields`), and two functions.
`forward(x, y, work, call)` fills in `y`. In a backward pass it runs again, and then
`backward(x, y, work, call, dx, dy)` turns the gradients `dy`, which it may destroy, into `dx`.
Gradients follow PyTorch's convention, `d loss = Re sum conj(dx) x'` for a change `x'`.
"""
