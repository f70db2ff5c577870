"""The eigenvectors of general matrices."""

import torch
from torch import Tensor

from torchia.linalg.derivatives import Rule, Tensors


def eigenpairs(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Distinct eigenvalues and their vectors, for losses that ignore each vector's scale."""
    values, vectors = _Eig()(matrices)
    return values, vectors


class _Eig(Rule):
    """`dV = V (V^-1 dA V / gaps)`. PyTorch's derivative fails on rounding errors, or gives NaN."""

    def value(self, *inputs: Tensor) -> Tensors:
        return tuple(torch.linalg.eig(inputs[0]))

    def jvp(self, inputs: Tensors, outputs: Tensors, tangents: Tensors) -> Tensors:
        values, vectors = outputs
        change = torch.linalg.inv_ex(vectors).inverse @ tangents[0] @ vectors
        return change.diagonal(dim1=-2, dim2=-1).clone(), vectors @ (change * _inverse_gaps(values))

    def vjp(self, inputs: Tensors, outputs: Tensors, grads: Tensors) -> Tensors:
        values, vectors = outputs
        inner = (vectors.mH @ grads[1]) * _inverse_gaps(values).conj() + grads[0].diag_embed()
        return [torch.linalg.inv_ex(vectors).inverse.mH @ inner @ vectors.mH]


def _inverse_gaps(values: Tensor) -> Tensor:
    gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
    return (gaps != 0) / torch.where(gaps != 0, gaps, 1)
