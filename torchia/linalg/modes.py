"""Eigenvectors and singular vectors, with derivatives that hold where their values are equal."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia.fusion import fused
from torchia.linalg import elementwise
from torchia.linalg.basic import (
    abs2,
    eigh,
    gram,
    has_lapack,
    loaded_factor,
    phase_fixes,
    unit_columns,
    whiten,
)
from torchia.linalg.derivatives import Rule, Tensors, derivative_guard
from torchia.linalg.precision import DYNAMIC_RANGE, EIGENVALUE_ERROR, TIE
from torchia.system.pytorch import is_differentiated


class Modes(NamedTuple):
    """The eigenmodes of a channel: its right singular vectors and their gains, strongest first.

    Attributes:
        vectors: `[..., n, d]`, unit columns.
        gains: `[..., d]`, squared singular values.
        ties: `[..., d, d]` zeros, or `None` if no gradient is needed. Where gains `i` and `j` are
            equal (tied), entry `i, j` has the gradient of `v_i^H H^H H v_j`; see `settle_ties`.
    """

    vectors: Tensor
    gains: Tensor
    ties: Tensor | None = None


def hermitian_modes(
    hermitian: Tensor, given: torch.dtype = torch.complex128, null: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Descending eigenvalues and their vectors, of a matrix made from data of precision `given`.

    `null` `[..., 1]` is the eigenvalue that stands for a null space, if that is not zero.
    """
    null = hermitian.real.new_zeros(()) if null is None else null
    values, vectors = _Eigh(given)(hermitian, null)
    return values, vectors


def singular_modes(
    matrices: Tensor, given: torch.dtype | None = None, interference: Tensor | None = None
) -> Modes:
    """Right singular vectors `[..., n, n]` and gains `[..., n]` of `[..., m, n]`.

    A gain that is only rounding error beside the largest comes back as zero. Columns that are
    orthogonal and equally long up to rounding keep their order, and get the very same gain.
    Rounding is that of precision `given`, by default the matrices' own. With `interference`
    `[..., m, m]`, the matrices are first whitened by `I + interference`.
    """
    given = given or matrices.dtype
    if matrices.shape[-2] >= matrices.shape[-1] and (
        found := _fused(matrices, None, interference, None, given)
    ):
        return found
    return _singular_modes(matrices, given, interference)


def _singular_modes(
    matrices: Tensor, given: torch.dtype, interference: Tensor | None, loading: Tensor | None = None
) -> Modes:
    if interference is not None:
        matrices = whiten(
            loaded_factor(interference, 1.0 if loading is None else loading), matrices
        )
    elif loading is not None:
        matrices = matrices * loading.rsqrt().to(matrices.dtype)[..., None, None]
    hermitian = _with_exact_ties(gram(matrices.mH), given)
    gains, vectors = hermitian_modes(hermitian, given)
    ties = None
    if is_differentiated(hermitian):
        basis, distinct = vectors.detach(), 1 - torch.eye(gains.shape[-1], device=gains.device)
        change = basis.mH @ (hermitian - hermitian.detach()) @ basis
        ties = change * (_tied(gains.detach(), given) * distinct)
    gains = gains * (gains > gains[..., :1] / DYNAMIC_RANGE[given])
    return Modes(vectors.to(matrices.dtype), gains.to(matrices.dtype.to_real()), ties)


def link_modes_within(
    links: Tensor, directions: Tensor, interference: Tensor | None, loading: Tensor | None
) -> Modes:
    """The modes of links `H` within the span of `directions` `G`, as in `PrewhitenedSVD`.

    With `(interference + loading I)^-1/2 H G = W Lambda F^H`, the vectors are `unit(G F)`, each
    with its largest entry real and positive, and the gains are `Lambda^2`.
    """
    inputs = (links, directions, interference, loading, links.dtype)
    return _fused(*inputs) or _modes_within(*inputs)


def _modes_within(
    links: Tensor, directions: Tensor | None, interference: Any, loading: Any, given: torch.dtype
) -> Modes:
    effective = links if directions is None else links @ directions
    modes = _singular_modes(effective, given, interference, loading)
    vectors = unit_columns(modes.vectors if directions is None else directions @ modes.vectors)
    return _with_phases(modes._replace(vectors=vectors), phase_fixes(vectors))


def _with_phases(modes: Modes, phases: Tensor) -> Modes:
    ties = None if modes.ties is None else modes.ties * (phases.mH * phases)
    return Modes(modes.vectors * phases, modes.gains, ties)


def _fused(
    links: Tensor, directions: Tensor | None, interference: Any, loading: Any, given: torch.dtype
) -> Modes | None:
    def reference(*inputs: Any) -> Modes:
        modes = _modes_within(inputs[0], inputs[1], inputs[2], inputs[3], given)
        if chosen is None:
            return modes
        # Among equally large entries, rounding may have picked another one to fix the phase by.
        overlaps = (modes.vectors.detach().conj() * chosen).sum(-2, True)
        return _with_phases(modes, unit_columns(overlaps))

    chosen, columns = None, (links if directions is None else directions).shape[-1]
    found = fused(
        "modes", reference, links, directions, interference, loading, given=given, d=columns
    )
    if found is None:
        return None
    chosen = found[0].detach()
    return Modes(found[0], found[1], found[2] if found[2].requires_grad else None)


def link_modes(links: Tensor) -> tuple[Tensor, Tensor]:
    """The `min(m, n)` strongest `singular_modes` of `[..., m, n]`, from the smaller Gram matrix."""
    if links.shape[-1] <= links.shape[-2]:
        return singular_modes(links)[:2]
    rows = links.mH.to(torch.complex128)
    left, gains, _ = singular_modes(rows, links.dtype)
    vectors = unit_columns(rows @ (left * (gains > 0).unsqueeze(-2)))
    return vectors.to(links.dtype), gains.to(links.dtype.to_real())


def _with_exact_ties(hermitian: Tensor, dtype: torch.dtype) -> Tensor:
    """Make nearly equal diagonal entries equal, and off-diagonal rounding errors zero.

    Otherwise rounding would choose the eigenvectors, and iterating would amplify the gaps.
    """
    fixed = hermitian.detach()
    lengths = fixed.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-1)
    own = torch.eye(fixed.shape[-1], dtype=torch.bool, device=fixed.device)
    overlap, scale = abs2(fixed), lengths * lengths.mT
    tied = (overlap + (lengths - lengths.mT).square() < TIE[dtype] ** 2 * scale) | own
    orthogonal = overlap < (4 * torch.finfo(dtype).eps) ** 2 * scale
    exact = (lengths * tied).amax(-2).diag_embed()
    return torch.where(tied | orthogonal, exact + (hermitian - fixed), hermitian)


def settle_ties(modes: Modes, sensitivity: Tensor | None) -> Tensor:
    """`modes.vectors`, with the gradient that keeps `V diag(p(gains)) V^H` right at equal gains.

    As two gains meet, their vectors rotate ever faster while their powers differ ever less. Neither
    factor can be differentiated at the tie, but the product has a limit, set by `sensitivity`
    `[..., d]`, which is `d log(p) / d gain`.
    """
    if modes.ties is None or sensitivity is None:
        return modes.vectors
    mixing = modes.ties * (sensitivity.unsqueeze(-2) / 2)
    return modes.vectors + (modes.vectors.to(mixing.dtype) @ mixing).to(modes.vectors.dtype)


def _tied(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Which pairs `[..., n, n]` of descending eigenvalues are equal, as far as `dtype` can tell."""
    rows, columns = values.unsqueeze(-1), values.unsqueeze(-2)
    resolution = TIE[dtype] * (rows + columns).abs() / 2
    return (rows - columns).abs() <= resolution + EIGENVALUE_ERROR * rows[..., :1, :]


class _Eigh(Rule):
    """`eigh` in descending order, for losses that ignore each vector's phase.

    The derivative `dF = F (F^H dA F / gap)` leaves out pairs with no gap. Their vectors can be any
    basis of their span, so there is no rotation among them to differentiate.
    """

    def __init__(self, given: torch.dtype) -> None:
        self.given = given

    def value(self, *inputs: Tensor) -> Tensors:
        negated, vectors = (eigh if has_lapack(inputs[0]) else elementwise.eigh)(-inputs[0])
        return -negated, vectors

    def jvp(self, inputs: Tensors, outputs: Tensors, tangents: Tensors) -> Tensors:
        values, vectors = outputs
        change = vectors.mH @ tangents[0] @ vectors + self._tie_guard(values, inputs[1])
        rotation = (change + change.mH) * self._half_inverse_gaps(values)
        return change.diagonal(dim1=-2, dim2=-1).real.clone(), vectors @ rotation

    def vjp(self, inputs: Tensors, outputs: Tensors, grads: Tensors) -> tuple[Tensor, None]:
        values, vectors = outputs
        rotation = vectors.mH @ grads[1]
        inner = (rotation - rotation.mH) * self._half_inverse_gaps(values)
        inner = inner + (grads[0] + self._tie_guard(values, inputs[1])).diag_embed()
        return vectors @ inner @ vectors.mH, None

    def _half_inverse_gaps(self, values: Tensor) -> Tensor:
        tied = _tied(values, self.given)
        return ~tied / (2 * torch.where(tied, 1, values.unsqueeze(-2) - values.unsqueeze(-1)))

    def _tie_guard(self, values: Tensor, null: Tensor) -> Tensor | float:
        """A zero that refuses a second derivative at a tie, where the omitted terms would matter.

        Ties within a null space are harmless, since a Gram matrix has no negative eigenvalues.
        """
        if not is_differentiated(values) or torch.compiler.is_exporting():
            return 0.0
        fixed = values.detach()
        resolution = fixed[..., :1] / DYNAMIC_RANGE[self.given]
        is_mode = (fixed.abs() > resolution) & ((fixed - null).abs() > resolution)
        message = (
            f"{self.caller} has no second derivative where singular values of a link are equal; "
            "add a little noise to H"
        )
        return derivative_guard(message, values, (_tied(fixed, self.given).sum(-1) > 1) & is_mode)
