"""Fused layers: each file compiles one layer's forward and backward pass.

The same source runs on SIMD lanes and on CUDA threads, each with one item of the batch. A layer has
the records `Inputs`, `Outputs` and `Scratch` (see `fields`), and two functions.
`forward(x, y, work, call)` computes the outputs `y`. A backward pass runs it again, and then
`backward(x, y, work, call, dx, dy)` turns the gradients `dy`, which it may overwrite, into `dx`.

A layer computes in double precision. One that forms no covariance may set `HAS_SINGLE_FORM`, and
then follows the caller's precision on the CPU.

`f_back` is the backward pass of `f`, and `d_name` is the loss's gradient with respect to `name`. As
in PyTorch, a change `x'` changes the loss by `Re sum conj(dx) x'`.
"""
