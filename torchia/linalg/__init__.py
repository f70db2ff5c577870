"""Operations on batches of small matrices, their GPU forms, and the limits of each precision."""

from torchia.linalg.basic import (
    abs2,
    gram,
    loaded_factor,
    log2_det,
    orthonormal_columns,
    phase_fixes,
    safe_sqrt,
    shares,
    solve,
    unit_columns,
    whiten,
)
from torchia.linalg.general import eigenpairs
from torchia.linalg.modes import (
    Modes,
    hermitian_modes,
    link_modes,
    link_modes_within,
    settle_ties,
    singular_modes,
)

__all__ = [
    "Modes",
    "abs2",
    "eigenpairs",
    "gram",
    "hermitian_modes",
    "link_modes",
    "link_modes_within",
    "loaded_factor",
    "log2_det",
    "orthonormal_columns",
    "phase_fixes",
    "safe_sqrt",
    "settle_ties",
    "shares",
    "singular_modes",
    "solve",
    "unit_columns",
    "whiten",
]
