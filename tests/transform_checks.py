"""PyTorch's transforms, each against finite differences or the gradient that matches them.

Each check takes a function from channels `[B, 3, 3, 2, 2]` to real numbers `[B]`.
"""

import io
import warnings

import torch
from support import assert_close, channels
from torch import func
from torch.autograd import forward_ad

H, OTHER, DIRECTION, SECOND_DIRECTION = (channels(2, 3, 2, 2, seed=seed) for seed in range(4))
STEP = 1e-6


def slope(f, at=H, along=DIRECTION):
    return (f(at + STEP * along) - f(at - STEP * along)) / (2 * STEP)


def along(gradient, direction=DIRECTION):
    return (gradient.conj() * direction).real.flatten(1).sum(1)


def gradient(f, at=H):
    leaf = at.clone().requires_grad_()
    return torch.autograd.grad(f(leaf).sum(), leaf)[0]


def curvature(f):
    """From differences of the gradient, which `backward` has compared with those of the values."""
    return slope(lambda x: along(gradient(f, x)), along=SECOND_DIRECTION)


def agrees(found, expected):
    assert expected.abs().max() > 1e-4  # or zeros would pass
    assert_close(found, expected, 2e-6 * expected.abs().max().item())


def on_a_plane(f):
    """`f` of two real numbers, since Jacobians take no complex inputs."""
    return lambda x: f(H + x[0] * DIRECTION + x[1] * SECOND_DIRECTION).sum()


ORIGIN = torch.zeros(2, dtype=torch.float64)


def backward(f):
    agrees(along(gradient(f)), slope(f))


def compiled(f):
    torch.compiler.reset()
    agrees(along(gradient(torch.compile(f))), slope(f))


def func_grad(f):
    agrees(along(func.grad(lambda x: f(x).sum())(H)), slope(f))


def jacrev(f):
    agrees(func.jacrev(on_a_plane(f))(ORIGIN)[0], slope(f).sum())


def dual_numbers(f):
    with forward_ad.dual_level(), torch.no_grad():
        tangent = forward_ad.unpack_dual(f(forward_ad.make_dual(H, DIRECTION))).tangent
    agrees(tangent, slope(f))


def jacfwd(f):
    agrees(func.jacfwd(on_a_plane(f))(ORIGIN)[0], slope(f).sum())


def double_backward(f):
    leaf = H.clone().requires_grad_()
    (first,) = torch.autograd.grad(f(leaf).sum(), leaf, create_graph=True)
    (second,) = torch.autograd.grad(along(first).sum(), leaf)
    agrees(along(second, SECOND_DIRECTION), curvature(f))


def nested(outer, inner):
    def check(f):
        agrees(outer(inner(on_a_plane(f)))(ORIGIN)[0, 1], curvature(f).sum())

    check.__name__ = f"{outer.__name__}_of_{inner.__name__}"
    return check


def vmap(f):
    agrees(func.vmap(f, in_dims=1)(torch.stack([H, OTHER], 1))[1], f(OTHER))


def vmap_of_grad(f):
    found = func.vmap(func.grad(lambda x: f(x).sum()))(torch.stack([OTHER, H]))
    agrees(found[1], gradient(f))


def _as_recorded(recorded, f):
    agrees(recorded(H), f(H))
    agrees(gradient(recorded), gradient(f))


def trace(f):
    _as_recorded(torch.jit.trace(f, OTHER), f)


def export(f):
    _as_recorded(torch.export.export(f, (OTHER,)).module(), f)


def onnx(f):
    """Through the exporter that needs no further package. The newer one raises the same flag."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        torch.onnx.export(f, (OTHER,), io.BytesIO(), dynamo=False)


# By the rows of the table in docs/derivatives.md. The first of each row is in the quick suite.
CHECKS = {
    "`backward`": [backward],
    "`torch.compile`": [compiled],
    "`torch.func.grad`, `vjp`, `jacrev`": [func_grad, jacrev],
    "Forward mode: `forward_ad`, `jvp`, `jacfwd`": [dual_numbers, jacfwd],
    "Second derivatives: double backward, `hessian`": [
        double_backward,
        nested(func.jacfwd, func.jacrev),
        nested(func.jacrev, func.jacrev),
        nested(func.jacrev, func.jacfwd),
    ],
    "Forward mode twice": [nested(func.jacfwd, func.jacfwd)],
    "`vmap`": [vmap_of_grad, vmap],
    "`jit.trace`": [trace],
    "`export`": [export],
    "`onnx.export`": [onnx],
}
