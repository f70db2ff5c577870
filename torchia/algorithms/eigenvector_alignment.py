"""The closed-form interference alignment of three users with square links."""

import torch
from torch import Tensor

from torchia.linalg import abs2, eigenpairs
from torchia.linalg.basic import solver_batches
from torchia.problem.arguments import is_validated
from torchia.system.pytorch import has_tangent, needs_gradient, seen

MAX_ANTENNAS = 12  # every subset of half the eigenvectors is tried, and here there are 924


def must_be_generic(values: Tensor) -> bool:
    """Whether a derivative is wanted, which special channels do not have."""
    return (needs_gradient(values) or has_tangent(values)) and is_validated(values)


def _are_invertible(links: Tensor) -> bool:
    return all((torch.linalg.cond(part) < 1e7).all() for part in solver_batches(links))


def aligned_vectors(H: Tensor, is_checked: bool = False) -> Tensor:
    """`[B, 3, M, M]`: transmit directions whose interference coincides at every receiver.

    User 0's are the eigenvectors of `H_20^-1 H_21 H_01^-1 H_02 H_12^-1 H_10`, and fix the others'.

    Unless `is_checked`, a singular cross link gives finite directions that align nothing.
    """

    def through(k: int, source: int, target: int) -> Tensor:
        """Maps `source`'s direction to that of `target` which coincides with it at receiver `k`."""
        link = H[:, k, target]
        if is_checked and is_validated(H) and not _are_invertible(seen(link).detach()):
            raise ValueError(
                "H must have invertible cross links and every user some power for "
                f"SubspaceIAPrecoder, but the link from {target} to {k} is singular"
            )
        # PyTorch's `solve` has a wrong second derivative in reverse over forward mode.
        found = torch.linalg.inv_ex(link).inverse @ H[:, k, source]
        return found if is_checked else found.where(abs2(found).sum((1, 2), True) < 1e60, 0)

    to_second, to_third = through(2, 0, 1), through(1, 0, 2)
    values, vectors = eigenpairs(through(2, 1, 0) @ through(0, 2, 1) @ to_third)
    if must_be_generic(vectors):
        close = (values[:, :, None] - values[:, None, :]).abs() <= 1e-9 * values.abs()[:, None, :]
        if seen(close.sum(-1) > 1).any():
            raise ValueError(
                "H must be generic for a gradient of SubspaceIAPrecoder, but its cross links have "
                "repeated eigenvalues, so that the aligned subspaces are not unique"
            )
    return torch.stack([vectors, to_second @ vectors, to_third @ vectors], dim=1)
