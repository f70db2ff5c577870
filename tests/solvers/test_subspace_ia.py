"""Closed-form alignment for three users."""

import itertools

import numpy as np
import numpy_reference
import pytest
import torch
from support import (
    assert_close,
    channels,
)

import torchia
from torchia import SubspaceIAPrecoder

pytestmark = pytest.mark.filterwarnings("ignore:.*infeasible")


@pytest.mark.parametrize("antennas", [2, 4, 5])
def test_subspace_ia_aligns_exactly(antennas, dtype):
    H = channels(10, 3, antennas, antennas, dtype=dtype)
    solution = SubspaceIAPrecoder()(H, 1e4)
    assert (solution.streams == antennas // 2).all()
    assert solution.converged.all()
    assert torchia.interference_leakage(H, solution.beamformers).max() < 1e-6


def test_subspace_ia_takes_the_best_subset():
    H = channels(()).numpy() * 10
    inv = np.linalg.inv
    E = inv(H[2, 0]) @ H[2, 1] @ inv(H[0, 1]) @ H[0, 2] @ inv(H[1, 2]) @ H[1, 0]
    sum_rates = []
    for subset in itertools.combinations(range(4), 2):
        V = np.linalg.eig(E)[1][:, subset]
        bases = [
            np.linalg.qr(X)[0] for X in (V, inv(H[2, 1]) @ H[2, 0] @ V, inv(H[1, 2]) @ H[1, 0] @ V)
        ]
        W = []
        for k in range(3):
            U = np.linalg.svd(H[k, k - 1] @ bases[k - 1])[0][:, 2:]
            _, values, Fh = np.linalg.svd(U.conj().T @ H[k, k] @ bases[k])
            powers = numpy_reference.waterfill(values**2)
            W.append(bases[k] @ Fh.conj().T[:, : len(powers)] * np.sqrt(powers))
        sum_rates.append(numpy_reference.rates(H, W).sum())
    assert_close(SubspaceIAPrecoder()(H).sum_rate, max(sum_rates), 1e-8)


@pytest.mark.parametrize(
    ("H", "message"),
    [(channels(2, 4), "3 users"), (channels(2, 3, 4, 2), "same"), (channels(alpha=0), "singular")],
)
def test_subspace_ia_refuses_what_it_cannot_align(H, message):
    with pytest.raises(ValueError, match=message):
        SubspaceIAPrecoder()(H)


def test_subspace_ia_refuses_special_channels():
    with pytest.raises(ValueError, match="leaves no signal"):
        SubspaceIAPrecoder()(channels()[..., 0].diag_embed())
    with pytest.raises(ValueError, match="repeated eigenvalues"):
        SubspaceIAPrecoder()(torch.eye(4).repeat(3, 3, 1, 1).requires_grad_())
