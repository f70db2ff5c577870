"""Real linear systems that need not be positive definite."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]
# MKL can hang on a batch of larger matrices, once `torch.set_num_threads` has been called.
_MOST_BATCHED_SIZE = 128
_LEAST_DROPPED = 32  # solved systems leave the batch only so many at a time, since that has a cost
_BASIS_GROWTH = 32  # vectors by which the memory of a Krylov basis grows when it is full


def lu_solve(matrices: Tensor, columns: Tensor) -> Tensor:
    """`A^-1 X` `[B, n, c]`. A singular `A` gives numbers that are huge or not finite."""
    if not (matrices.is_cpu and len(matrices) > 1 and matrices.shape[-1] > _MOST_BATCHED_SIZE):
        return torch.linalg.solve_ex(matrices, columns).result
    return torch.stack(
        [torch.linalg.solve_ex(*x).result for x in zip(matrices, columns, strict=True)]
    )


def gmres(
    operator_for: Callable[[Tensor], Operator], right: Tensor, tolerance: float, steps: int
) -> tuple[Tensor, Tensor]:
    """Solve `A x = right` `[B, n]` by Walker and Zhou's simpler GMRES.

    Args:
        operator_for: given the indices of some systems, the function that applies their `A`.
        tolerance: for the residual's norm, relative to that of `right`.

    Returns:
        `x`, and a mask `[B]` of where it met the tolerance within so many `steps`.
    """
    lengths = right.norm(dim=-1, keepdim=True)
    solution, is_solved = torch.zeros_like(right), (lengths == 0).squeeze(-1)
    systems = (lengths > 0).squeeze(-1).nonzero().squeeze(-1)
    residual = direction = right[systems] / lengths[systems]
    # `images` are orthonormal, and `A` maps the `directions` to them.
    images, directions = (right.new_empty(len(systems), 0, right.shape[1]) for _ in range(2))
    apply, is_open = None, torch.ones_like(systems, dtype=torch.bool)
    for step in range(steps):
        if not (count := int(is_open.sum())):
            break
        if len(systems) - count >= max(len(systems) // 3, _LEAST_DROPPED):
            systems, residual, direction, images, directions, is_open = (
                x[is_open] for x in (systems, residual, direction, images, directions, is_open)
            )
            apply = None
        if step == images.shape[1]:
            images, directions = (_with_room(x) for x in (images, directions))
        apply = apply or operator_for(systems)
        image = apply(direction)
        overlaps = image.unsqueeze(1) @ images[:, :step].mT
        image = image - (overlaps @ images[:, :step]).squeeze(1)
        direction = direction - (overlaps @ directions[:, :step]).squeeze(1)
        size = image.norm(dim=-1, keepdim=True)
        scale = size.reciprocal().where(is_open.unsqueeze(-1) & (size > 0), 0)
        images[:, step], directions[:, step] = image * scale, direction * scale
        direction = images[:, step]
        length = (residual * direction).sum(-1, keepdim=True)
        residual = residual - length * direction
        solution.index_add_(0, systems, length * directions[:, step])
        error = residual.norm(dim=-1)
        is_solved[systems], is_open = error <= tolerance, error > tolerance
    return solution * lengths, is_solved


def _with_room(vectors: Tensor) -> Tensor:
    return torch.cat([vectors, vectors.new_empty(len(vectors), _BASIS_GROWTH, vectors.shape[2])], 1)
