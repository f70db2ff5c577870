"""Each user's directions that spare the other users of its transmitter."""

import torch
from torch import Tensor

from torchia.linalg import gram, loaded_factor, orthonormal_columns, solve, unit_columns, whiten
from torchia.linalg.precision import DEPENDENCE


def regularized_inverse(rows: Tensor, loading: Tensor) -> Tensor:
    """`H^H (H H^H + loading I)^-1`, from `[..., U, Nr, Nt]` by user to `[..., U, Nt, Nr]`."""
    H = rows.flatten(-3, -2).to(torch.complex128)
    if H.shape[-2] <= H.shape[-1]:
        inverse = solve(loaded_factor(gram(H), loading), H).mH.resolve_conj()
    else:
        inverse = solve(loaded_factor(gram(H.mH), loading), H.mH)
    return unit_columns(_by_user(inverse, rows))


def nulling_directions(rows: Tensor) -> Tensor:
    """Block diagonalisation, with the shapes of `regularized_inverse`.

    Each user gets the directions within the span of all rows that reach no other user, or zeros.
    """
    given, (users, nr, _) = rows.dtype, rows.shape[-3:]
    columns = unit_columns(rows.flatten(-3, -2).to(torch.complex128).mT).conj().resolve_conj()
    basis = orthonormal_columns(columns, given)
    is_dependent = (basis == 0).all(-2)
    lower = (columns.mH @ basis).tril() + is_dependent.diag_embed()
    identity = torch.eye(users * nr, device=rows.device).expand_as(lower).to(lower.dtype)
    inverse = unit_columns(_by_user(basis @ whiten(lower, identity), rows))

    # That inverts the rows which do not depend on earlier ones. The rest must be spared too.
    is_foreign = 1 - torch.eye(users, device=rows.device).repeat_interleave(nr, -1)
    remaining = (is_foreign * is_dependent.unsqueeze(-2)).unsqueeze(-2)
    leaks = unit_columns(inverse.mH @ columns.unsqueeze(-3) * remaining, DEPENDENCE[given])
    leaking = (
        orthonormal_columns(leaks, given) if nr > 1 else (leaks != 0).any(-1, True).to(leaks.dtype)
    )
    return unit_columns(inverse - inverse @ leaking @ leaking.mH, DEPENDENCE[given])


def _by_user(columns: Tensor, rows: Tensor) -> Tensor:
    return columns.unflatten(-1, rows.shape[-3:-1]).movedim(-2, -3)
